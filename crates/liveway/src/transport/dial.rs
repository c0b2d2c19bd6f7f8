//! Making a TCP connection to a host that may have several addresses.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::protocol::error::is_shortage;

/// An address that has not answered within this time is joined by the next one (RFC 8305, section 5).
const HEAD_START: Duration = Duration::from_millis(250);
/// The most addresses of one host that are tried.
const MAX_ADDRESSES: usize = 32;

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;

/// The scheme, host and port that connections are opened to.
pub(super) struct Origin {
    pub(super) is_tls: bool,
    /// A name or an address. An IPv6 address has no brackets here.
    host: String,
    /// The name that the server's certificate must have.
    #[cfg_attr(not(feature = "tls"), expect(dead_code))]
    pub(super) server_name: String,
    port: u16,
    /// The address that answered last. It is tried first.
    last_good: Mutex<Option<SocketAddr>>,
}

impl Origin {
    /// With no `server_name`, the host is that name.
    pub(super) fn of(uri: &Uri, server_name: Option<&str>) -> Self {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let is_tls = uri.scheme() == Some(&Scheme::HTTPS);
        Self {
            is_tls,
            host: host.to_owned(),
            server_name: server_name.unwrap_or(host).to_owned(),
            port: uri.port_u16().unwrap_or(if is_tls { HTTPS_PORT } else { HTTP_PORT }),
            last_good: Mutex::default(),
        }
    }

    /// Connects to the first address that answers. All of them are begun within the first half of `timeout`.
    pub(super) async fn dial(&self, timeout: Duration) -> io::Result<TcpStream> {
        let found = lookup_host((self.host.as_str(), self.port)).await.map_err(as_shortage_if_any)?;
        self.dial_any(found.collect(), timeout).await
    }

    async fn dial_any(&self, mut addresses: Vec<SocketAddr>, timeout: Duration) -> io::Result<TcpStream> {
        if let [only] = addresses[..] {
            return TcpStream::connect(only).await;
        }
        let last_good = *self.last_good.lock();
        addresses.sort_by_key(|&address| Some(address) != last_good);
        addresses.truncate(MAX_ADDRESSES);

        let head_start = HEAD_START.min(timeout / (2 * addresses.len().max(1) as u32));
        let stream = race(addresses, head_start).await?;
        *self.last_good.lock() = stream.peer_addr().ok();
        Ok(stream)
    }
}

/// Begins each address when the one before has failed or has had its head start.
async fn race(addresses: Vec<SocketAddr>, head_start: Duration) -> io::Result<TcpStream> {
    let mut waiting = addresses.into_iter();
    let mut running = JoinSet::new();
    let mut reported: Option<io::Error> = None;

    loop {
        if let Some(address) = waiting.next() {
            running.spawn(TcpStream::connect(address));
        }
        let ended = tokio::select! {
            ended = running.join_next() => ended,
            () = sleep(head_start), if waiting.len() > 0 => continue,
        };
        match ended.map(|joined| joined.map_err(io::Error::other).flatten()) {
            Some(Ok(stream)) => return Ok(stream),
            // A machine without IPv6 is short of addresses for it, which says less than any other error.
            Some(Err(error)) if reported.as_ref().is_none_or(is_shortage) => reported = Some(error),
            Some(Err(_)) => {}
            None => return Err(reported.unwrap_or_else(|| io::Error::other("the host has no address"))),
        }
    }
}

/// The system's resolver reports a name as unknown if it cannot open a file or a socket.
fn as_shortage_if_any(lookup_error: io::Error) -> io::Error {
    tokio::net::TcpSocket::new_v4().err().filter(is_shortage).unwrap_or(lookup_error)
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    /// A listener whose queue is full, so that the kernel drops further connections without a word.
    async fn swallowing() -> (TcpListener, Vec<TcpStream>) {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let listener = socket.listen(0).unwrap();
        let mut queued = Vec::new();
        while let Ok(stream) =
            tokio::time::timeout(HEAD_START, TcpStream::connect(listener.local_addr().unwrap())).await
        {
            queued.push(stream.unwrap());
        }
        (listener, queued)
    }

    #[tokio::test]
    async fn addresses_that_swallow_packets_do_not_hide_one_that_answers() {
        let (silent, _queued) = swallowing().await;
        let live = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let live_address = live.local_addr().unwrap();
        let mut addresses = vec![silent.local_addr().unwrap(); 3];
        addresses.push(live_address);

        let origin = Origin::of(&Uri::from_static("http://stock"), None);
        let dialling = origin.dial_any(addresses, Duration::from_secs(2));
        let stream = tokio::time::timeout(Duration::from_secs(30), dialling).await.unwrap().unwrap();
        assert_eq!(stream.peer_addr().unwrap(), live_address);
        assert_eq!(*origin.last_good.lock(), Some(live_address));
    }
}
