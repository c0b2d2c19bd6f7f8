//! One HTTP/2 connection, as the pool sees it.

use std::sync::Arc;

use super::state::{ConnectionState, ServerLimits, Sharing, StreamPermit};
use super::stream::OpenStream;
use super::task::{ConnectOutcome, ConnectionTask};
use crate::clock::{Nanos, SECOND};
use crate::protocol::error::CallError;
use crate::transport::connect::Connector;
use crate::transport::dial::Origin;

/// A connection gets no more requests if nothing at all has arrived on it for this long after one.
/// Its peer may be gone, and a gRPC server would object to a ping that tried to find out.
const MAX_SILENCE: Nanos = 5 * SECOND;

/// A connection that is open or being opened. Once this is dropped, it closes when its streams have ended.
pub(super) struct Http2Connection {
    pub(super) state: Arc<ConnectionState>,
    outcome: Arc<ConnectOutcome>,
    /// When the first request was sent since something last arrived.
    asked_at: Nanos,
}

/// Room for one stream on a connection that may still be connecting.
pub(super) struct ReservedStream {
    outcome: Arc<ConnectOutcome>,
    permit: StreamPermit,
}

impl Http2Connection {
    /// Starts connecting to `origin`.
    pub(super) fn open(origin: &Arc<Origin>, connector: &Arc<Connector>, server: &Arc<ServerLimits>) -> Self {
        let state = Arc::new(ConnectionState::new(server, connector.clock));
        let task =
            ConnectionTask { origin: origin.clone(), connector: connector.clone(), state: state.clone() };
        Self { state, outcome: task.spawn(), asked_at: 0 }
    }

    /// Whether the connection may get more requests: it has not failed, closed or been silent for too long.
    #[inline]
    pub(super) fn is_usable(&self, now: Nanos) -> bool {
        let is_silent = self.is_answer_due() && now >= self.asked_at + MAX_SILENCE;
        !self.state.is_retired() && !is_silent
    }

    /// Counts one more stream, and expects something to arrive from `now` on.
    #[inline]
    pub(super) fn reserve_stream(&mut self, sharing: Sharing, now: Nanos) -> ReservedStream {
        if !self.is_answer_due() {
            self.asked_at = now;
        }
        ReservedStream { outcome: self.outcome.clone(), permit: StreamPermit::new(&self.state, sharing) }
    }

    #[inline]
    fn is_answer_due(&self) -> bool {
        self.asked_at > self.state.heard_at()
    }
}

impl ReservedStream {
    /// Waits for the connection. `None` if the server then has no room for this stream after all.
    pub(super) async fn open(self) -> Result<Option<OpenStream>, CallError> {
        match self.outcome.wait().await {
            Ok(_) if self.permit.is_overbooked() => Ok(None),
            Ok(sender) => Ok(Some(OpenStream { sender: sender.clone(), permit: self.permit })),
            Err(error) => Err(CallError::new(error.kind(), error.clone())),
        }
    }
}
