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

/// One governance's history, and whether its task runs.
#[derive(Default)]
pub(crate) struct Recorder {
    is_started: AtomicBool,
    history: Arc<Mutex<History>>,
}

#[derive(Default)]
pub(crate) struct History {
    pub(crate) served: Series,
    /// Every service of the policy that has been called.
    pub(crate) services: Map<Text, ServiceHistory>,
    /// When the counters were last read.
    read_at: Option<Nanos>,
}

#[derive(Default)]
pub(crate) struct ServiceHistory {
    pub(crate) calls: Series,
    /// By address, each instance's last totals, the oldest first.
    instances: Map<Text, VecDeque<InstanceTotals>>,
}

/// The history of the requests that this process serves, or of its calls to one service.
#[derive(Default)]
pub(crate) struct Series {
    /// The oldest first.
    pub(crate) samples: VecDeque<Sample>,
    last_totals: Totals,
}

/// The requests that ended in one interval. Rates are per second, and latencies in seconds.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) requests: f32,
    pub(crate) errors: f32,
    pub(crate) refusals: f32,
    pub(crate) cancellations: f32,
    /// `None` if there was no request.
    pub(crate) median: Option<f32>,
    pub(crate) p99: Option<f32>,
}

/// The totals of a [`Traffic`]. By default, they are those from before its first request.
#[derive(Default)]
struct Totals {
    errors: u64,
    refusals: u64,
    cancellations: u64,
    by_latency: Vec<u64>,
}

#[derive(Clone, Copy)]
struct InstanceTotals {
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
        let last_read_at = self.read_at.replace(now);
        let elapsed = last_read_at.map(|at| seconds(now - at));
        self.served.read(&view.settings.counters.served, elapsed);

        self.services.retain(|name, _| view.snapshot.target(name).is_some());
        for target in called_targets(view) {
            let service = self.services.entry(target.service.name.clone());
            let service = service.or_insert_with(|| ServiceHistory::new(target, last_read_at));
            service.calls.read(&target.state.traffic, elapsed);
            service.read_instances(target, now);
        }
    }
}

impl ServiceHistory {
    /// The history of a service that had not been called yet at `last_read_at`.
    fn new(target: &Target, last_read_at: Option<Nanos>) -> Self {
        let zero = last_read_at.map(|at| InstanceTotals { at, attempts: 0, failures: 0 });
        let addresses = target.pool.members.iter().map(|member| member.instance.address().into());
        Self {
            calls: Series::default(),
            instances: addresses.map(|address| (address, VecDeque::from_iter(zero))).collect(),
        }
    }

    fn read_instances(&mut self, target: &Target, now: Nanos) {
        // The totals of an instance that has left stay behind in `before`.
        let mut before = std::mem::take(&mut self.instances);
        for (member, state) in target.pool.members.iter().zip(target.state.instances.iter()) {
            let address = member.instance.address();
            let mut totals = before.remove(address).unwrap_or_default();
            if totals.len() > INSTANCE_INTERVALS {
                totals.pop_front();
            }
            let attempts = state.attempts.load(Relaxed);
            totals.push_back(InstanceTotals { at: now, attempts, failures: state.failures.load(Relaxed) });
            self.instances.insert(address.into(), totals);
        }
    }

    /// Zero until the instance has been read twice.
    pub(crate) fn rates_of(&self, address: &str) -> InstanceRates {
        let ends = self.instances.get(address).and_then(|totals| totals.front().zip(totals.back()));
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
    /// Adds a sample of the `elapsed` seconds since the last reading, if there was one.
    fn read(&mut self, traffic: &Traffic, elapsed: Option<f64>) {
        let old = std::mem::replace(&mut self.last_totals, Totals::of(traffic));
        let new = &self.last_totals;
        let Some(elapsed) = elapsed else { return };

        let old_by_latency = old.by_latency.into_iter().chain(std::iter::repeat(0));
        let by_latency = Vec::from_iter(
            new.by_latency.iter().zip(old_by_latency).map(|(new, old)| new.saturating_sub(old)),
        );
        let rate = |count: u64| (count as f64 / elapsed) as f32;
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample {
            requests: rate(by_latency.iter().sum()),
            errors: rate(new.errors.saturating_sub(old.errors)),
            refusals: rate(new.refusals.saturating_sub(old.refusals)),
            cancellations: rate(new.cancellations.saturating_sub(old.cancellations)),
            median: quantile(0.5, &by_latency),
            p99: quantile(0.99, &by_latency),
        });
    }
}

impl Totals {
    fn of(traffic: &Traffic) -> Self {
        let count =
            |wanted| traffic.outcomes().find(|&(outcome, _)| outcome == wanted).map_or(0, |(_, count)| count);
        Self {
            errors: count(Outcome::Error),
            refusals: count(Outcome::Refused),
            cancellations: count(Outcome::Cancelled),
            by_latency: traffic.latency_counts().collect(),
        }
    }
}

/// Estimates the latency that this `share` of some requests stay below, as Prometheus does: the requests of a
/// bucket are taken to be spread evenly, and those above the last bound to be at it.
fn quantile(share: f64, by_latency: &[u64]) -> Option<f32> {
    let total: u64 = by_latency.iter().sum();
    if total == 0 {
        return None;
    }

    let mut left = share * total as f64;
    let mut lower = 0.0;
    for (upper, &count) in latency_bounds().zip(by_latency) {
        if left <= count as f64 {
            return Some((lower + (upper - lower) * left / count as f64) as f32);
        }
        left -= count as f64;
        lower = upper;
    }
    Some(lower as f32)
}

fn seconds(time: Nanos) -> f64 {
    time as f64 / SECOND as f64
}
