//! Time as limiters and breakers take it.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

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

/// The time since 1970.
pub(crate) fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
