//! When one instance is next checked, and what its checks so far add up to.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::service::HealthCheck;

use crate::clock::{Nanos, nanos};
use crate::state::balance::InstanceState;

/// Each interval is up to this share shorter or longer, so that the callers of a service do not check in step.
const JITTER: f64 = 0.1;
/// An instance whose calls succeed is spared this many checks in a row. It is not spared all, because one that is
/// about to stop says so only to a check.
const MAX_SKIPPED: u32 = 2;

pub(super) struct History {
    pub(super) state: Arc<InstanceState>,
    /// When it was last due. It is `None` before the first check.
    last_due: Option<Nanos>,
    /// The present interval, as a multiple of the policy's.
    stretch: f64,
    is_running: bool,
    skipped: u32,
    /// How many results in a row have contradicted the instance's present health.
    contradictions: u32,
    /// The instance's calls when it was last due.
    calls: Calls,
}

#[derive(Clone, Copy, Default)]
struct Calls {
    ended: u64,
    failed: u64,
}

impl Calls {
    fn of(state: &InstanceState) -> Self {
        let ended = state.attempts.load(Relaxed).saturating_sub(state.in_flight.load(Relaxed).into());
        Self { ended, failed: state.failures.load(Relaxed) }
    }
}

impl History {
    pub(super) fn new(state: Arc<InstanceState>) -> Self {
        Self {
            state,
            last_due: None,
            stretch: 1.0,
            is_running: false,
            skipped: 0,
            contradictions: 0,
            calls: Calls::default(),
        }
    }

    /// Whether a check is to be sent now. If so, [`Self::finish`] must be told its result.
    pub(super) fn begin_if_due(&mut self, check: &HealthCheck, now: Nanos) -> bool {
        let interval = (nanos(check.interval) as f64 * self.stretch) as Nanos;
        if self.is_running || self.last_due.is_some_and(|last| now < last.saturating_add(interval)) {
            return false;
        }

        let calls = Calls::of(&self.state);
        let has_only_succeeded = calls.ended > self.calls.ended && calls.failed == self.calls.failed;
        let is_beyond_doubt =
            self.last_due.is_some() && self.contradictions == 0 && !self.state.fails_checks();
        let is_skipped = has_only_succeeded && is_beyond_doubt && self.skipped < MAX_SKIPPED;

        self.calls = calls;
        self.last_due = Some(now);
        self.stretch = 1.0 - JITTER + 2.0 * JITTER * fastrand::f64();
        self.skipped = if is_skipped { self.skipped + 1 } else { 0 };
        self.is_running = !is_skipped;
        self.is_running
    }

    /// Counts a check's result, and returns whether it changes the instance's health.
    pub(super) fn finish(&mut self, has_passed: bool, check: &HealthCheck) -> bool {
        self.is_running = false;
        let contradicts = has_passed == self.state.fails_checks();
        self.contradictions = if contradicts { self.contradictions + 1 } else { 0 };

        let needed = if has_passed { check.healthy_after } else { check.unhealthy_after };
        let changes_health = self.contradictions >= needed;
        if changes_health {
            self.contradictions = 0;
        }
        changes_health
    }
}
