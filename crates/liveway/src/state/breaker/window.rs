//! The recent calls by which a closed breaker decides whether to open.

use liveway_policy::service::{BreakerSettings, Span};

use crate::clock::{Nanos, SECOND};

/// A number of calls, and how many of them failed or were slow. A call may be both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub(super) calls: u32,
    pub(super) failed: u32,
    slow: u32,
}

impl Tally {
    #[inline]
    pub(super) fn of_call(failed: bool, slow: bool) -> Self {
        Self { calls: 1, failed: failed.into(), slow: slow.into() }
    }

    #[inline]
    pub(super) fn add(&mut self, other: Self) {
        self.calls = self.calls.wrapping_add(other.calls);
        self.failed = self.failed.wrapping_add(other.failed);
        self.slow = self.slow.wrapping_add(other.slow);
    }

    #[inline]
    fn subtract(&mut self, other: Self) {
        self.calls = self.calls.wrapping_sub(other.calls);
        self.failed = self.failed.wrapping_sub(other.failed);
        self.slow = self.slow.wrapping_sub(other.slow);
    }

    /// Whether these calls fill a window that counts calls, and none of them failed or was slow.
    pub(super) fn is_spotless(&self, span: Span) -> bool {
        span == Span::Calls(self.calls) && self.failed == 0 && self.slow == 0
    }

    /// Whether the share of failed calls, or that of slow calls, is enough to open a breaker.
    #[inline]
    pub(super) fn reaches_threshold(&self, settings: &BreakerSettings) -> bool {
        let reaches = |count: u32, percent: f64| {
            count > 0 && f64::from(count) * 100.0 >= percent * f64::from(self.calls)
        };
        reaches(self.failed, settings.failure_percent) || reaches(self.slow, settings.slow_percent)
    }
}

/// A sliding window: a ring with a slot for each call or for each second.
#[derive(Debug, Default)]
pub(super) struct Window {
    /// What the ring was sized for. It is sized at the first call, and again if the policy's span changes.
    span: Option<Span>,
    slots: Vec<Tally>,
    /// The slot that the latest call went into.
    position: usize,
    /// In a window of seconds, the second that the slot at `position` counts.
    second: u64,
    /// The sum of `slots`.
    total: Tally,
}

impl Window {
    /// Adds a call, and returns the sum of the window.
    #[inline]
    pub(super) fn add(&mut self, span: Span, now: Nanos, call: Tally) -> Tally {
        let (Span::Calls(size) | Span::Seconds(size)) = span;
        if self.span != Some(span) {
            let slots = vec![Tally::default(); size as usize];
            *self = Self { span: Some(span), slots, ..Self::default() };
        }

        let steps = match span {
            Span::Calls(_) => 1,
            Span::Seconds(_) => (now / SECOND).saturating_sub(self.second),
        };
        self.second += steps;
        for _ in 0..steps.min(size.into()) {
            self.step();
        }

        self.slots[self.position].add(call);
        self.total.add(call);
        self.total
    }

    /// Moves on to the oldest slot, and empties it.
    #[inline]
    fn step(&mut self) {
        self.position = if self.position + 1 == self.slots.len() { 0 } else { self.position + 1 };
        let expired = std::mem::take(&mut self.slots[self.position]);
        self.total.subtract(expired);
    }
}
