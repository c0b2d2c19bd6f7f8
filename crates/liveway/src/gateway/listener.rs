//! Accepting connections, and draining them.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures_util::TryFutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use liveway_policy::request::{Connection, Tls};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tower::{BoxError, Service, ServiceExt};

use super::idle::Idle;
use crate::error::Error;
use crate::protocol::body::Body;
use crate::protocol::reply;
use crate::transport::tls::{certificates, provider};

/// Further connections wait in the kernel's queue.
const CONNECTIONS: usize = 65_536;
/// Bytes in a request's head, and in one read of an HTTP/1.1 body.
const HEAD_BYTES: usize = 128 << 10;
/// The streams of an HTTP/2 connection, and what each may have sent that is not yet read. The connection's
/// window has room for all of them, so that one stalled upload cannot stop the others.
const STREAMS: u32 = 200;
const WINDOW: u32 = 256 << 10;
/// How long a connection that has asked for nothing is given to hear that it is closed.
const FAREWELL: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(366 * 24 * 3_600);

/// Serves HTTP/1.1 and HTTP/2 on a socket, with the timeouts that an edge needs.
#[must_use]
pub struct Listener {
    socket: TcpListener,
    settings: Settings,
}

struct Settings {
    /// With the name of the authority for clients' certificates.
    tls: Option<(TlsAcceptor, Option<String>)>,
    header_timeout: Duration,
    idle_timeout: Duration,
    drain_timeout: Duration,
}

macro_rules! timeouts {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, timeout: Duration) -> Self {
            self.settings.$name = timeout.clamp(Duration::from_millis(4), LONGEST);
            self
        }
    )*};
}

impl Listener {
    /// In the clear, with the default timeouts.
    pub fn new(socket: TcpListener) -> Self {
        let [header_timeout, idle_timeout, drain_timeout] = [30, 120, 30].map(Duration::from_secs);
        Self { socket, settings: Settings { tls: None, header_timeout, idle_timeout, drain_timeout } }
    }

    timeouts! {
        /// How long a request's head may take, from the connection's start or the last response on
        /// HTTP/1.1. 30 seconds by default.
        header_timeout;
        /// How long a connection may move no byte, even within a request or a WebSocket. 2 minutes by default.
        idle_timeout;
        /// How long running requests get to finish at shutdown. 30 seconds by default.
        drain_timeout;
    }

    /// Speaks TLS, with this PEM certificate chain and key.
    pub fn tls(self, chain: &[u8], key: &[u8]) -> Result<Self, Error> {
        self.secure(chain, key, None)
    }

    /// Speaks TLS, and admits only clients with a certificate from the PEM `authority`. The
    /// forwarding primitive `ses_tls_client_ca_in` knows it as `name`.
    pub fn mutual_tls(self, chain: &[u8], key: &[u8], authority: &[u8], name: &str) -> Result<Self, Error> {
        self.secure(chain, key, Some((authority, name)))
    }

    fn secure(mut self, chain: &[u8], key: &[u8], clients: Option<(&[u8], &str)>) -> Result<Self, Error> {
        let configure = || -> Result<_, BoxError> {
            let provider = provider();
            let mut verifier = WebPkiClientVerifier::no_client_auth();
            if let Some((authority, _)) = clients {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(authority)?);
                verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
            }
            let builder =
                ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
            let key = PrivateKeyDer::from_pem_slice(key).map_err(|error| format!("the key: {error}"))?;
            Ok(builder.with_client_cert_verifier(verifier).with_single_cert(certificates(chain)?, key)?)
        };
        let mut config =
            configure().map_err(|cause| Error::Setting(format!("TLS cannot be set up: {cause}")))?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        self.settings.tls = Some((Arc::new(config).into(), clients.map(|(_, name)| name.to_owned())));
        Ok(self)
    }

    /// Serves a [`Gateway`](super::Gateway), or any service such as an axum router, until `shutdown` is ready.
    /// Then it stops accepting, lets running requests finish for
    /// the drain timeout, and closes what is left.
    pub async fn serve<S, R>(self, service: S, shutdown: impl Future<Output = ()>)
    where
        S: Service<Request<Body>, Response = Response<R>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        let (settings, places, mut shutdown) =
            (Arc::new(self.settings), Arc::new(Semaphore::new(CONNECTIONS)), pin!(shutdown));
        let (draining, mut connections) = (watch::Sender::new(()), JoinSet::new());
        loop {
            let (place, accepted) = tokio::select! {
                accepted = async { (places.clone().acquire_owned().await, self.socket.accept().await) } => accepted,
                Some(_) = connections.join_next() => continue,
                () = &mut shutdown => break,
            };
            let (Ok(place), Ok((socket, peer))) =
                (place, accepted.inspect_err(|error| tracing::warn!(%error, "cannot accept a connection")))
            else {
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            let (_, local) = (socket.set_nodelay(true), socket.local_addr().ok());
            let (peer, local_port) = (Some(peer.ip().to_canonical()), local.map(|local| local.port()));
            let known = Connection {
                peer,
                local: local.map(|local| local.ip()),
                local_port,
                ..Connection::default()
            };
            let socket = Idle::new(socket, settings.idle_timeout, place);
            connections.spawn(settings.clone().greet(socket, known, service.clone(), draining.subscribe()));
        }
        drop(self.socket);
        draining.send_replace(());
        let _ = timeout(settings.drain_timeout, connections.join_all()).await;
    }
}

impl Settings {
    async fn greet<S, R>(
        self: Arc<Self>,
        socket: Idle,
        mut known: Connection,
        service: S,
        draining: watch::Receiver<()>,
    ) where
        S: Service<Request<Body>, Response = Response<R>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        let Some((acceptor, client_ca)) = &self.tls else {
            return self.converse(socket, known, service, draining).await;
        };
        let secured = async {
            let Ok(Ok(stream)) = timeout(self.header_timeout, acceptor.accept(socket)).await else { return };
            let server_name = stream.get_ref().1.server_name().unwrap_or_default().into();
            known.tls = Some(Arc::new(Tls { server_name, client_ca: client_ca.as_deref().map(Into::into) }));
            self.converse(stream, known, service, draining).await;
        };
        Box::pin(secured).await;
    }

    async fn converse<S, R>(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        known: Connection,
        service: S,
        mut draining: watch::Receiver<()>,
    ) where
        S: Service<Request<Body>, Response = Response<R>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        let asked = Arc::new(AtomicBool::new(false));
        let (has_asked, mut builder) = (asked.clone(), auto::Builder::new(TokioExecutor::new()));
        builder
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(self.header_timeout)
            .max_buf_size(HEAD_BYTES);
        builder
            .http2()
            .timer(TokioTimer::new())
            .max_header_list_size(HEAD_BYTES as u32)
            .max_concurrent_streams(STREAMS)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW * STREAMS);
        let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
            has_asked.store(true, Relaxed);
            request.extensions_mut().insert(known.clone());
            let bodiless = reply::is_bodiless(&request);
            service
                .clone()
                .oneshot(request.map(Body::new))
                .map_ok(move |response| reply::to_method(response.map(Body::new), bodiless))
        });
        let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
        // Until the protocol is known, hyper's own timeout is not running.
        let (mut silence, state, mut is_waiting) =
            (pin!(sleep(self.header_timeout)), draining.clone(), false);
        let mut drain = pin!(tokio::task::unconstrained(draining.changed()));
        let grace = poll_fn(|cx| {
            if connection.as_mut().poll(cx).is_ready() {
                return Poll::Ready(None);
            } else if !asked.load(Relaxed) && silence.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Some(FAREWELL));
            }
            // This task's waker never changes, so it need be left only once.
            let must_look = !std::mem::replace(&mut is_waiting, true) || state.has_changed().unwrap_or(true);
            if must_look { drain.as_mut().poll(cx).map(|_| Some(LONGEST)) } else { Poll::Pending }
        });
        if let Some(grace) = grace.await {
            connection.as_mut().graceful_shutdown();
            let _ = timeout(grace, connection).await;
        }
    }
}

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Listener").field("socket", &self.socket).finish_non_exhaustive()
    }
}
