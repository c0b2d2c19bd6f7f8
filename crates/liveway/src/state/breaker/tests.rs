use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use liveway_policy::service::{BreakerSettings, Level, Span};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Breaker, BreakerSet, Ejection, Outcome};
use crate::clock::{Nanos, SECOND, nanos};

const MILLI: Nanos = SECOND / 1_000;

const SETTINGS: BreakerSettings = BreakerSettings {
    window: Span::Calls(6),
    min_calls: 3,
    failure_percent: 50.0,
    consecutive_failures: None,
    slow_percent: 75.0,
    slow_after: Duration::from_secs(1_000),
    open_for: Duration::from_secs(3),
    probes: 4,
    half_open_for: None,
    recovery: None,
};

const SUCCESS: Outcome = Outcome { failed: false, took: 0 };
const FAILURE: Outcome = Outcome { failed: true, took: 0 };

/// Makes a call that ends at once, and returns whether it was admitted.
fn call(breaker: &Breaker, settings: &BreakerSettings, now: Nanos, outcome: Outcome) -> bool {
    let Ok(ticket) = breaker.admit(settings, now, || 0.0) else { return false };
    breaker.record(ticket, outcome, settings, now, || Ejection::UNCAPPED);
    true
}

/// A breaker that opened at time 0.
fn opened(settings: &BreakerSettings) -> Breaker {
    let breaker = Breaker::new(None);
    for _ in 0..3 {
        assert!(call(&breaker, settings, 0, FAILURE));
    }
    for _ in 0..6 {
        assert!(!call(&breaker, settings, 0, FAILURE));
    }
    breaker
}

/// A breaker with [`SETTINGS`] as its description has it, with a list in place of counters.
#[derive(Default)]
struct Model {
    /// Counts the changes of state.
    generation: u32,
    state: ModelState,
    /// The calls of this generation that still count.
    calls: Vec<FinishedCall>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum ModelState {
    #[default]
    Closed,
    Open {
        since: Nanos,
    },
    HalfOpen {
        /// How many probes are running or have finished.
        probes: u32,
    },
}

struct FinishedCall {
    second: u64,
    failed: bool,
    slow: bool,
}

impl Model {
    fn enter(&mut self, state: ModelState) {
        *self = Self { generation: self.generation + 1, state, calls: Vec::new() };
    }

    /// Returns the generation in which the call is admitted, if it is.
    fn admit(&mut self, now: Nanos) -> Option<u32> {
        if let ModelState::Open { since } = self.state
            && now >= since + 3 * SECOND
        {
            self.enter(ModelState::HalfOpen { probes: 0 });
        }

        match &mut self.state {
            ModelState::Closed => {}
            ModelState::HalfOpen { probes } if *probes < 4 => *probes += 1,
            ModelState::Open { .. } | ModelState::HalfOpen { .. } => return None,
        }
        Some(self.generation)
    }

    fn cancel(&mut self, generation: u32) {
        if generation == self.generation
            && let ModelState::HalfOpen { probes } = &mut self.state
        {
            *probes -= 1;
        }
    }

    fn record(&mut self, generation: u32, span: Span, now: Nanos, failed: bool, slow: bool) {
        if generation != self.generation {
            return;
        }
        self.calls.push(FinishedCall { second: now / SECOND, failed, slow });
        if self.state == ModelState::Closed {
            self.forget_old_calls(span, now);
        }

        let all = self.calls.len();
        if all < 3 {
            return;
        }
        let failed = self.calls.iter().filter(|call| call.failed).count();
        let slow = self.calls.iter().filter(|call| call.slow).count();
        if failed * 2 >= all || slow * 4 >= all * 3 {
            self.enter(ModelState::Open { since: now });
        } else if self.state != ModelState::Closed {
            self.enter(ModelState::Closed);
        }
    }

    fn forget_old_calls(&mut self, span: Span, now: Nanos) {
        match span {
            Span::Calls(size) => {
                let excess = self.calls.len().saturating_sub(size as usize);
                self.calls.drain(..excess);
            }
            Span::Seconds(size) => self.calls.retain(|call| call.second + u64::from(size) > now / SECOND),
        }
    }
}

/// What happens next. `which` picks one of the running calls.
#[derive(Clone, Copy, Debug)]
enum Action {
    Start,
    Cancel { which: usize },
    Finish { which: usize, failed: bool, slow: bool },
}

/// Actions, each with the milliseconds that pass before it.
fn steps() -> impl Strategy<Value = Vec<(u64, Action)>> {
    let cancel = any::<usize>().prop_map(|which| Action::Cancel { which });
    let finish =
        any::<(usize, bool, bool)>().prop_map(|(which, failed, slow)| Action::Finish { which, failed, slow });
    let action = prop_oneof![4 => Just(Action::Start), 1 => cancel, 3 => finish];
    prop::collection::vec((0..900u64, action), 1..400)
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_breaker_follows_its_model(
        window in prop::sample::select(vec![SETTINGS.window, Span::Seconds(4)]),
        steps in steps(),
    ) {
        let settings = BreakerSettings { window, ..SETTINGS };
        let breaker = Breaker::new(None);
        let mut model = Model::default();
        let mut running = Vec::new();
        let mut now = 0;

        for (millis, action) in steps {
            now += millis * MILLI;
            let action = if running.is_empty() { Action::Start } else { action };
            match action {
                Action::Start => {
                    let ticket = breaker.admit(&settings, now, || 0.0).ok();
                    let generation = model.admit(now);
                    prop_assert_eq!(ticket.is_some(), generation.is_some());
                    running.extend(ticket.zip(generation));
                }
                Action::Cancel { which } => {
                    let (ticket, generation) = running.swap_remove(which % running.len());
                    breaker.cancel(ticket);
                    model.cancel(generation);
                }
                Action::Finish { which, failed, slow } => {
                    let (ticket, generation) = running.swap_remove(which % running.len());
                    let took = nanos(settings.slow_after) + u64::from(slow);
                    breaker.record(ticket, Outcome { failed, took }, &settings, now, || Ejection::UNCAPPED);
                    model.record(generation, window, now, failed, slow);
                }
            }
        }
    }
}

#[test]
fn an_undecided_half_open_breaker_opens_again() {
    let settings = BreakerSettings { half_open_for: Some(Duration::from_secs(2)), ..SETTINGS };
    let breaker = opened(&settings);

    let admitted = [3, 5, 7, 8].map(|second| call(&breaker, &settings, second * SECOND, SUCCESS));
    assert_eq!(admitted, [true, false, false, true]);
}

#[test]
fn a_ramp_admits_a_growing_share() {
    let settings = BreakerSettings { recovery: Some((Duration::from_secs(8), 4)), ..SETTINGS };
    let breaker = opened(&settings);
    for _ in 0..3 {
        assert!(call(&breaker, &settings, 3 * SECOND, SUCCESS));
    }

    let percent_admitted = |second: u64| {
        let mut admitted = 0;
        for percent in 0..100 {
            if breaker.admit(&settings, second * SECOND, || f64::from(percent) / 100.0).is_ok() {
                admitted += 1;
            }
        }
        admitted
    };
    assert_eq!([3, 4, 5, 7, 9, 11].map(percent_admitted), [25, 25, 50, 75, 100, 100]);
}

#[test]
fn racing_threads_get_only_the_probes_and_the_places_that_there_are() {
    const CAP: u32 = 7;

    for _ in 0..50 {
        let breaker = opened(&SETTINGS);
        let set = BreakerSet::new("breaker".into(), Level::Instance);
        let probes = AtomicU32::new(0);

        // Each thread returns its ejections, since dropping one would free its place.
        let race = || {
            for _ in 0..25 {
                if breaker.admit(&SETTINGS, 3 * SECOND, || 0.0).is_ok() {
                    probes.fetch_add(1, Ordering::Relaxed);
                }
            }
            let mut ejections = Vec::new();
            for _ in 0..25 {
                ejections.extend(set.eject(CAP));
            }
            ejections
        };
        let ejections: Vec<_> = std::thread::scope(|scope| {
            let threads = [(); 4].map(|()| scope.spawn(race));
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });

        assert_eq!(probes.into_inner(), SETTINGS.probes);
        assert_eq!(ejections.len(), CAP as usize);
    }
}
