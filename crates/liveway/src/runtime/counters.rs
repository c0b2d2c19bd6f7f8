//! What the metrics count, in atomics. `telemetry` reads them out.
//!
//! Labels come from the policy, never from a request.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::Reason;

use crate::clock::{Clock, Nanos};

/// The upper bounds of the latency buckets, in microseconds. One more bucket has none.
pub(crate) const BOUNDS: [u64; 13] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    10_000_000,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Ok,
    /// A 5xx status, a gRPC status other than 0, or no answer.
    Error,
    Refused,
    Cancelled,
}

const OUTCOMES: [&str; 4] = ["ok", "error", "refused", "cancelled"];

/// What is counted for the whole process.
pub(crate) struct Counters {
    pub(crate) served: Arc<Traffic>,
    pub(crate) failed_reloads: AtomicU64,
    pub(crate) redis_fallbacks: AtomicU64,
}

impl Counters {
    pub(crate) fn new(name: &str, clock: Clock) -> Self {
        Self {
            served: Traffic::new(name, "server", name, clock),
            failed_reloads: 0.into(),
            redis_fallbacks: 0.into(),
        }
    }
}

/// The requests that this process serves, or its calls to one service.
pub(crate) struct Traffic {
    /// By outcome, then by latency bucket.
    pub(crate) counts: [[AtomicU64; BOUNDS.len() + 1]; OUTCOMES.len()],
    clock: Clock,
    pub(crate) micros: AtomicU64,
    pub(crate) refusals: [AtomicU64; Reason::ALL.len()],
    pub(crate) retries: AtomicU64,
    pub(crate) cross_unit: AtomicU64,
    pub(crate) lane_fallbacks: AtomicU64,
    #[cfg(feature = "opentelemetry")]
    latency: super::latency::Latency,
}

/// Counts one request, as cancelled if it is dropped.
pub(crate) struct Timer {
    /// Taken once it has been counted.
    traffic: Option<Arc<Traffic>>,
    started: Nanos,
}

impl Traffic {
    pub(crate) fn new(process: &str, side: &'static str, service: &str, clock: Clock) -> Arc<Self> {
        let _ = (process, side, service);
        Arc::new(Self {
            counts: Default::default(),
            clock,
            micros: 0.into(),
            refusals: std::array::from_fn(|_| 0.into()),
            retries: 0.into(),
            cross_unit: 0.into(),
            lane_fallbacks: 0.into(),
            #[cfg(feature = "opentelemetry")]
            latency: super::latency::Latency::new(process, side, service),
        })
    }

    #[inline]
    pub(crate) fn start(self: &Arc<Self>, now: Nanos) -> Timer {
        Timer { traffic: Some(self.clone()), started: now }
    }

    pub(crate) fn refused(&self, reason: Reason) {
        self.refusals[reason as usize].fetch_add(1, Relaxed);
    }

    /// The count of each outcome.
    pub(crate) fn outcomes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        OUTCOMES
            .into_iter()
            .zip(self.counts.iter().map(|buckets| buckets.iter().map(|count| count.load(Relaxed)).sum()))
    }
}

impl Timer {
    #[inline]
    pub(crate) fn stop(mut self, outcome: Outcome) {
        self.count(outcome, None);
    }

    #[inline]
    pub(crate) fn stop_at(mut self, outcome: Outcome, now: Nanos) {
        self.count(outcome, Some(now));
    }

    #[inline]
    fn count(&mut self, outcome: Outcome, now: Option<Nanos>) {
        let Some(traffic) = self.traffic.take() else { return };
        let took = now.unwrap_or_else(|| traffic.clock.now()).saturating_sub(self.started);
        let bucket = BOUNDS.iter().position(|&bound| took <= bound * 1_000).unwrap_or(BOUNDS.len());
        traffic.counts[outcome as usize][bucket].fetch_add(1, Relaxed);
        traffic.micros.fetch_add((took + 500) / 1_000, Relaxed);
        #[cfg(feature = "opentelemetry")]
        traffic.latency.record(took);
    }
}

impl Drop for Timer {
    #[inline]
    fn drop(&mut self) {
        self.count(Outcome::Cancelled, None);
    }
}
