//! Accepting connections, and draining them at shutdown.

mod connection;
mod handler;
mod http1;
mod http2;
mod preface;
mod socket;
mod supervisor;
mod tls;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use futures_util::FutureExt;
use http::{Request, Response};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::{JoinSet, unconstrained};
use tokio::time::{sleep, timeout};
use tower::{BoxError, Service, ServiceExt};

use self::connection::ConnectionSettings;
pub(super) use self::socket::Hangup;
use self::supervisor::TICKS_PER_TIMEOUT;
use self::tls::{ClientAuthority, TlsServer};
use crate::clock::Clock;
use crate::error::Error;
use crate::protocol::body::Body;
use crate::state::throttle::Throttle;

/// The most connections that are open at once. Further ones wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 65_536;
/// How long accepting rests after an error, such as having no file descriptor left.
const ACCEPT_ERROR_PAUSE: Duration = Duration::from_millis(50);

const DEFAULT_HEADER_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(30);
/// Tokio's timers count whole milliseconds.
const MIN_TIMEOUT: Duration = Duration::from_millis(TICKS_PER_TIMEOUT as u64);
/// A year, which stands for no limit. A much longer time could overflow when it is added to an `Instant`.
const MAX_TIMEOUT: Duration = Duration::from_secs(366 * 24 * 3_600);

/// Serves HTTP/1.1 and HTTP/2 on a socket, with the timeouts that an edge needs.
#[must_use]
pub struct Listener {
    socket: TcpListener,
    settings: ConnectionSettings,
    drain_timeout: Duration,
}

impl Listener {
    /// A listener without TLS, with the default timeouts.
    pub fn new(socket: TcpListener) -> Self {
        Self {
            socket,
            settings: ConnectionSettings {
                tls: None,
                header_timeout: DEFAULT_HEADER_TIMEOUT,
                idle_timeout: DEFAULT_IDLE_TIMEOUT,
            },
            drain_timeout: DEFAULT_DRAIN_TIMEOUT,
        }
    }

    /// Sets how long a request's head may take to arrive. That is counted from the connection's start for the
    /// first, and then from the last response on HTTP/1.1 and from the head's own start on HTTP/2.
    /// The default is 30 seconds.
    pub fn header_timeout(mut self, timeout: Duration) -> Self {
        self.settings.header_timeout = clamp_timeout(timeout);
        self
    }

    /// Sets how long a connection may move no byte, even within a request or a WebSocket. The default is
    /// 2 minutes.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings.idle_timeout = clamp_timeout(timeout);
        self
    }

    /// Sets how long running requests and WebSockets get to finish at shutdown. The default is 30 seconds.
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

    /// Like [`tls`](Self::tls), from files. When they are replaced, new connections follow them within a second.
    /// Files that cannot be used are logged, and the last good ones keep serving.
    pub fn tls_files(mut self, chain: impl AsRef<Path>, key: impl AsRef<Path>) -> Result<Self, Error> {
        self.settings.tls = Some(TlsServer::from_files(chain.as_ref(), key.as_ref(), None)?);
        Ok(self)
    }

    /// Like [`mutual_tls`](Self::mutual_tls), from files that are followed as by [`tls_files`](Self::tls_files).
    pub fn mutual_tls_files(
        mut self,
        chain: impl AsRef<Path>,
        key: impl AsRef<Path>,
        authority: impl AsRef<Path>,
        name: &str,
    ) -> Result<Self, Error> {
        let authority = ClientAuthority { pem: authority.as_ref(), name };
        self.settings.tls = Some(TlsServer::from_files(chain.as_ref(), key.as_ref(), Some(authority))?);
        Ok(self)
    }

    /// Serves a [`Gateway`](super::Gateway), or any service such as an axum router, until `shutdown` is ready.
    ///
    /// The listener then stops accepting, gives running requests and WebSockets the drain timeout to finish,
    /// and closes the connections that are left.
    pub async fn serve<S, R>(mut self, service: S, shutdown: impl Future<Output = ()>)
    where
        S: Service<Request<Body>, Response = Response<R>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        if let Some(tls) = &mut self.settings.tls {
            tls.follow_files();
        }
        let service = service.map_response(|response: Response<R>| response.map(Body::new));
        let settings = Arc::new(self.settings);
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let drain = watch::Sender::new(());
        let serve = |Accepted { socket, peer, place }| {
            let settings = settings.clone();
            let service = service.clone();
            let drain = drain.subscribe();
            async move {
                settings.serve(socket, peer, service, drain).await;
                drop(place);
            }
        };

        let mut connections = JoinSet::new();
        let mut shutdown = pin!(shutdown);
        let accept_errors = AcceptErrors::new();
        loop {
            tokio::select! {
                accepted = accept(&self.socket, &places) => match accepted {
                    Ok(accepted) => drop(connections.spawn(serve(accepted))),
                    Err(error) => accept_errors.log_and_pause(&error).await,
                },
                // A task that has ended stays in the set until it is joined.
                Some(_) = connections.join_next() => {}
                () = &mut shutdown => break,
            }
        }

        // Closing the socket would reset the connections that the kernel has already made.
        while let Some(Ok(accepted)) = unconstrained(accept(&self.socket, &places)).now_or_never() {
            connections.spawn(serve(accepted));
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
    timeout.clamp(MIN_TIMEOUT, MAX_TIMEOUT)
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

/// The errors of accepting, which tend to come in floods.
struct AcceptErrors {
    throttle: Throttle,
    clock: Clock,
}

impl AcceptErrors {
    fn new() -> Self {
        Self { throttle: Throttle::default(), clock: Clock::new() }
    }

    async fn log_and_pause(&self, error: &io::Error) {
        if let Some(repeats) = self.throttle.admit(error.kind(), self.clock.now()) {
            tracing::warn!(%error, repeats, "cannot accept a connection");
        }
        sleep(ACCEPT_ERROR_PAUSE).await;
    }
}
