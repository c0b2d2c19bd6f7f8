//! One HTTP/1.1 connection.

use std::time::Duration;

use http::HeaderMap;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::AbortHandle;
use tokio::time::Instant;
use tower::BoxError;

use super::keep_alive;
use crate::protocol::body::Body;
use crate::transport::socket::{Socket, Stream};
use crate::transport::upgraded::{Attachment, UpgradedSocket};

/// Unless the server says how long it keeps connections, a request that cannot be repeated takes none that has
/// been idle for longer than this. Gunicorn closes its own after 2 seconds, and does not say so.
const MAX_IDLE_TIME_IF_UNREPEATABLE: Duration = Duration::from_millis(1_500);

/// Dropping it closes the connection.
pub(super) struct Http1Connection {
    pub(super) sender: SendRequest<Body>,
    /// The task that drives it. `None` once the socket has been handed over to another protocol.
    task: Option<AbortHandle>,
    socket: UpgradedSocket,
    /// When its last response began. The server may count it as idle from then, if that response was short.
    answered_at: Instant,
    /// How long it may lie idle, if its server has ever said so.
    usable_for: Option<Duration>,
}

impl Http1Connection {
    /// Starts the task that drives the connection.
    pub(super) async fn start(stream: Box<dyn Stream>) -> Result<Self, BoxError> {
        let attachment = Attachment::default();
        let socket = attachment.handle();

        // RFC 9112 has a proxy mend both of these in a response (sections 5.1 and 5.2).
        let (sender, connection) = Builder::new()
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .handshake(TokioIo::new(Socket::new(stream, attachment)))
            .await?;
        let task = tokio::spawn(connection.with_upgrades()).abort_handle();
        Ok(Self { sender, task: Some(task), socket, answered_at: Instant::now(), usable_for: None })
    }

    #[inline]
    pub(super) fn response_began(&mut self, headers: &HeaderMap) {
        self.answered_at = Instant::now();
        self.usable_for = keep_alive::usable_for(headers).or(self.usable_for);
    }

    /// Leaves the socket to whoever takes up the upgrade.
    pub(super) fn into_upgraded(mut self) -> UpgradedSocket {
        self.task = None;
        self.socket.clone()
    }

    /// Whether the server has said that it closes the connection by `now`, or soon after.
    pub(super) fn has_expired(&self, now: Instant) -> bool {
        self.usable_for.is_some_and(|limit| self.idle_time(now) >= limit)
    }

    /// Whether the server may close the connection at any moment, for all that it has said.
    pub(super) fn may_close_unannounced(&self, now: Instant) -> bool {
        self.usable_for.is_none() && self.idle_time(now) > MAX_IDLE_TIME_IF_UNREPEATABLE
    }

    pub(super) fn idle_time(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.answered_at)
    }
}

impl Drop for Http1Connection {
    /// hyper closes an idle connection in good order. A busy one it would keep until its writes are done, and a
    /// server that does not read would let that be for ever.
    fn drop(&mut self) {
        if let Some(task) = &self.task
            && !self.sender.is_ready()
        {
            task.abort();
        }
    }
}
