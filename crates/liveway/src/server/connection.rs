//! A request as policies see it: with its whole path, and with who is at the other end.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, Request};
use liveway_policy::request::{Connection, Request as PolicyRequest, split_port};
#[cfg(feature = "tonic")]
use tonic::transport::server::{Connected, TcpConnectInfo};

use crate::runtime::settings::Settings;

/// tonic exports this type by name only if the application has chosen its TLS.
#[cfg(feature = "tonic")]
type TlsConnectInfo = <tokio_rustls::server::TlsStream<tokio::net::TcpStream> as Connected>::ConnectInfo;

/// Entries of `X-Forwarded-For` that are looked at.
const HOPS: usize = 32;

/// The request with its whole path, even under an axum `nest`.
#[inline]
pub(crate) fn policy_request<'a, B>(
    request: &'a Request<B>,
    connection: &'a Connection,
) -> PolicyRequest<'a> {
    #[cfg(feature = "axum")]
    if let Some(original) = request.extensions().get::<axum::extract::OriginalUri>() {
        return PolicyRequest { uri: original, ..PolicyRequest::of(request, connection) };
    }
    PolicyRequest::of(request, connection)
}

/// What the request's extensions say of its connection, and who the client is.
#[inline]
pub(crate) fn connection<B>(request: &Request<B>, settings: &Settings) -> Connection {
    if request.extensions().is_empty() {
        return Connection::default();
    }
    let mut connection = match request.extensions().get::<Connection>() {
        Some(of_our_listener) => of_our_listener.clone(),
        None => {
            Connection { peer: peer(request).map(|peer| peer.ip().to_canonical()), ..Connection::default() }
        }
    };

    connection.client = connection.peer;
    connection.trusted = connection.peer.is_some_and(|peer| settings.trusts(peer));
    if connection.trusted {
        let headers = request.headers();
        if let Some(name) =
            ["x-forwarded-for", "x-real-ip"].into_iter().find(|name| headers.contains_key(*name))
        {
            connection.client = forwarded_client(headers, name, settings);
        }
    }
    connection
}

/// Adds the certificate that a tonic server has verified. It is read for each request, and so only if a policy needs it.
#[cfg(feature = "tonic")]
pub(super) fn with_tonic_certificate<B>(connection: Connection, request: &Request<B>) -> Connection {
    use liveway_policy::request::Tls;

    let Some(info) = request.extensions().get::<TlsConnectInfo>() else { return connection };
    let peer_certificate =
        info.peer_certs().and_then(|chain| crate::protocol::certificate::peer_certificate(&chain));
    Connection { tls: Some(Tls { peer_certificate, ..Tls::default() }.into()), ..connection }
}

#[cold]
pub(super) fn warn_of_unknown_client(settings: &Settings) {
    settings.unknown_client_warning.call_once(|| {
        tracing::warn!(
            "a limit is per `clientIp`, and requests come without their peer's address, so all clients share it: \
             serve axum with `into_make_service_with_connect_info::<SocketAddr>()`, or enable the `tonic` feature"
        );
    });
}

fn peer<B>(request: &Request<B>) -> Option<SocketAddr> {
    let extensions = request.extensions();
    #[cfg(feature = "axum")]
    if let Some(info) = extensions.get::<axum::extract::ConnectInfo<SocketAddr>>() {
        return Some(info.0);
    }
    #[cfg(feature = "tonic")]
    if let Some(info) = extensions.get::<TcpConnectInfo>() {
        return info.remote_addr();
    }
    #[cfg(feature = "tonic")]
    if let Some(info) = extensions.get::<TlsConnectInfo>() {
        return info.get_ref().remote_addr();
    }
    extensions.get().copied()
}

/// The nearest address in a forwarding header that is no trusted proxy, or `None` if that entry cannot be
/// read. The entries before it are ignored, since a client may have written them.
fn forwarded_client(headers: &HeaderMap, name: &str, settings: &Settings) -> Option<IpAddr> {
    let lines = headers.get_all(name).into_iter().rev();
    let nearest_first = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));

    let mut client = None;
    for entry in nearest_first.take(HOPS) {
        client = parse_address(entry);
        if !client.is_some_and(|client| settings.trusts(client)) {
            break;
        }
    }
    client
}

/// An address, with or without a port.
fn parse_address(entry: &[u8]) -> Option<IpAddr> {
    let entry = str::from_utf8(entry.trim_ascii()).ok()?;
    entry.parse().or_else(|_| split_port(entry).0.trim_matches(['[', ']']).parse()).ok()
}
