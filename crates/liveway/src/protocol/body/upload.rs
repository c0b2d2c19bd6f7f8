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

/// When a request's body last kept its connection waiting.
pub(crate) struct Upload(Arc<AtomicU64>);

struct Tracked {
    inner: Body,
    waited_until: Arc<AtomicU64>,
    clock: Clock,
}

impl Upload {
    /// `None` if all of the body is at hand.
    #[inline]
    pub(crate) fn of(body: &mut Body, clock: Clock) -> Option<Self> {
        body.whole().is_none().then(|| {
            let waited_until = Arc::<AtomicU64>::default();
            *body = Body::boxed(Tracked {
                inner: std::mem::take(body),
                waited_until: waited_until.clone(),
                clock,
            });
            Self(waited_until)
        })
    }

    /// `NEVER` if it is doing so now, and 0 if it never has.
    pub(crate) fn waited_until(&self) -> Nanos {
        self.0.load(Relaxed)
    }
}

impl http_body::Body for Tracked {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let polled = self.inner.poll(cx);
        if matches!(polled, Poll::Pending | Poll::Ready(Some(Err(_)))) {
            self.waited_until.store(NEVER, Relaxed);
        } else if self.waited_until.load(Relaxed) == NEVER {
            self.waited_until.store(self.clock.now(), Relaxed);
        }
        polled
    }

    pass_hints!(inner);
}
