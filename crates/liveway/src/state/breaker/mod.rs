//! Circuit breakers. Time and randomness are arguments: nothing here reads a clock.

mod set;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use liveway_policy::service::{BreakerSettings, Span};
use parking_lot::Mutex;

pub(crate) use self::set::{BreakerSet, Ejection, HealthVersion};
use self::window::{Tally, Window};
use crate::clock::{NEVER, Nanos, SECOND, nanos};

/// In `Breaker::open_gate`, when calls must ask the state.
const ASK: u64 = u64::MAX;

pub(crate) struct Breaker {
    /// The generation while it is closed and not ramping up, so that most calls take no lock to start.
    open_gate: AtomicU64,
    /// The generation while its window is a full count of successes, which one more would not change.
    spotless: AtomicU64,
    state: Mutex<State>,
    /// Told of each change, if routing steers by this breaker.
    health_version: Option<Arc<HealthVersion>>,
}

#[derive(Default)]
struct State {
    /// Counts the phases. The result of a call that was admitted in another one is discarded.
    generation: u64,
    phase: Phase,
    window: Window,
    /// Its place under the outlier cap, held from opening until closing.
    ejection: Option<Ejection>,
}

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Closed,
    RampingUp {
        since: Nanos,
    },
    Open {
        since: Nanos,
    },
    HalfOpen {
        since: Nanos,
        admitted: u32,
        last_admitted: Nanos,
        results: Tally,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Denial {
    Open,
    /// It has closed, and takes only a share of the calls as yet.
    RampingUp,
}

/// The right to make one call. It must be recorded or cancelled.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    generation: u64,
    pub(crate) probe: bool,
}

/// How a call went, and how long its response took to start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    pub(crate) failed: bool,
    pub(crate) took: Nanos,
}

/// How long a probe may hang before its slot is given to another.
fn probe_timeout(settings: &BreakerSettings) -> Nanos {
    (2 * nanos(settings.slow_after)).max(10 * SECOND)
}

impl Breaker {
    pub(crate) fn new(health_version: Option<Arc<HealthVersion>>) -> Self {
        Self {
            open_gate: AtomicU64::new(0),
            spotless: AtomicU64::new(ASK),
            state: Mutex::default(),
            health_version,
        }
    }

    fn enter(&self, state: &mut State, phase: Phase) {
        (state.generation, state.phase) = (state.generation + 1, phase);
        if matches!(phase, Phase::Closed | Phase::RampingUp { .. }) {
            (state.window, state.ejection) = (Window::default(), None);
        }
        self.open_gate.store(if matches!(phase, Phase::Closed) { state.generation } else { ASK }, Release);
        self.changed();
    }

    fn changed(&self) {
        self.health_version.iter().for_each(|health_version| health_version.bump());
    }

    /// Makes the changes that the passing of time brings.
    fn age(&self, state: &mut State, settings: &BreakerSettings, now: Nanos) {
        match state.phase {
            Phase::RampingUp { since }
                if settings.recovery.is_none_or(|(length, _)| now >= since + nanos(length)) =>
            {
                state.phase = Phase::Closed;
                self.open_gate.store(state.generation, Release);
            }
            Phase::HalfOpen { since, .. }
                if settings.half_open_for.is_some_and(|most| now >= since + nanos(most)) =>
            {
                self.enter(state, Phase::Open { since: since + settings.half_open_for.map_or(0, nanos) });
            }
            Phase::HalfOpen { since, admitted, last_admitted, results }
                if admitted >= settings.probes && now >= last_admitted + probe_timeout(settings) =>
            {
                self.enter(
                    state,
                    Phase::HalfOpen {
                        since,
                        admitted: results.calls.min(settings.probes - 1),
                        last_admitted,
                        results,
                    },
                );
            }
            _ => {}
        }
    }

    /// `draw` gives a number from 0 to 1, and is asked only during a ramp.
    #[inline]
    pub(crate) fn admit(
        &self,
        settings: &BreakerSettings,
        now: Nanos,
        draw: impl FnOnce() -> f64,
    ) -> Result<Ticket, Denial> {
        match self.open_gate.load(Acquire) {
            ASK => self.ask(settings, now, draw()),
            generation => Ok(Ticket { generation, probe: false }),
        }
    }

    fn ask(&self, settings: &BreakerSettings, now: Nanos, draw: f64) -> Result<Ticket, Denial> {
        let state = &mut *self.state.lock();
        self.age(state, settings, now);
        if matches!(state.phase, Phase::Open { since } if now >= since + nanos(settings.open_for)) {
            self.enter(
                state,
                Phase::HalfOpen { since: now, admitted: 0, last_admitted: now, results: Tally::default() },
            );
        }
        match (&mut state.phase, settings.recovery) {
            (Phase::HalfOpen { admitted, last_admitted, .. }, _) if *admitted < settings.probes => {
                (*admitted, *last_admitted) = (*admitted + 1, now);
                self.changed();
                return Ok(Ticket { generation: state.generation, probe: true });
            }
            (Phase::Open { .. } | Phase::HalfOpen { .. }, _) => return Err(Denial::Open),
            (Phase::RampingUp { since }, Some((length, steps))) => {
                let step =
                    (now.saturating_sub(*since) as f64 * f64::from(steps) / nanos(length) as f64).floor();
                if draw >= (step + 1.0) / f64::from(steps) {
                    return Err(Denial::RampingUp);
                }
            }
            (Phase::Closed | Phase::RampingUp { .. }, _) => {}
        }
        Ok(Ticket { generation: state.generation, probe: false })
    }

    /// `eject` is asked before it opens, and gives it a place under the outlier cap or says no.
    #[inline]
    pub(crate) fn record(
        &self,
        ticket: Ticket,
        outcome: Outcome,
        settings: &BreakerSettings,
        now: Nanos,
        eject: impl FnOnce() -> Option<Ejection>,
    ) {
        let slow = outcome.took > nanos(settings.slow_after);
        if outcome.failed
            || slow
            || self.spotless.load(Acquire) != ticket.generation
            || !matches!(settings.window, Span::Calls(_))
        {
            self.count(ticket, outcome.failed, slow, settings, now, eject);
        }
    }

    fn count(
        &self,
        ticket: Ticket,
        failed: bool,
        slow: bool,
        settings: &BreakerSettings,
        now: Nanos,
        eject: impl FnOnce() -> Option<Ejection>,
    ) {
        let state = &mut *self.state.lock();
        if state.generation != ticket.generation {
            return;
        }
        if let Phase::HalfOpen { results, .. } = &mut state.phase {
            results.add(failed, slow);
            if results.calls >= settings.min_calls.min(settings.probes) {
                let closed =
                    if settings.recovery.is_some() { Phase::RampingUp { since: now } } else { Phase::Closed };
                let next = if results.is_bad(settings) { Phase::Open { since: now } } else { closed };
                self.enter(state, next);
            }
            return;
        }
        let total = state.window.add(settings.window, now, failed, slow);
        self.spotless.store(if total.is_spotless(settings.window) { state.generation } else { ASK }, Release);
        if total.calls >= settings.min_calls && total.is_bad(settings) {
            state.ejection = eject();
            if state.ejection.is_some() {
                self.enter(state, Phase::Open { since: now });
            }
        }
    }

    /// For a call that says nothing about the service. A probe's slot is freed.
    #[inline]
    pub(crate) fn cancel(&self, ticket: Ticket) {
        if ticket.probe {
            let state = &mut *self.state.lock();
            if let (Phase::HalfOpen { admitted, .. }, true) =
                (&mut state.phase, state.generation == ticket.generation)
            {
                *admitted = admitted.saturating_sub(1);
                self.changed();
            }
        }
    }

    /// Until when it refuses every call, if it does now.
    pub(crate) fn barred_until(&self, settings: &BreakerSettings, now: Nanos) -> Option<Nanos> {
        if self.open_gate.load(Acquire) != ASK {
            return None;
        }
        let state = &mut *self.state.lock();
        self.age(state, settings, now);
        let until = match state.phase {
            Phase::Open { since } => since + nanos(settings.open_for),
            Phase::HalfOpen { since, admitted, last_admitted, .. } if admitted >= settings.probes => {
                (last_admitted + probe_timeout(settings))
                    .min(settings.half_open_for.map_or(NEVER, |most| since + nanos(most)))
            }
            _ => 0,
        };
        (until > now).then_some(until)
    }

    /// `closed`, `open` or `half_open`.
    pub(crate) fn phase(&self) -> &'static str {
        match self.state.lock().phase {
            Phase::Closed | Phase::RampingUp { .. } => "closed",
            Phase::Open { .. } => "open",
            Phase::HalfOpen { .. } => "half_open",
        }
    }
}
