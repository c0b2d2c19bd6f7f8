//! The states that a breaker can be in.

use liveway_policy::service::BreakerSettings;

use super::window::Tally;
use crate::clock::{NEVER, Nanos, SECOND, nanos};

/// A probe may hang for at least this long before its slot is given to another.
const MIN_PROBE_TIMEOUT: Nanos = 10 * SECOND;

/// A breaker's state as the metrics and the status page report it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// A breaker that is ramping up counts as closed.
    Closed,
    Open,
    HalfOpen,
}

impl Phase {
    pub(crate) const ALL: [Self; 3] = [Self::Closed, Self::Open, Self::HalfOpen];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Open => "open",
            Self::HalfOpen => "half_open",
        }
    }
}

/// A breaker's state, with what the breaker must remember while it is in that state.
#[derive(Clone, Copy, Default)]
pub(super) enum State {
    /// Every call is admitted.
    #[default]
    Closed,
    /// The breaker has closed again, and admits a growing share of the calls.
    RampingUp { since: Nanos },
    /// Every call is denied.
    Open { since: Nanos },
    /// A few calls are admitted as probes, and their outcomes decide the next state.
    HalfOpen(Probing),
}

impl State {
    pub(super) fn phase(&self) -> Phase {
        match self {
            Self::Closed | Self::RampingUp { .. } => Phase::Closed,
            Self::Open { .. } => Phase::Open,
            Self::HalfOpen(_) => Phase::HalfOpen,
        }
    }
}

/// The probes of a half-open breaker.
#[derive(Clone, Copy)]
pub(super) struct Probing {
    since: Nanos,
    /// The probes that are running or have finished. A cancelled probe frees its slot.
    slots_taken: u32,
    last_admitted_at: Nanos,
    pub(super) results: Tally,
}

impl Probing {
    pub(super) fn new(now: Nanos) -> Self {
        Self { since: now, slots_taken: 0, last_admitted_at: now, results: Tally::default() }
    }

    pub(super) fn has_free_slot(&self, settings: &BreakerSettings) -> bool {
        self.slots_taken < settings.probes
    }

    pub(super) fn take_slot(&mut self, now: Nanos) {
        self.slots_taken += 1;
        self.last_admitted_at = now;
    }

    pub(super) fn free_slot(&mut self) {
        self.slots_taken = self.slots_taken.saturating_sub(1);
    }

    /// Frees the slots of the probes that have not finished, and at least one slot.
    pub(super) fn free_hung_slots(&mut self, settings: &BreakerSettings) {
        self.slots_taken = self.results.calls.min(settings.probes - 1);
    }

    /// Whether enough probes have finished to decide the next state.
    pub(super) fn is_decided(&self, settings: &BreakerSettings) -> bool {
        self.results.calls >= settings.min_calls.min(settings.probes)
    }

    /// When the probes that are still running count as hung.
    pub(super) fn hung_at(&self, settings: &BreakerSettings) -> Nanos {
        let probe_timeout = (2 * nanos(settings.slow_after)).max(MIN_PROBE_TIMEOUT);
        self.last_admitted_at + probe_timeout
    }

    /// When the breaker opens again if the probes have decided nothing.
    pub(super) fn expires_at(&self, settings: &BreakerSettings) -> Nanos {
        settings.half_open_for.map_or(NEVER, |longest| self.since + nanos(longest))
    }
}
