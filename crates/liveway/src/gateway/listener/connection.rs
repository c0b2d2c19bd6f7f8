//! Serving one connection, from its handshake until it closes.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures_util::TryFutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use liveway_policy::request::Connection;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::task::unconstrained;
use tokio::time::{sleep, timeout};
use tower::{Service, ServiceExt};

use super::tls::TlsServer;
use crate::gateway::idle::IdleTimeoutSocket;
use crate::protocol::body::Body;
use crate::protocol::reply;

/// The most bytes in a request's head, and in one read of an HTTP/1.1 body.
const MAX_HEAD_BYTES: usize = 128 << 10;
/// The most streams at once on an HTTP/2 connection.
const MAX_STREAMS: u32 = 200;
/// How many bytes an HTTP/2 stream may have sent that are not yet read.
const STREAM_WINDOW: u32 = 256 << 10;
/// There is room for every stream's window, so that one stalled upload cannot stop the others.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * MAX_STREAMS;
/// How long a client that has sent no request is given to hear that its connection is closing.
const SILENT_CLIENT_GRACE: Duration = Duration::from_secs(1);
/// A year, which stands for no limit. A much longer time could overflow when it is added to an `Instant`.
pub(super) const FOREVER: Duration = Duration::from_secs(366 * 24 * 3_600);

/// A short name for the bounds on the service that answers a connection's requests.
pub(super) trait Handler:
    Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send> + Clone + Send + 'static
{
}

impl<S> Handler for S where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static
{
}

/// What all the connections of one listener are served with.
pub(super) struct ConnectionSettings {
    pub(super) tls: Option<TlsServer>,
    /// Also limits a TLS handshake.
    pub(super) header_timeout: Duration,
}

/// Why a connection stops taking requests.
enum Stop {
    /// The connection has ended by itself.
    Closed,
    /// The client sent no request within the header timeout.
    SilentClient,
    /// The listener is shutting down.
    Draining,
}

impl ConnectionSettings {
    /// Serves a connection until it closes.
    ///
    /// Each request gets `connection` in its extensions. `drain` changes when the listener shuts down.
    pub(super) async fn serve(
        self: Arc<Self>,
        socket: IdleTimeoutSocket,
        mut connection: Connection,
        handler: impl Handler,
        drain: watch::Receiver<()>,
    ) {
        let Some(tls_server) = &self.tls else {
            return self.serve_http(socket, connection, handler, drain).await;
        };

        let serve_tls = async {
            let Ok(Ok((stream, tls))) = timeout(self.header_timeout, tls_server.accept(socket)).await else {
                return;
            };
            connection.tls = Some(Arc::new(tls));
            self.serve_http(stream, connection, handler, drain).await;
        };
        // Boxed, so that the task of a connection without TLS needs no room for TLS's state.
        Box::pin(serve_tls).await;
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        connection: Connection,
        handler: impl Handler,
        drain: watch::Receiver<()>,
    ) {
        let has_had_request = Arc::new(AtomicBool::new(false));
        let service = service_fn({
            let has_had_request = has_had_request.clone();
            move |mut request: Request<Incoming>| {
                has_had_request.store(true, Relaxed);
                request.extensions_mut().insert(connection.clone());

                let bodiless = reply::is_bodiless(&request);
                let response = handler.clone().oneshot(request.map(Body::new));
                response.map_ok(move |response| reply::to_method(response, bodiless))
            }
        });
        let builder = self.http_builder();
        let mut serving = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));

        let grace = match self.run_until_stop(serving.as_mut(), &has_had_request, drain).await {
            Stop::Closed => return,
            Stop::SilentClient => SILENT_CLIENT_GRACE,
            // The listener applies the drain timeout, to all its connections together.
            Stop::Draining => FOREVER,
        };
        serving.as_mut().graceful_shutdown();
        let _ = timeout(grace, serving).await;
    }

    fn http_builder(&self) -> auto::Builder<TokioExecutor> {
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(self.header_timeout)
            .max_buf_size(MAX_HEAD_BYTES);
        builder
            .http2()
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        builder
    }

    /// Drives `serving` until there is a reason to stop.
    ///
    /// The task wakes for every request, so this is written out where `select!` would poll the timer and the
    /// channel each time.
    async fn run_until_stop(
        &self,
        mut serving: Pin<&mut impl Future>,
        has_had_request: &AtomicBool,
        drain: watch::Receiver<()>,
    ) -> Stop {
        // hyper's own header timeout does not run until the protocol is known.
        let mut first_request_timeout = pin!(sleep(self.header_timeout));
        let mut drain_waiter = drain.clone();
        // Without `unconstrained`, a task that has used up its Tokio budget would not reach the channel.
        let mut drain_begun = pin!(unconstrained(drain_waiter.changed()));
        let mut has_left_waker = false;

        poll_fn(|cx| {
            if serving.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Stop::Closed);
            }
            if !has_had_request.load(Relaxed) && first_request_timeout.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Stop::SilentClient);
            }

            // This task's waker never changes, so it has to be left with the channel only once.
            if has_left_waker && matches!(drain.has_changed(), Ok(false)) {
                return Poll::Pending;
            }
            has_left_waker = true;
            drain_begun.as_mut().poll(cx).map(|_| Stop::Draining)
        })
        .await
    }
}
