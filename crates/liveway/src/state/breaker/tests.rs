use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use liveway_policy::service::{Level, Span};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const SETTINGS: BreakerSettings = BreakerSettings {
    window: Span::Calls(6),
    min_calls: 3,
    failure_percent: 50.0,
    slow_percent: 75.0,
    slow_after: Duration::from_secs(1_000),
    open_for: Duration::from_secs(3),
    probes: 4,
    half_open_for: None,
    recovery: None,
};

fn call(breaker: &Breaker, settings: &BreakerSettings, now: Nanos, failed: bool) -> bool {
    let ticket = breaker.admit(settings, now, || 0.0);
    ticket
        .map(|ticket| {
            breaker.record(ticket, Outcome { failed, took: 0 }, settings, now, || Ejection::UNCAPPED)
        })
        .is_ok()
}

fn opened(settings: &BreakerSettings) -> Breaker {
    let breaker = Breaker::new(None);
    assert_eq!((0..9).filter(|_| call(&breaker, settings, 0, true)).count(), 3);
    breaker
}

/// A breaker as its description has it, with lists in place of counters.
#[derive(Default)]
struct Model {
    /// Counts the changes of state.
    round: u32,
    opened_at: Option<Nanos>,
    /// How many probes are out or done, while it is half open.
    probes: Option<u32>,
    /// The second of each result of this round, and whether it failed and was slow.
    results: Vec<(u64, bool, bool)>,
}

impl Model {
    fn enter(&mut self, opened_at: Option<Nanos>, probes: Option<u32>) {
        *self = Self { round: self.round + 1, opened_at, probes, results: Vec::new() };
    }

    fn admit(&mut self, now: Nanos) -> Option<u32> {
        if self.opened_at.is_some_and(|at| now >= at + 3 * SECOND) {
            self.enter(None, Some(0));
        }
        let admitted = self.opened_at.is_none() && self.probes.is_none_or(|probes| probes < 4);
        self.probes = self.probes.map(|probes| probes + u32::from(admitted));
        admitted.then_some(self.round)
    }

    fn record(&mut self, span: Span, now: Nanos, failed: bool, slow: bool) {
        self.results.push((now / SECOND, failed, slow));
        match span {
            _ if self.probes.is_some() => {}
            Span::Calls(size) => drop(self.results.drain(..self.results.len().saturating_sub(size as usize))),
            Span::Seconds(size) => self.results.retain(|result| result.0 + u64::from(size) > now / SECOND),
        }
        let (all, failed, slow) = (
            self.results.len(),
            self.results.iter().filter(|result| result.1).count(),
            self.results.iter().filter(|result| result.2).count(),
        );
        if all >= 3 && (failed * 2 >= all || slow * 4 >= all * 3) {
            self.enter(Some(now), None);
        } else if all >= 3 && self.probes.is_some() {
            self.enter(None, None);
        }
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_breaker_follows_its_model(by_time: bool, steps in prop::collection::vec((0..8u8, 0..900u64, any::<(usize, bool, bool)>()), 1..400)) {
        let settings = BreakerSettings { window: if by_time { Span::Seconds(4) } else { SETTINGS.window }, ..SETTINGS };
        let (breaker, mut model, mut running, mut now) = (Breaker::new(None), Model::default(), Vec::new(), 0);
        for (action, millis, (which, failed, slow)) in steps {
            now += millis * 1_000_000;
            if action < 4 || running.is_empty() {
                let (ticket, round) = (breaker.admit(&settings, now, || 0.0).ok(), model.admit(now));
                prop_assert_eq!(ticket.is_some(), round.is_some());
                running.extend(ticket.zip(round));
                continue;
            }
            let (ticket, round) = running.swap_remove(which % running.len());
            if action == 4 {
                breaker.cancel(ticket);
                model.probes = model.probes.map(|probes| probes - u32::from(round == model.round));
            } else {
                breaker.record(ticket, Outcome { failed, took: 1_000 * SECOND + u64::from(slow) }, &settings, now, || Ejection::UNCAPPED);
                (round == model.round).then(|| model.record(settings.window, now, failed, slow));
            }
        }
    }
}

#[test]
fn an_undecided_half_open_breaker_opens_again() {
    let settings = BreakerSettings { half_open_for: Some(Duration::from_secs(2)), ..SETTINGS };
    let breaker = opened(&settings);
    assert_eq!(
        [3, 5, 7, 8].map(|second| call(&breaker, &settings, second * SECOND, false)),
        [true, false, false, true]
    );
}

#[test]
fn a_ramp_admits_a_growing_share() {
    let settings = BreakerSettings { recovery: Some((Duration::from_secs(8), 4)), ..SETTINGS };
    let breaker = opened(&settings);
    assert!((0..3).all(|_| call(&breaker, &settings, 3 * SECOND, false)));
    let percent = |second: u64| {
        (0..100)
            .filter(|&draw| breaker.admit(&settings, second * SECOND, || f64::from(draw) / 100.0).is_ok())
            .count()
    };
    assert_eq!([3, 4, 5, 7, 9, 11].map(percent), [25, 25, 50, 75, 100, 100]);
}

#[test]
fn racing_threads_get_only_the_probes_and_the_places_that_there_are() {
    for _ in 0..50 {
        let (breaker, family, probes) =
            (opened(&SETTINGS), BreakerSet::new("breaker".into(), Level::Instance), AtomicU32::new(0));
        let race = || {
            probes.fetch_add(
                (0..25).filter(|_| breaker.admit(&SETTINGS, 3 * SECOND, || 0.0).is_ok()).count() as u32,
                Ordering::Relaxed,
            );
            (0..25).filter_map(|_| family.eject(7)).collect::<Vec<_>>()
        };
        let places = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(race)).map(|thread| thread.join().unwrap())
        });
        assert_eq!((probes.into_inner(), places.iter().map(Vec::len).sum()), (4, 7));
    }
}
