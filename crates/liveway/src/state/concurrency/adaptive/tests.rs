//! The controller before a simulated service: some workers, with a queue in front of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::Sample;
use super::controller::Controller;
use crate::clock::{NEVER, Nanos, SECOND};

const MILLI: Nanos = SECOND / 1_000;
const CEILING: u32 = 1_000;

/// Draws how long a request keeps a worker busy, as a multiple of the mean.
type Spread = fn(&mut Rng) -> f64;

const CONSTANT: Spread = |_| 1.0;
const EXPONENTIAL: Spread = |random| -(1.0 - random.f64()).ln();
/// One request in ten takes twenty times as long as the others.
const MIXED: Spread = |random| if random.u8(..10) == 0 { 20.0 / 2.9 } else { 1.0 / 2.9 };

struct Simulation {
    controller: Controller,
    random: Rng,
    now: Nanos,
    /// When each worker is next free.
    workers: BinaryHeap<Reverse<Nanos>>,
    /// The end, start and concurrency of each request that runs, and whether it times out.
    running: BinaryHeap<Reverse<(Nanos, Nanos, u32, bool)>>,
    /// When each request that waits for a permit gives up.
    waiting: Vec<Nanos>,
    work: Nanos,
    spread: Spread,
    timeout: Nanos,
    /// The share of requests that need no worker, and fail after half a second.
    broken_share: f64,
}

#[derive(Debug, Default)]
struct Results {
    latencies: Vec<Nanos>,
    refused: u32,
}

impl Results {
    fn p99(&mut self) -> Nanos {
        self.latencies.sort();
        self.latencies[self.latencies.len() * 99 / 100]
    }
}

impl Simulation {
    fn new(workers: usize, work: Nanos, spread: Spread) -> Self {
        Self {
            controller: Controller::new(CEILING, 0),
            random: Rng::with_seed(5),
            now: 0,
            workers: vec![Reverse(0); workers].into(),
            running: BinaryHeap::new(),
            waiting: Vec::new(),
            work,
            spread,
            timeout: NEVER,
            broken_share: 0.0,
        }
    }

    /// Requests a second.
    fn capacity(&self) -> f64 {
        self.workers.len() as f64 * SECOND as f64 / self.work as f64
    }

    /// Offers this multiple of the capacity, at random times.
    fn offer(&mut self, load: f64, seconds: u64) -> Results {
        let mut results = Results::default();
        let end = self.now + seconds * SECOND;
        while self.now < end {
            let gap = EXPONENTIAL(&mut self.random) * SECOND as f64 / (load * self.capacity());
            self.run_until(self.now + gap as Nanos, &mut results);

            if self.has_room() {
                self.start();
                continue;
            }
            match self.controller.note_full(self.now) {
                _ if self.has_room() => self.start(),
                0 => results.refused += 1,
                patience => self.waiting.push(self.now + patience),
            }
        }
        results
    }

    fn has_room(&self) -> bool {
        self.running.len() < self.controller.limit() as usize
    }

    fn start(&mut self) {
        let concurrency = self.running.len() as u32 + 1;
        if self.broken_share > 0.0 && self.random.f64() < self.broken_share {
            return self.running.push(Reverse((self.now + SECOND / 2, self.now, concurrency, true)));
        }

        let Reverse(free_at) = self.workers.pop().unwrap();
        let done_at = free_at.max(self.now) + ((self.spread)(&mut self.random) * self.work as f64) as Nanos;
        let ends_at = done_at.min(self.now.saturating_add(self.timeout));
        self.workers.push(Reverse(ends_at.max(free_at)));
        self.running.push(Reverse((ends_at, self.now, concurrency, ends_at < done_at)));
    }

    fn run_until(&mut self, time: Nanos, results: &mut Results) {
        while let Some(&Reverse((ends_at, started_at, concurrency, has_failed))) = self.running.peek()
            && ends_at <= time
        {
            self.running.pop();
            self.now = ends_at;
            let sample = Sample { started_at, took: ends_at - started_at, concurrency, has_failed };
            self.controller.record(sample, self.running.len() as u32, self.now);
            if !has_failed {
                results.latencies.push(sample.took);
            }

            while self.has_room() && !self.waiting.is_empty() {
                if self.waiting.remove(0) < self.now { results.refused += 1 } else { self.start() }
            }
        }
        self.now = time;
    }

    /// Asserts that an overload keeps 90% of the capacity, with a p99 under three times the `unloaded` one. Under a
    /// mild one 70% will do, since the gaps between requests then leave a worker idle.
    #[track_caller]
    fn assert_withstands(&mut self, load: f64, seconds: u64, unloaded: Nanos) {
        let mut results = self.offer(load, seconds);
        let goodput = results.latencies.len() as f64 / seconds as f64 / self.capacity();
        let slowdown = results.p99() as f64 / unloaded as f64;
        let service = format!("{} workers of {} ms", self.workers.len(), self.work / MILLI);
        let least_goodput = if load < 2.0 { 0.7 } else { 0.9 };
        assert!(
            goodput >= least_goodput && slowdown < 3.0,
            "{service} at {load}: goodput {goodput}, p99 {slowdown}"
        );
    }
}

fn services() -> impl Iterator<Item = Simulation> {
    let sizes = [(1, 5 * MILLI), (4, 20 * MILLI), (8, 10 * MILLI), (64, 50 * MILLI)];
    let spreads = [CONSTANT, EXPONENTIAL, MIXED];
    sizes
        .into_iter()
        .flat_map(move |(workers, work)| spreads.map(|spread| Simulation::new(workers, work, spread)))
}

#[test]
fn half_of_the_capacity_is_never_refused() {
    for mut service in services() {
        assert_eq!(service.offer(0.5, 120).refused, 0, "{} workers", service.workers.len());
    }
}

#[test]
fn the_limit_settles_under_a_long_overload_and_opens_after_it() {
    for load in [1.3, 3.0] {
        // One worker whose requests differ has a queue at any load, so it cannot meet these marks.
        let one_worker = Simulation::new(1, 5 * MILLI, CONSTANT);
        for mut service in services().filter(|service| service.workers.len() > 1).chain([one_worker]) {
            let unloaded = service.offer(0.1, 30).p99();
            service.offer(load, 15);
            service.assert_withstands(load, 60, unloaded);

            service.offer(0.5, 40);
            assert_eq!(service.offer(0.5, 30).refused, 0, "{} workers", service.workers.len());
        }
    }
}

#[test]
fn a_process_that_starts_under_overload_finds_its_baseline() {
    let mut service = Simulation::new(8, 10 * MILLI, CONSTANT);
    service.offer(3.0, 3);
    service.assert_withstands(3.0, 20, 10 * MILLI);
}

#[test]
fn a_lasting_change_of_latency_is_followed_under_overload() {
    let mut service = Simulation::new(8, 10 * MILLI, CONSTANT);
    for work in [10, 50, 5] {
        service.work = work * MILLI;
        service.offer(3.0, 12);
        service.assert_withstands(3.0, 20, work * MILLI);
    }
}

#[test]
fn a_service_that_becomes_slower_and_has_room_refuses_nobody() {
    // The first requests are as cheap as health checks.
    let mut service = Simulation::new(200, MILLI, CONSTANT);
    service.offer(0.001, 5);
    for (work, load) in [(20, 0.1), (100, 0.5)] {
        service.work = work * MILLI;
        assert_eq!(service.offer(load, 20).refused, 0);
        assert_eq!(service.controller.limit(), CEILING);
    }
}

#[test]
fn the_queue_that_a_pause_leaves_is_served() {
    let mut service = Simulation::new(8, 10 * MILLI, CONSTANT);
    for pause in [50, 200, 600] {
        assert_eq!(service.offer(0.5, 5).refused, 0);
        service.workers = vec![Reverse(service.now + pause * MILLI); 8].into();
    }
    assert_eq!(service.offer(0.5, 5).refused, 0);
}

#[test]
fn timeouts_shrink_the_limit_although_they_all_take_as_long() {
    let mut service = Simulation::new(8, 10 * MILLI, CONSTANT);
    service.timeout = 200 * MILLI;
    service.offer(0.5, 5);

    service.work = 10 * SECOND;
    service.offer(500.0, 10);
    assert!(service.controller.limit() <= 2, "{}", service.controller.limit());

    service.work = 10 * MILLI;
    service.offer(3.0, 5);
    service.assert_withstands(3.0, 10, 10 * MILLI);
}

#[test]
fn a_broken_service_behind_a_gateway_does_not_shut_out_the_others() {
    let mut gateway = Simulation::new(30, 50 * MILLI, CONSTANT);
    gateway.offer(0.1, 10);

    gateway.broken_share = 0.67;
    assert_eq!(gateway.offer(0.1, 60).refused, 0);
    gateway.broken_share = 0.0;
    assert_eq!(gateway.offer(0.1, 20).refused, 0);
}

#[test]
fn requests_that_never_end_do_not_keep_the_limit_low() {
    let mut service = Simulation::new(8, 10 * MILLI, CONSTANT);
    service.offer(3.0, 5);
    assert!(service.controller.limit() < 20);

    service.controller.note_full(service.now + 10 * SECOND);
    assert_eq!(service.controller.limit(), CEILING);
}
