//! Time as a plain number, which is how limiters and breakers take it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, Sleep};

/// A length of time in nanoseconds, or a point in time as nanoseconds since a [`Clock`] was made.
pub(crate) type Nanos = u64;

/// A time that does not come. As a deadline, it means that there is none.
pub(crate) const NEVER: Nanos = Nanos::MAX;
pub(crate) const MICROSECOND: Nanos = 1_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;
/// The latest time that is turned into an `Instant`, more than a century away.
const FAR_FUTURE: Nanos = NEVER / 4;

/// Reads Tokio's clock, so that a test that pauses Tokio's time pauses Liveway's too.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    origin: Instant,
}

impl Clock {
    /// A clock that starts at 0 now.
    pub(crate) fn new() -> Self {
        Self { origin: Instant::now() }
    }

    #[inline]
    pub(crate) fn now(self) -> Nanos {
        self.at(Instant::now())
    }

    /// What this clock reads at `instant`. An instant before the clock was made reads as 0.
    #[inline]
    pub(crate) fn at(self, instant: Instant) -> Nanos {
        nanos(instant.saturating_duration_since(self.origin))
    }

    /// The instant at which this clock reads `time`, or [`FAR_FUTURE`] if that comes first.
    pub(crate) fn instant(self, time: Nanos) -> Instant {
        self.origin + Duration::from_nanos(time.min(FAR_FUTURE))
    }
}

/// The duration in nanoseconds. One that is too long to count becomes [`NEVER`].
#[inline]
pub(crate) fn nanos(duration: Duration) -> Nanos {
    duration.as_secs().saturating_mul(SECOND).saturating_add(duration.subsec_nanos().into())
}

/// A timer that is allocated only when something has to be waited for.
#[derive(Default)]
pub(crate) struct Alarm {
    timer: Option<Pin<Box<Sleep>>>,
}

impl Alarm {
    /// Ready once the clock has reached `deadline`, which may differ from one poll to the next.
    pub(crate) fn poll(&mut self, deadline: Nanos, clock: Clock, cx: &mut Context<'_>) -> Poll<()> {
        if deadline == NEVER {
            return Poll::Pending;
        }

        let deadline = clock.instant(deadline);
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        timer.as_mut().poll(cx)
    }
}

/// The future's output, or `None` if `deadline` comes first. A future that is ready at once costs no timer.
pub(crate) async fn within<F: Future>(deadline: Nanos, clock: Clock, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    let mut alarm = Alarm::default();
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => alarm.poll(deadline, clock, cx).map(|()| None),
    })
    .await
}

/// The time since 1970, by the system's wall clock.
pub(crate) fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
