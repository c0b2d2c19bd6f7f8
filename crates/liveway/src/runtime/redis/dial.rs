//! Opening a stream to a node.

use std::io;
use std::time::Duration;

use futures_util::future::select_ok;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tower::BoxError;

use super::address::NodeAddress;

/// The most addresses of one host that are tried.
const MAX_ADDRESSES: usize = 32;
/// TCP probes a connection that has been silent for this long, so that firewalls do not forget it.
const KEEPALIVE_IDLE_TIME: Duration = Duration::from_secs(30);

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(super) async fn dial(node: &NodeAddress) -> Result<Box<dyn Stream>, BoxError> {
    match node {
        NodeAddress::Tcp { host, port } => Ok(Box::new(dial_tcp(host, *port).await?)),
        #[cfg(unix)]
        NodeAddress::Unix(path) => Ok(Box::new(tokio::net::UnixStream::connect(path).await?)),
        #[cfg(not(unix))]
        NodeAddress::Unix(_) => Err("this system has no Unix sockets".into()),
    }
}

/// Connects to whichever of the host's addresses answers first.
async fn dial_tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let addresses = lookup_host((host, port)).await?.take(MAX_ADDRESSES);
    let tries: Vec<_> = addresses.map(|address| Box::pin(TcpStream::connect(address))).collect();
    if tries.is_empty() {
        return Err(io::Error::other("the host has no address"));
    }
    let (stream, _) = select_ok(tries).await?;

    // A socket that cannot be tuned still works.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_IDLE_TIME));
    Ok(stream)
}
