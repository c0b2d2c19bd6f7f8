//! The task that opens an HTTP/2 connection and drives it until it closes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use http::Uri;
use hyper::client::conn::http2::{Builder, Connection, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::sync::SetOnce;
use tower::BoxError;

use crate::error::explained;
use crate::protocol::body::Body;
use crate::transport::connect::Connector;
use crate::transport::socket::{Protocol, Socket};

/// The most streams on one connection, unless the server allows fewer. RFC 9113 advises servers to allow
/// at least this many.
pub(super) const MAX_STREAMS: usize = 100;
/// The limit on streams that hyper is told to assume, and reports until the server's settings arrive.
const STREAM_LIMIT_UNKNOWN: usize = MAX_STREAMS + 1;

/// How much a stream may have received and not read.
const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// The connection's window has room for all its streams, so that unread streams cannot stop the others.
const CONNECTION_WINDOW_BYTES: u32 = STREAM_WINDOW_BYTES * MAX_STREAMS as u32;
const MAX_HEADER_LIST_BYTES: u32 = 128 << 10;
const MAX_PING_TIMEOUT: Duration = Duration::from_secs(20);

/// The pause between two looks for the server's settings starts at this length, and doubles each time.
const FIRST_SETTINGS_PAUSE: Duration = Duration::from_millis(1);
/// The task stops looking for the server's settings when the pause has grown to this length.
const MAX_SETTINGS_PAUSE: Duration = Duration::from_secs(5);

/// A connection's sender, or the reason why connecting failed. It is empty until one of them is known.
pub(super) type ConnectOutcome = SetOnce<Result<SendRequest<Body>, String>>;

/// hyper's future that reads and writes the socket.
type Driver = Connection<TokioIo<Socket>, Body, TokioExecutor>;

/// What the task of one connection needs.
pub(super) struct ConnectionTask {
    pub(super) origin: Uri,
    pub(super) connector: Arc<Connector>,
    /// The socket sets this whenever something arrives.
    pub(super) has_received: Arc<AtomicBool>,
    /// The task stores here how many streams the server allows, up to [`MAX_STREAMS`].
    pub(super) stream_limit: Arc<AtomicUsize>,
}

impl ConnectionTask {
    /// Starts connecting. A request that gives up waiting for the outcome does not stop the task.
    pub(super) fn spawn(self) -> Arc<ConnectOutcome> {
        let outcome = Arc::<ConnectOutcome>::default();
        tokio::spawn(self.run(OutcomeSender(outcome.clone())));
        outcome
    }

    async fn run(self, outcome: OutcomeSender) {
        let mut driver = match self.connect().await {
            Ok((sender, driver)) => {
                outcome.send(Ok(sender));
                driver
            }
            Err(cause) => {
                outcome.send(Err(explained(&*cause)));
                return;
            }
        };

        let Some(allowed_streams) = wait_for_stream_limit(&mut driver).await else { return };
        self.stream_limit.store(allowed_streams.clamp(1, MAX_STREAMS), Relaxed);

        // If the connection fails, its streams report the error.
        let _ = driver.await;
    }

    async fn connect(&self) -> Result<(SendRequest<Body>, Driver), BoxError> {
        let protocol = Protocol::Http2 { has_received: self.has_received.clone() };
        let socket = self.connector.connect(&self.origin, protocol).await?;

        let mut builder = Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(self.connector.ping_interval)
            .keep_alive_timeout(self.connector.ping_interval.min(MAX_PING_TIMEOUT))
            .initial_max_send_streams(STREAM_LIMIT_UNKNOWN)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_header_list_size(MAX_HEADER_LIST_BYTES);
        Ok(builder.handshake(socket).await?)
    }
}

/// Drives the connection until the server has said how many streams it allows, or has had time to say so.
/// Returns `None` if the connection closes first.
///
/// The server's settings wake no task when they arrive, so this looks for them at growing intervals.
async fn wait_for_stream_limit(driver: &mut Driver) -> Option<usize> {
    let mut pause = FIRST_SETTINGS_PAUSE;
    while driver.current_max_send_streams() == STREAM_LIMIT_UNKNOWN && pause < MAX_SETTINGS_PAUSE {
        let has_closed = tokio::time::timeout(pause, &mut *driver).await.is_ok();
        if has_closed {
            return None;
        }
        pause *= 2;
    }
    Some(driver.current_max_send_streams())
}

/// Gives an outcome to the requests that wait for the connection, even if the task is dropped.
struct OutcomeSender(Arc<ConnectOutcome>);

impl OutcomeSender {
    /// Publishes the outcome and lets go of it.
    ///
    /// The task must not keep the outcome, because a connection closes only when its streams have ended
    /// and its sender is gone.
    fn send(self, outcome: Result<SendRequest<Body>, String>) {
        let _ = self.0.set(outcome);
    }
}

impl Drop for OutcomeSender {
    /// Only the first outcome is kept, so this changes nothing after [`send`](Self::send).
    fn drop(&mut self) {
        let _ = self.0.set(Err("the runtime has shut down".to_owned()));
    }
}
