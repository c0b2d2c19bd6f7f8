//! Opening a stream to a node, in the clear or with TLS.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_ok;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio_rustls::TlsConnector;
use tower::BoxError;

use super::address::NodeAddress;

/// The most addresses of one host that are tried.
const MAX_ADDRESSES: usize = 32;
/// TCP probes a connection that has been silent for this long, so that firewalls do not forget it.
const KEEPALIVE_IDLE_TIME: Duration = Duration::from_secs(30);

/// Gives the TLS settings for a new connection. It may read files.
pub(crate) type TlsSettings = Arc<dyn Fn() -> Result<TlsConnector, String> + Send + Sync>;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(super) async fn dial(node: &NodeAddress, tls: Option<TlsSettings>) -> Result<Box<dyn Stream>, BoxError> {
    match (node, tls) {
        (NodeAddress::Tcp { host, port }, None) => Ok(Box::new(dial_tcp(host, *port).await?)),
        (NodeAddress::Tcp { host, port }, Some(settings)) => {
            let connector = tokio::task::spawn_blocking(move || settings());
            let stream = dial_tcp(host, *port).await?;
            Ok(Box::new(connector.await??.connect(host.clone().try_into()?, stream).await?))
        }
        #[cfg(unix)]
        (NodeAddress::Unix(path), _) => Ok(Box::new(tokio::net::UnixStream::connect(path).await?)),
        #[cfg(not(unix))]
        (NodeAddress::Unix(_), _) => Err("this system has no Unix sockets".into()),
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
