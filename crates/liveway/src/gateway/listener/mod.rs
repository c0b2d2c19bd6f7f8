//! Accepting connections, and draining them at shutdown.

mod connection;
mod tls;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use http::{Request, Response};
use liveway_policy::request::Connection;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tower::{BoxError, Service, ServiceExt};

use self::connection::{ConnectionSettings, FOREVER};
use self::tls::{ClientAuthority, TlsServer};
use super::idle::IdleTimeoutSocket;
use crate::error::Error;
use crate::protocol::body::Body;

/// The most connections that are open at once. Further ones wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 65_536;
/// How long accepting rests after an error, such as having no file descriptor left.
const ACCEPT_ERROR_PAUSE: Duration = Duration::from_millis(50);

const DEFAULT_HEADER_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
/// The idle timer ticks four times in a timeout, and Tokio's timers count whole milliseconds.
const MIN_TIMEOUT: Duration = Duration::from_millis(4);

/// Serves HTTP/1.1 and HTTP/2 on a socket, with the timeouts that an edge needs.
#[must_use]
pub struct Listener {
    socket: TcpListener,
    settings: ConnectionSettings,
    idle_timeout: Duration,
    drain_timeout: Duration,
}

impl Listener {
    /// A listener without TLS, with the default timeouts.
    pub fn new(socket: TcpListener) -> Self {
        Self {
            socket,
            settings: ConnectionSettings { tls: None, header_timeout: DEFAULT_HEADER_TIMEOUT },
            idle_timeout: DEFAULT_IDLE_TIMEOUT,
            drain_timeout: DEFAULT_DRAIN_TIMEOUT,
        }
    }

    /// Sets how long a request's head may take to arrive. That is counted from the connection's start or, on
    /// HTTP/1.1, from the last response. The default is 30 seconds.
    pub fn header_timeout(mut self, timeout: Duration) -> Self {
        self.settings.header_timeout = clamp_timeout(timeout);
        self
    }

    /// Sets how long a connection may move no byte, even within a request or a WebSocket. The default is
    /// 2 minutes.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = clamp_timeout(timeout);
        self
    }

    /// Sets how long running requests get to finish at shutdown. The default is 30 seconds.
    pub fn drain_timeout(mut self, timeout: Duration) -> Self {
        self.drain_timeout = clamp_timeout(timeout);
        self
    }

    /// Speaks TLS, with this PEM certificate chain and key.
    pub fn tls(mut self, chain: &[u8], key: &[u8]) -> Result<Self, Error> {
        self.settings.tls = Some(TlsServer::new(chain, key, None)?);
        Ok(self)
    }

    /// Speaks TLS, and admits only clients with a certificate from the PEM `authority`. The
    /// forwarding primitive `ses_tls_client_ca_in` knows that authority as `name`.
    pub fn mutual_tls(
        mut self,
        chain: &[u8],
        key: &[u8],
        authority: &[u8],
        name: &str,
    ) -> Result<Self, Error> {
        let authority = ClientAuthority { pem: authority, name };
        self.settings.tls = Some(TlsServer::new(chain, key, Some(authority))?);
        Ok(self)
    }

    /// Serves a [`Gateway`](super::Gateway), or any service such as an axum router, until `shutdown` is ready.
    ///
    /// The listener then stops accepting, gives running requests the drain timeout to finish, and closes the
    /// connections that are left.
    pub async fn serve<S, R>(self, service: S, shutdown: impl Future<Output = ()>)
    where
        S: Service<Request<Body>, Response = Response<R>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        let service = service.map_response(|response: Response<R>| response.map(Body::new));
        let settings = Arc::new(self.settings);
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let drain = watch::Sender::new(());
        let mut connections = JoinSet::new();
        let mut shutdown = pin!(shutdown);

        loop {
            let accepted = tokio::select! {
                accepted = accept(&self.socket, &places) => accepted,
                // A task that has ended stays in the set until it is joined.
                Some(_) = connections.join_next() => continue,
                () = &mut shutdown => break,
            };
            match accepted {
                Ok(accepted) => {
                    let addresses = accepted.addresses();
                    let socket = IdleTimeoutSocket::new(accepted.socket, self.idle_timeout, accepted.place);
                    connections.spawn(settings.clone().serve(
                        socket,
                        addresses,
                        service.clone(),
                        drain.subscribe(),
                    ));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_ERROR_PAUSE).await;
                }
            }
        }

        drop(self.socket);
        drain.send_replace(());
        // When the timeout drops the set, the connections that are left are aborted.
        let _ = timeout(self.drain_timeout, connections.join_all()).await;
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").field("socket", &self.socket).finish_non_exhaustive()
    }
}

/// Brings a timeout into the range that the timers can handle.
fn clamp_timeout(timeout: Duration) -> Duration {
    timeout.clamp(MIN_TIMEOUT, FOREVER)
}

/// A new connection, with its place under [`MAX_CONNECTIONS`].
struct Accepted {
    socket: TcpStream,
    peer: SocketAddr,
    place: OwnedSemaphorePermit,
}

/// Waits for a free place, and then for a connection.
async fn accept(listener: &TcpListener, places: &Arc<Semaphore>) -> io::Result<Accepted> {
    let place = places.clone().acquire_owned().await.map_err(io::Error::other)?;
    let (socket, peer) = listener.accept().await?;
    let _ = socket.set_nodelay(true);
    Ok(Accepted { socket, peer, place })
}

impl Accepted {
    /// The two ends of the connection, as policies see them.
    fn addresses(&self) -> Connection {
        let local = self.socket.local_addr().ok();
        Connection {
            peer: Some(self.peer.ip().to_canonical()),
            local: local.map(|local| local.ip()),
            local_port: local.map(|local| local.port()),
            ..Connection::default()
        }
    }
}
