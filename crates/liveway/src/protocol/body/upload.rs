//! Telling a slow sender of a request from a slow instance.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::{Body, Polled, pass_hints};
use crate::clock::{Clock, NEVER, Nanos};
use crate::protocol::error::CallError;

/// Tells when a request's body last kept its connection waiting for data.
pub(crate) struct Upload {
    /// The [`UploadBody`] writes this as the connection reads it.
    waited_until: Arc<AtomicU64>,
}

impl Upload {
    /// Wraps `body` in order to watch it. Returns `None` if all of the body is at hand, since such a body
    /// keeps nobody waiting.
    #[inline]
    pub(crate) fn of(body: &mut Body, clock: Clock) -> Option<Self> {
        if body.whole().is_some() {
            return None;
        }

        let waited_until = Arc::<AtomicU64>::default();
        let inner = std::mem::take(body);
        *body = Body::boxed(UploadBody { inner, waited_until: waited_until.clone(), clock });
        Some(Self { waited_until })
    }

    /// When the connection's last wait for the body ended.
    ///
    /// This is 0 if the connection has never waited, and `NEVER` if it is waiting now or the body has failed.
    pub(crate) fn waited_until(&self) -> Nanos {
        self.waited_until.load(Relaxed)
    }
}

/// A request's body that records its waits for an [`Upload`].
struct UploadBody {
    inner: Body,
    waited_until: Arc<AtomicU64>,
    clock: Clock,
}

impl http_body::Body for UploadBody {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let polled = self.inner.poll(cx);

        let is_stalled = matches!(polled, Poll::Pending | Poll::Ready(Some(Err(_))));
        if is_stalled {
            self.waited_until.store(NEVER, Relaxed);
        } else if self.waited_until.load(Relaxed) == NEVER {
            // The clock is read only when a wait ends, and not for each frame.
            self.waited_until.store(self.clock.now(), Relaxed);
        }
        polled
    }

    pass_hints!(inner);
}
