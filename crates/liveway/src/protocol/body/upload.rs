//! Telling a slow sender of a request from a slow instance.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll};

use bytes::Bytes;

use super::{Body, Polled, pass_hints};
use crate::clock::{Clock, NEVER, Nanos};
use crate::protocol::error::CallError;

/// Tells when a request's body last kept its connection waiting for data.
pub(crate) struct Upload {
    progress: Arc<Progress>,
}

/// The [`UploadBody`] writes this as the connection reads it.
#[derive(Default)]
struct Progress {
    waited_until: AtomicU64,
    has_failed: AtomicBool,
}

impl Upload {
    /// Wraps `body` in order to watch it. Returns `None` if all of the body is at hand, since such a body
    /// keeps nobody waiting.
    #[inline]
    pub(crate) fn of(body: &mut Body, clock: Clock) -> Option<Self> {
        if body.whole().is_some() {
            return None;
        }

        let progress = Arc::<Progress>::default();
        let inner = std::mem::take(body);
        *body = Body::boxed(UploadBody { inner, progress: progress.clone(), clock });
        Some(Self { progress })
    }

    /// When the connection's last wait for the body ended.
    ///
    /// This is 0 if the connection has never waited, and `NEVER` if it is waiting now or the body has failed.
    pub(crate) fn waited_until(&self) -> Nanos {
        self.progress.waited_until.load(Relaxed)
    }

    /// Whether the body has broken off.
    pub(crate) fn has_failed(&self) -> bool {
        self.progress.has_failed.load(Relaxed)
    }
}

/// A request's body that records its waits for an [`Upload`].
struct UploadBody {
    inner: Body,
    progress: Arc<Progress>,
    clock: Clock,
}

impl http_body::Body for UploadBody {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let polled = self.inner.poll(cx);

        let has_failed = matches!(polled, Poll::Ready(Some(Err(_))));
        if has_failed {
            self.progress.has_failed.store(true, Relaxed);
        }
        if has_failed || polled.is_pending() {
            self.progress.waited_until.store(NEVER, Relaxed);
        } else if self.progress.waited_until.load(Relaxed) == NEVER {
            // The clock is read only when a wait ends, and not for each frame.
            self.progress.waited_until.store(self.clock.now(), Relaxed);
        }
        polled
    }

    pass_hints!(inner);
}
