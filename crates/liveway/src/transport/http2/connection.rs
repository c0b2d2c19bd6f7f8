//! One HTTP/2 connection: how many streams it carries, and whether it should get more.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use http::Uri;
use tokio::time::Instant;

use super::task::{ConnectOutcome, ConnectionTask};
use crate::transport::connect::Connector;

/// A connection gets no more requests if nothing at all has arrived on it for this long after one.
/// Its peer may be gone, and a gRPC server would object to a ping that tried to find out.
const MAX_SILENCE: Duration = Duration::from_secs(5);

/// A connection that is open or being opened. Once this is dropped, it closes when its streams have ended.
pub(super) struct Http2Connection {
    outcome: Arc<ConnectOutcome>,
    /// How many [`StreamPermit`]s of this connection exist.
    stream_count: Arc<AtomicUsize>,
    /// The socket sets this whenever something arrives.
    has_received: Arc<AtomicBool>,
    /// When the first request was sent after which nothing has arrived.
    silent_since: Option<Instant>,
}

/// Room for one stream on a connection that may still be connecting.
pub(super) struct ReservedStream {
    pub(super) outcome: Arc<ConnectOutcome>,
    pub(super) permit: StreamPermit,
}

/// Counts as one stream of its connection until it is dropped.
pub(super) struct StreamPermit(Arc<AtomicUsize>);

impl Drop for StreamPermit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Http2Connection {
    /// Starts connecting to `origin`. The server's limit on streams is later stored in `stream_limit`.
    pub(super) fn open(origin: &Uri, connector: &Arc<Connector>, stream_limit: &Arc<AtomicUsize>) -> Self {
        let has_received = Arc::<AtomicBool>::default();
        let task = ConnectionTask {
            origin: origin.clone(),
            connector: connector.clone(),
            has_received: has_received.clone(),
            stream_limit: stream_limit.clone(),
        };
        Self { outcome: task.spawn(), stream_count: Arc::default(), has_received, silent_since: None }
    }

    #[inline]
    pub(super) fn stream_count(&self) -> usize {
        self.stream_count.load(Relaxed)
    }

    /// Ends the silence if the socket has received something since the last call.
    #[inline]
    pub(super) fn update_silence(&mut self) {
        if self.has_received.swap(false, Relaxed) {
            self.silent_since = None;
        }
    }

    /// Whether the connection may get more requests: it has not failed, closed or been silent for too long.
    #[inline]
    pub(super) fn is_usable(&self, now: Instant) -> bool {
        let is_open_or_connecting = match self.outcome.get() {
            None => true,
            Some(Ok(sender)) => !sender.is_closed(),
            Some(Err(_)) => false,
        };
        is_open_or_connecting && self.silent_since.is_none_or(|since| now < since + MAX_SILENCE)
    }

    /// Counts one more stream, and expects something to arrive from `now` on.
    #[inline]
    pub(super) fn reserve_stream(&mut self, now: Instant) -> ReservedStream {
        self.silent_since.get_or_insert(now);
        self.stream_count.fetch_add(1, Relaxed);
        ReservedStream { outcome: self.outcome.clone(), permit: StreamPermit(self.stream_count.clone()) }
    }
}
