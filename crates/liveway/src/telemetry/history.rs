//! The last minutes of the counters, as rates, for the status page.
//!
//! A task reads the counters at each [`INTERVAL`], so requests pay nothing for it. It starts with the first
//! status page.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use liveway_policy::{Map, Text};
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;

use super::metrics::called_targets;
use crate::clock::{Nanos, SECOND};
use crate::runtime::callee::Target;
use crate::runtime::counters::{Outcome, Traffic, latency_bounds};
use crate::runtime::store::Store;
use crate::runtime::view::View;

pub(crate) const INTERVAL: Duration = Duration::from_secs(2);
/// Five minutes of them.
const MAX_SAMPLES: usize = 150;
/// An instance's rates are those of this many intervals.
pub(crate) const INSTANCE_INTERVALS: usize = 15;
/// The called services that have a history. Those that are called first get one.
const MAX_SERVICES: usize = 100;

/// One governance's history, and whether its task runs.
#[derive(Default)]
pub(crate) struct Recorder {
    is_started: AtomicBool,
    history: Arc<Mutex<History>>,
}

#[derive(Default)]
pub(crate) struct History {
    pub(crate) served: Series,
    pub(crate) services: Map<Text, ServiceHistory>,
    /// When the counters were last read.
    read_at: Option<Nanos>,
}

#[derive(Default)]
pub(crate) struct ServiceHistory {
    pub(crate) calls: Series,
    /// By address, each instance's last readings, the oldest first.
    instances: Map<Text, VecDeque<InstanceReading>>,
}

/// The history of the requests that this process serves, or of its calls to one service.
#[derive(Default)]
pub(crate) struct Series {
    /// The oldest first.
    pub(crate) samples: VecDeque<Sample>,
    last_reading: Reading,
}

/// The requests that ended in one interval. Rates are per second, and latencies in seconds.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) requests: f64,
    pub(crate) errors: f64,
    pub(crate) refusals: f64,
    /// `None` if there was no request.
    pub(crate) median: Option<f64>,
    pub(crate) p99: Option<f64>,
}

/// The totals of a [`Traffic`].
#[derive(Default)]
struct Reading {
    errors: u64,
    refusals: u64,
    by_latency: Vec<u64>,
}

#[derive(Clone, Copy)]
struct InstanceReading {
    at: Nanos,
    attempts: u64,
    failures: u64,
}

/// An instance's attempts and failures per second.
#[derive(Clone, Copy, Default)]
pub(crate) struct InstanceRates {
    pub(crate) attempts: f64,
    pub(crate) failures: f64,
}

impl Recorder {
    /// Starts the task, unless it runs already or this thread has no runtime.
    pub(crate) fn start(&self, store: &Arc<Store>) {
        let Ok(runtime) = Handle::try_current() else { return };
        if !self.is_started.swap(true, Relaxed) {
            self.history.lock().read(&store.view.load());
            runtime.spawn(record(Arc::downgrade(&self.history), Arc::downgrade(store)));
        }
    }

    pub(crate) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock()
    }
}

/// Reads the counters for as long as the governance lives.
async fn record(history: Weak<Mutex<History>>, store: Weak<Store>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let (Some(history), Some(store)) = (history.upgrade(), store.upgrade()) else { return };
        history.lock().read(&store.view.load_full());
    }
}

impl History {
    fn read(&mut self, view: &View) {
        let now = view.settings.clock.now();
        let read_before = self.read_at.replace(now);
        self.served.read(&view.settings.counters.served, now, read_before);

        // While there was room, a service with no history had not been called, and so its counters were zero.
        let had_room = self.services.len() < MAX_SERVICES;
        self.services.retain(|name, _| view.snapshot.target(name).is_some());
        for target in called_targets(view) {
            let name = &target.service.name;
            if let Some(service) = self.services.get_mut(name) {
                service.read(target, now, read_before);
            } else if self.services.len() < MAX_SERVICES {
                self.services.entry(name.clone()).or_default().read(
                    target,
                    now,
                    read_before.filter(|_| had_room),
                );
            }
        }
    }
}

impl ServiceHistory {
    /// For a new history, `read_before` is a time at which the service's counters were zero, if one is known.
    fn read(&mut self, target: &Target, now: Nanos, read_before: Option<Nanos>) {
        let is_new = self.calls.last_reading.by_latency.is_empty();
        self.calls.read(&target.state.traffic, now, read_before);

        // The readings of an instance that has left stay behind in `before`.
        let mut before = std::mem::take(&mut self.instances);
        for (member, state) in target.pool.members.iter().zip(&target.state.instances) {
            let address = member.instance.address();
            let mut readings = before.remove(address).unwrap_or_default();
            if let Some(at) = read_before.filter(|_| is_new) {
                readings.push_back(InstanceReading { at, attempts: 0, failures: 0 });
            }
            if readings.len() > INSTANCE_INTERVALS {
                readings.pop_front();
            }
            let attempts = state.attempts.load(Relaxed);
            readings.push_back(InstanceReading { at: now, attempts, failures: state.failures.load(Relaxed) });
            self.instances.insert(address.into(), readings);
        }
    }

    /// Zero until the instance has been read twice.
    pub(crate) fn rates_of(&self, address: &str) -> InstanceRates {
        let ends = self.instances.get(address).and_then(|readings| readings.front().zip(readings.back()));
        let Some((first, last)) = ends.filter(|(first, last)| first.at < last.at) else {
            return InstanceRates::default();
        };
        let elapsed = seconds(last.at - first.at);
        InstanceRates {
            attempts: last.attempts.saturating_sub(first.attempts) as f64 / elapsed,
            failures: last.failures.saturating_sub(first.failures) as f64 / elapsed,
        }
    }
}

impl Series {
    /// Adds a sample of the time since the counters were `read_before`, if they were.
    fn read(&mut self, traffic: &Traffic, at: Nanos, read_before: Option<Nanos>) {
        let before = std::mem::replace(&mut self.last_reading, Reading::of(traffic));
        let Some(elapsed) = read_before.map(|before| seconds(at - before)) else { return };
        let now = &self.last_reading;

        let counted_before = before.by_latency.into_iter().chain(std::iter::repeat(0));
        let by_latency = Vec::from_iter(
            now.by_latency.iter().zip(counted_before).map(|(now, before)| now.saturating_sub(before)),
        );
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample {
            requests: by_latency.iter().sum::<u64>() as f64 / elapsed,
            errors: now.errors.saturating_sub(before.errors) as f64 / elapsed,
            refusals: now.refusals.saturating_sub(before.refusals) as f64 / elapsed,
            median: quantile(0.5, &by_latency),
            p99: quantile(0.99, &by_latency),
        });
    }
}

impl Reading {
    fn of(traffic: &Traffic) -> Self {
        let count =
            |wanted| traffic.outcomes().find(|&(outcome, _)| outcome == wanted).map_or(0, |(_, count)| count);
        Self {
            errors: count(Outcome::Error),
            refusals: count(Outcome::Refused),
            by_latency: traffic.latency_counts().collect(),
        }
    }
}

/// Estimates the latency that this `share` of some requests stay below, as Prometheus does: the requests of a
/// bucket are taken to be spread evenly, and those above the last bound to be at it.
fn quantile(share: f64, by_latency: &[u64]) -> Option<f64> {
    let total: u64 = by_latency.iter().sum();
    if total == 0 {
        return None;
    }

    let mut left = share * total as f64;
    let mut lower = 0.0;
    for (upper, &count) in latency_bounds().zip(by_latency) {
        if left <= count as f64 {
            return Some(lower + (upper - lower) * left / count as f64);
        }
        left -= count as f64;
        lower = upper;
    }
    Some(lower)
}

fn seconds(time: Nanos) -> f64 {
    time as f64 / SECOND as f64
}
