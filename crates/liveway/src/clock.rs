//! Time as limiters and breakers take it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, Sleep};

/// Nanoseconds since a [`Clock`] was made.
pub(crate) type Nanos = u64;

pub(crate) const NEVER: Nanos = Nanos::MAX;
pub(crate) const SECOND: Nanos = 1_000_000_000;

/// Tokio's clock, so that pausing it in a test pauses everything here.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn new() -> Self {
        Self(Instant::now())
    }

    #[inline]
    pub(crate) fn now(self) -> Nanos {
        self.at(Instant::now())
    }

    #[inline]
    pub(crate) fn at(self, instant: Instant) -> Nanos {
        nanos(instant.saturating_duration_since(self.0))
    }

    /// A time more than a century away is brought that near.
    pub(crate) fn instant(self, time: Nanos) -> Instant {
        self.0 + Duration::from_nanos(time.min(NEVER / 4))
    }
}

#[inline]
pub(crate) fn nanos(duration: Duration) -> Nanos {
    duration.as_secs().saturating_mul(SECOND).saturating_add(duration.subsec_nanos().into())
}

/// A timer that is made only when something has to be waited for.
#[derive(Default)]
pub(crate) struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    pub(crate) fn poll(&mut self, limit: Nanos, clock: Clock, cx: &mut Context<'_>) -> Poll<()> {
        if limit == NEVER {
            return Poll::Pending;
        }
        let at = clock.instant(limit);
        let timer = self.0.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at)));
        if timer.deadline() != at {
            timer.as_mut().reset(at);
        }
        timer.as_mut().poll(cx)
    }
}

/// The future's output, or `None` at `limit`.
pub(crate) async fn within<F: Future>(limit: Nanos, clock: Clock, future: F) -> Option<F::Output> {
    let (mut future, mut alarm) = (pin!(future), Alarm::default());
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => alarm.poll(limit, clock, cx).map(|()| None),
    })
    .await
}

/// The time since 1970.
pub(crate) fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
