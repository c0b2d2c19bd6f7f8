//! A request as policies see it: with its whole path, and with who is at the other end.

use std::net::{IpAddr, SocketAddr};

use http::Request;
use liveway_policy::request::{Connection, Request as Seen, split_port};

use crate::runtime::settings::Settings;

/// Entries of `X-Forwarded-For` that are looked at.
const HOPS: usize = 32;

/// With its whole path, even under an axum `nest`.
#[inline]
pub(crate) fn seen<'a, B>(request: &'a Request<B>, connection: &'a Connection) -> Seen<'a> {
    #[cfg(feature = "axum")]
    if let Some(original) = request.extensions().get::<axum::extract::OriginalUri>() {
        return Seen { uri: original, ..Seen::of(request, connection) };
    }
    Seen::of(request, connection)
}

fn peer<B>(head: &Request<B>) -> Option<SocketAddr> {
    let extensions = head.extensions();
    #[cfg(feature = "axum")]
    if let Some(info) = extensions.get::<axum::extract::ConnectInfo<SocketAddr>>() {
        return Some(info.0);
    }
    #[cfg(feature = "tonic")]
    if let Some(info) = extensions.get::<tonic::transport::server::TcpConnectInfo>() {
        return info.remote_addr();
    }
    extensions.get().copied()
}

#[inline]
pub(crate) fn connection<B>(head: &Request<B>, settings: &Settings) -> Connection {
    if head.extensions().is_empty() {
        return Connection::default();
    }
    let known = head.extensions().get::<Connection>().cloned();
    let mut connection = known.unwrap_or_else(|| Connection {
        peer: peer(head).map(|peer| peer.ip().to_canonical()),
        ..Connection::default()
    });
    connection.trusted = connection.peer.is_some_and(|peer| settings.trusts(peer));
    connection.client = if connection.trusted {
        forwarded_for(head, settings).unwrap_or(connection.peer)
    } else {
        connection.peer
    };
    connection
}

/// The nearest address that is no trusted proxy: what stands before it, a client may have written.
/// `None` if no header names one.
fn forwarded_for<B>(head: &Request<B>, settings: &Settings) -> Option<Option<IpAddr>> {
    let name =
        ["x-forwarded-for", "x-real-ip"].into_iter().find(|name| head.headers().contains_key(*name))?;
    let lines = head.headers().get_all(name).into_iter().rev();
    let mut client = None;
    for entry in lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')).take(HOPS) {
        let entry = str::from_utf8(entry.trim_ascii()).unwrap_or_default();
        client =
            entry.parse().or_else(|_| split_port(entry).0.trim_matches(['[', ']']).parse::<IpAddr>()).ok();
        if !client.is_some_and(|client| settings.trusts(client)) {
            break;
        }
    }
    Some(client)
}
