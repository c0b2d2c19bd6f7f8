//! One breaker: which calls it admits, and how their outcomes move it from state to state.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use liveway_policy::service::{BreakerSettings, Span};
use parking_lot::Mutex;

use super::ejection::Ejection;
use super::health::HealthVersion;
use super::state::{Phase, Probing, State};
use super::window::{Tally, Window};
use crate::clock::{Nanos, nanos};

/// Stands in place of a generation when a shortcut does not apply, and the lock must be taken.
const NO_SHORTCUT: u64 = u64::MAX;

/// A circuit breaker. Its settings come with each call, so it keeps its state when a policy is edited.
pub(crate) struct Breaker {
    /// The generation while the state is [`State::Closed`]. Most calls are then admitted without the lock.
    closed_generation: AtomicU64,
    /// The generation while the window is a full count of successes. One more success would change nothing,
    /// so it is recorded without the lock.
    spotless_generation: AtomicU64,
    inner: Mutex<Inner>,
    /// Bumped at each change, if routing steers by this breaker.
    health_version: Option<Arc<HealthVersion>>,
}

/// The part of a breaker that is behind its lock.
#[derive(Default)]
struct Inner {
    /// Counts the changes of state. The outcome of a call from an earlier generation is discarded.
    generation: u64,
    state: State,
    window: Window,
    /// The failures since the last success, in this generation.
    consecutive_failures: u32,
    /// The breaker's place under the outlier cap, held from when it opens until it closes.
    ejection: Option<Ejection>,
}

/// Why a breaker did not admit a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Denial {
    /// The breaker is open, or half open with no free slot for a probe.
    Open,
    /// The breaker has closed, but admits only a share of the calls as yet.
    RampingUp,
}

/// The right to make one call. It must be given to [`Breaker::record`] or [`Breaker::cancel`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    generation: u64,
    /// Whether the call holds one of a half-open breaker's slots.
    pub(crate) is_probe: bool,
}

/// How a call went.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    pub(crate) failed: bool,
    /// How long the response took to start.
    pub(crate) took: Nanos,
}

impl Breaker {
    /// A closed breaker.
    pub(crate) fn new(health_version: Option<Arc<HealthVersion>>) -> Self {
        Self {
            closed_generation: AtomicU64::new(0),
            spotless_generation: AtomicU64::new(NO_SHORTCUT),
            inner: Mutex::default(),
            health_version,
        }
    }

    /// Decides whether a call may be made.
    ///
    /// `draw` gives a number from 0 to 1, which picks the calls that a ramp admits. A closed breaker does
    /// not call it.
    #[inline]
    pub(crate) fn admit(
        &self,
        settings: &BreakerSettings,
        now: Nanos,
        draw: impl FnOnce() -> f64,
    ) -> Result<Ticket, Denial> {
        match self.closed_generation.load(Acquire) {
            NO_SHORTCUT => self.admit_with_lock(settings, now, draw()),
            generation => Ok(Ticket { generation, is_probe: false }),
        }
    }

    fn admit_with_lock(&self, settings: &BreakerSettings, now: Nanos, draw: f64) -> Result<Ticket, Denial> {
        let inner = &mut *self.inner.lock();
        self.advance(inner, settings, now);
        if let State::Open { since } = inner.state
            && now >= since + nanos(settings.open_for)
        {
            self.enter(inner, State::HalfOpen(Probing::new(now)));
        }

        let generation = inner.generation;
        match &mut inner.state {
            State::HalfOpen(probing) if probing.has_free_slot(settings) => {
                probing.take_slot(now);
                self.announce_change();
                Ok(Ticket { generation, is_probe: true })
            }
            State::Open { .. } | State::HalfOpen(_) => Err(Denial::Open),
            State::RampingUp { since } if ramp_denies(settings, now.saturating_sub(*since), draw) => {
                Err(Denial::RampingUp)
            }
            State::Closed | State::RampingUp { .. } => Ok(Ticket { generation, is_probe: false }),
        }
    }

    /// Counts the outcome of a call.
    ///
    /// A closed breaker calls `eject` before it opens, for a place under the outlier cap. It stays closed if
    /// it gets none.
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
        let changes_nothing = !outcome.failed
            && !slow
            && self.spotless_generation.load(Acquire) == ticket.generation
            && matches!(settings.window, Span::Calls(_));
        if !changes_nothing {
            self.record_with_lock(ticket, Tally::of_call(outcome.failed, slow), settings, now, eject);
        }
    }

    fn record_with_lock(
        &self,
        ticket: Ticket,
        call: Tally,
        settings: &BreakerSettings,
        now: Nanos,
        eject: impl FnOnce() -> Option<Ejection>,
    ) {
        let inner = &mut *self.inner.lock();
        if inner.generation != ticket.generation {
            return;
        }

        inner.consecutive_failures =
            if call.failed > 0 { inner.consecutive_failures.saturating_add(1) } else { 0 };
        let keeps_failing =
            settings.consecutive_failures.is_some_and(|most| inner.consecutive_failures >= most);

        if let State::HalfOpen(probing) = &mut inner.state {
            probing.results.add(call);
            if keeps_failing {
                self.enter(inner, State::Open { since: now });
            } else if probing.is_decided(settings) {
                let next = state_after_probes(probing.results, settings, now);
                self.enter(inner, next);
            }
            return;
        }

        let total = inner.window.add(settings.window, now, call);
        let shortcut = if total.is_spotless(settings.window) { inner.generation } else { NO_SHORTCUT };
        self.spotless_generation.store(shortcut, Release);

        let has_bad_window = total.calls >= settings.min_calls && total.reaches_threshold(settings);
        if keeps_failing || has_bad_window {
            inner.ejection = eject();
            if inner.ejection.is_some() {
                self.enter(inner, State::Open { since: now });
            }
        }
    }

    /// Ends a call that says nothing about the service. If the call was a probe, its slot is freed.
    #[inline]
    pub(crate) fn cancel(&self, ticket: Ticket) {
        if !ticket.is_probe {
            return;
        }

        let inner = &mut *self.inner.lock();
        if inner.generation == ticket.generation
            && let State::HalfOpen(probing) = &mut inner.state
        {
            probing.free_slot();
            self.announce_change();
        }
    }

    /// If the breaker denies every call now, the time until which it will.
    pub(crate) fn barred_until(&self, settings: &BreakerSettings, now: Nanos) -> Option<Nanos> {
        if self.closed_generation.load(Acquire) != NO_SHORTCUT {
            return None;
        }

        let inner = &mut *self.inner.lock();
        self.advance(inner, settings, now);
        let until = match inner.state {
            State::Open { since } => since + nanos(settings.open_for),
            State::HalfOpen(probing) if !probing.has_free_slot(settings) => {
                probing.hung_at(settings).min(probing.expires_at(settings))
            }
            State::Closed | State::RampingUp { .. } | State::HalfOpen(_) => return None,
        };
        (until > now).then_some(until)
    }

    pub(crate) fn phase(&self) -> Phase {
        self.inner.lock().state.phase()
    }

    /// Makes the changes that the passing of time brings. Going from open to half open is not among them,
    /// because that waits for a call.
    fn advance(&self, inner: &mut Inner, settings: &BreakerSettings, now: Nanos) {
        match inner.state {
            State::RampingUp { since } => {
                let has_ended = settings.recovery.is_none_or(|(length, _)| now >= since + nanos(length));
                if has_ended {
                    // The generation and the window stay, so the calls made during the ramp still count.
                    inner.state = State::Closed;
                    self.closed_generation.store(inner.generation, Release);
                }
            }
            State::HalfOpen(mut probing) => {
                let expires_at = probing.expires_at(settings);
                if now >= expires_at {
                    self.enter(inner, State::Open { since: expires_at });
                } else if !probing.has_free_slot(settings) && now >= probing.hung_at(settings) {
                    probing.free_hung_slots(settings);
                    self.enter(inner, State::HalfOpen(probing));
                }
            }
            State::Closed | State::Open { .. } => {}
        }
    }

    /// Starts a new generation in `state`.
    fn enter(&self, inner: &mut Inner, state: State) {
        inner.generation += 1;
        inner.state = state;
        inner.consecutive_failures = 0;
        if state.phase() == Phase::Closed {
            inner.window = Window::default();
            inner.ejection = None;
        }

        let shortcut = if matches!(state, State::Closed) { inner.generation } else { NO_SHORTCUT };
        self.closed_generation.store(shortcut, Release);
        self.announce_change();
    }

    fn announce_change(&self) {
        if let Some(health_version) = &self.health_version {
            health_version.bump();
        }
    }
}

/// Whether a call with this draw is outside the share that the ramp admits after `elapsed`. The share grows
/// in equal steps, and the first step starts at once.
fn ramp_denies(settings: &BreakerSettings, elapsed: Nanos, draw: f64) -> bool {
    let Some((length, steps)) = settings.recovery else { return false };
    let steps = f64::from(steps);
    let finished_steps = (elapsed as f64 * steps / nanos(length) as f64).floor();
    draw >= (finished_steps + 1.0) / steps
}

fn state_after_probes(results: Tally, settings: &BreakerSettings, now: Nanos) -> State {
    if results.reaches_threshold(settings) {
        State::Open { since: now }
    } else if settings.recovery.is_some() {
        State::RampingUp { since: now }
    } else {
        State::Closed
    }
}
