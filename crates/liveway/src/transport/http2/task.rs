//! The task that opens an HTTP/2 connection and drives it until it closes.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use h2::{Ping, PingPong};
use tokio::sync::SetOnce;
use tokio::time::{sleep, sleep_until, timeout};
use tower::BoxError;

use super::state::ConnectionState;
use crate::protocol::error::{CallError, CallErrorKind, HandshakeError};
use crate::protocol::http2::{CONNECTION_WINDOW_BYTES, FrameScanner, SMALL_FRAME_BUDGET};
use crate::transport::connect::{Connector, Protocol};
use crate::transport::dial::Origin;
use crate::transport::socket::{ReadObserver, Socket};

/// How much a stream may have received and not read.
const STREAM_WINDOW_BYTES: u32 = 1 << 20;
const MAX_RESPONSE_HEAD_BYTES: u32 = 128 << 10;
const MAX_PING_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a server that has reported an error is given to close the connection.
const CLOSE_TIME: Duration = Duration::from_secs(1);

/// A connection's sender, or the reason why connecting failed. It is empty until one of them is known.
pub(super) type ConnectOutcome = SetOnce<Result<SendRequest<Bytes>, Arc<CallError>>>;

/// h2's future that reads and writes the socket.
type Driver = h2::client::Connection<Socket<ServerFrames>, Bytes>;

/// What the task of one connection needs.
pub(super) struct ConnectionTask {
    pub(super) origin: Arc<Origin>,
    pub(super) connector: Arc<Connector>,
    pub(super) state: Arc<ConnectionState>,
}

/// Why a connection has failed before the server has sent its settings.
fn handshake_error(error: h2::Error) -> BoxError {
    // h2 keeps only the kind and the text of an I/O error.
    match error.get_io() {
        Some(cause) if cause.kind() == HandshakeError::IO_KIND => HandshakeError(cause.to_string()).into(),
        _ => format!("the instance does not speak HTTP/2: {error}").into(),
    }
}

impl ConnectionTask {
    /// Starts connecting. A request that gives up waiting for the outcome does not stop the task.
    pub(super) fn spawn(self) -> Arc<ConnectOutcome> {
        let outcome = Arc::<ConnectOutcome>::default();
        tokio::spawn(self.run(OutcomeSender(outcome.clone())));
        outcome
    }

    async fn run(self, outcome: OutcomeSender) {
        match self.connector.in_time(self.connect()).await {
            Ok((sender, driver)) => {
                outcome.send(Ok(sender));
                self.drive(driver).await;
            }
            Err(error) => {
                self.state.retire();
                outcome.send(Err(Arc::new(error)));
            }
        }
    }

    /// Connects, and waits for the server's settings. Streams that were sent sooner could pass its limits.
    async fn connect(&self) -> Result<(SendRequest<Bytes>, Driver), BoxError> {
        let stream = self.connector.open(&self.origin, Protocol::Http2).await?;
        let frames = ServerFrames { scanner: FrameScanner::default(), state: self.state.clone() };
        let (sender, mut driver) = Builder::new()
            .enable_push(false)
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .data_frame_budget(SMALL_FRAME_BUDGET)
            .max_header_list_size(MAX_RESPONSE_HEAD_BYTES)
            .handshake(Socket::new(stream, frames))
            .await
            .map_err(handshake_error)?;

        match drive_until(&mut driver, || self.state.has_settings()).await {
            None => Ok((sender, driver)),
            Some(Err(error)) => Err(handshake_error(error)),
            Some(Ok(())) => Err("the instance closed the connection before it took a request".into()),
        }
    }

    /// If the connection fails, its streams report the error.
    async fn drive(&self, mut driver: Driver) {
        let pings = driver.ping_pong();
        let has_closed = tokio::select! {
            biased;
            closed = drive_until(&mut driver, || self.state.has_failed()) => closed.is_some(),
            () = self.ping_until_unanswered(pings) => true,
        };
        if !has_closed {
            let _ = timeout(CLOSE_TIME, driver).await;
        }
    }

    /// Pings the server whenever a connection with streams has been silent for the interval.
    async fn ping_until_unanswered(&self, pings: Option<PingPong>) {
        let Some(mut pings) = pings else { return pending().await };
        let interval = self.connector.ping_interval;
        let clock = self.state.clock;

        loop {
            let heard_at = self.state.heard_at();
            sleep_until(clock.instant(heard_at) + interval).await;
            if self.state.heard_at() != heard_at {
                continue;
            }
            if self.state.stream_count() == 0 {
                sleep(interval).await;
            } else if !matches!(
                timeout(interval.min(MAX_PING_TIMEOUT), pings.ping(Ping::opaque())).await,
                Ok(Ok(_))
            ) {
                return;
            }
        }
    }
}

impl Drop for ConnectionTask {
    fn drop(&mut self) {
        self.state.retire();
    }
}

/// Drives the connection until something that arrives makes `is_reached` true. If the connection ends first,
/// this returns how.
async fn drive_until(driver: &mut Driver, is_reached: impl Fn() -> bool) -> Option<Result<(), h2::Error>> {
    poll_fn(|cx| match Pin::new(&mut *driver).poll(cx) {
        Poll::Ready(end) => Poll::Ready(Some(end)),
        Poll::Pending if is_reached() => Poll::Ready(None),
        Poll::Pending => Poll::Pending,
    })
    .await
}

/// Tells a connection's state what arrives on its socket.
struct ServerFrames {
    scanner: FrameScanner,
    state: Arc<ConnectionState>,
}

impl ReadObserver for ServerFrames {
    fn on_read(&mut self, bytes: &[u8]) {
        self.state.bytes_arrived();
        self.scanner.scan(bytes, |event| self.state.apply(event));
    }
}

/// Gives an outcome to the requests that wait for the connection, even if the task is dropped.
struct OutcomeSender(Arc<ConnectOutcome>);

impl OutcomeSender {
    /// Publishes the outcome and lets go of it.
    ///
    /// The task must not keep the outcome, because a connection closes only when its streams have ended
    /// and its sender is gone.
    fn send(self, outcome: Result<SendRequest<Bytes>, Arc<CallError>>) {
        let _ = self.0.set(outcome);
    }
}

impl Drop for OutcomeSender {
    /// Only the first outcome is kept, so this changes nothing after [`send`](Self::send).
    fn drop(&mut self) {
        let _ = self.0.set(Err(Arc::new(CallError::new(CallErrorKind::Unsent, "the runtime has shut down"))));
    }
}
