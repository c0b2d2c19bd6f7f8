//! The recent calls that a closed breaker judges by.

use liveway_policy::service::{BreakerSettings, Span};

use crate::clock::{Nanos, SECOND};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub(super) calls: u32,
    failed: u32,
    slow: u32,
}

impl Tally {
    #[inline]
    pub(super) fn add(&mut self, failed: bool, slow: bool) {
        (self.calls, self.failed, self.slow) = (
            self.calls.wrapping_add(1),
            self.failed.wrapping_add(failed.into()),
            self.slow.wrapping_add(slow.into()),
        );
    }

    #[inline]
    fn remove(&mut self, other: Self) {
        (self.calls, self.failed, self.slow) = (
            self.calls.wrapping_sub(other.calls),
            self.failed.wrapping_sub(other.failed),
            self.slow.wrapping_sub(other.slow),
        );
    }

    pub(super) fn is_spotless(&self, span: Span) -> bool {
        span == Span::Calls(self.calls) && self.failed == 0 && self.slow == 0
    }

    #[inline]
    pub(super) fn is_bad(&self, settings: &BreakerSettings) -> bool {
        let reaches = |count: u32, percent: f64| {
            count > 0 && f64::from(count) * 100.0 >= percent * f64::from(self.calls)
        };
        reaches(self.failed, settings.failure_percent) || reaches(self.slow, settings.slow_percent)
    }
}

/// A ring with a slot for each call or each second. It is sized at its first call.
#[derive(Debug, Default)]
pub(super) struct Window {
    span: Option<Span>,
    slots: Vec<Tally>,
    position: usize,
    /// The second that the slot at `position` counts.
    second: u64,
    total: Tally,
}

impl Window {
    /// Adds a call, and returns the sum of the window.
    #[inline]
    pub(super) fn add(&mut self, span: Span, now: Nanos, failed: bool, slow: bool) -> Tally {
        let (Span::Calls(size) | Span::Seconds(size)) = span;
        if self.span != Some(span) {
            *self =
                Self { span: Some(span), slots: vec![Tally::default(); size as usize], ..Self::default() };
        }
        let steps = match span {
            Span::Calls(_) => 1,
            Span::Seconds(_) => (now / SECOND).saturating_sub(self.second),
        };
        self.second += steps;
        for _ in 0..steps.min(size.into()) {
            self.position = if self.position + 1 == self.slots.len() { 0 } else { self.position + 1 };
            self.total.remove(std::mem::take(&mut self.slots[self.position]));
        }
        self.slots[self.position].add(failed, slow);
        self.total.add(failed, slow);
        self.total
    }
}
