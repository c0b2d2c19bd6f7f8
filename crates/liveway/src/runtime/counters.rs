//! What the metrics count, in atomics. `telemetry` reads them out.
//!
//! Labels come from the policy, never from a request.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use liveway_policy::Reason;

#[cfg(feature = "opentelemetry")]
use super::latency::LatencyHistogram;
use crate::clock::{Clock, MICROSECOND, Nanos};

/// The upper bounds of the latency buckets, in microseconds.
const BOUNDS_IN_MICROS: [u64; 13] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    10_000_000,
];
/// The last bucket has no upper bound.
const BUCKETS: usize = BOUNDS_IN_MICROS.len() + 1;
const MICROS_PER_SECOND: f64 = 1e6;

/// The upper bounds of the latency buckets, in seconds. One more bucket has no bound.
pub(crate) fn latency_bounds() -> impl Iterator<Item = f64> {
    BOUNDS_IN_MICROS.into_iter().map(|bound| bound as f64 / MICROS_PER_SECOND)
}

/// How a request or a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Ok,
    /// There was a 5xx status, a gRPC status other than 0, or no answer.
    Error,
    /// Liveway answered by itself.
    Refused,
    /// The future or the body was dropped before there was an outcome.
    Cancelled,
}

impl Outcome {
    const ALL: [Self; 4] = [Self::Ok, Self::Error, Self::Refused, Self::Cancelled];

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Error => "error",
            Self::Refused => "refused",
            Self::Cancelled => "cancelled",
        }
    }
}

/// Which stack the traffic went through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Server,
    Client,
}

impl Side {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Server => "server",
            Self::Client => "client",
        }
    }
}

/// The counters that belong to no called service.
pub(crate) struct Counters {
    pub(crate) served: Arc<Traffic>,
    pub(crate) failed_reloads: AtomicU64,
    /// The sources whose latest state is not in force.
    pub(crate) failing_sources: AtomicU64,
    /// The decisions of Redis limits that were made locally.
    pub(crate) redis_fallbacks: AtomicU64,
    pub(crate) access_log: AccessLogCounters,
}

impl Counters {
    /// `name` is that of this process's own service.
    pub(crate) fn new(name: &str, clock: Clock) -> Self {
        Self {
            served: Traffic::new(name, Side::Server, name, clock),
            failed_reloads: AtomicU64::new(0),
            failing_sources: AtomicU64::new(0),
            redis_fallbacks: AtomicU64::new(0),
            access_log: AccessLogCounters::default(),
        }
    }
}

/// What the access logs of one governance share.
#[derive(Default)]
pub(crate) struct AccessLogCounters {
    /// Spares the requests of a process that has no access log from looking for their entry.
    is_in_use: AtomicBool,
    dropped_lines: AtomicU64,
}

impl AccessLogCounters {
    pub(crate) fn set_in_use(&self) {
        self.is_in_use.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    pub(crate) fn count_dropped(&self, lines: u64) {
        self.dropped_lines.fetch_add(lines, Relaxed);
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.dropped_lines.load(Relaxed)
    }
}

/// The counters of the requests that this process serves, or of its calls to one service.
pub(crate) struct Traffic {
    /// By outcome, then by latency bucket, so that one addition counts a request for both metrics.
    counts: [[AtomicU64; BUCKETS]; Outcome::ALL.len()],
    pub(crate) clock: Clock,
    /// The sum of all latencies.
    total_micros: AtomicU64,
    /// By reason.
    refusals: [AtomicU64; Reason::ALL.len()],
    /// The attempts that followed a failed one.
    pub(crate) retries: AtomicU64,
    /// The attempts that were made beside a slow one, and those of them that answered the call.
    pub(crate) hedges: AtomicU64,
    pub(crate) hedges_won: AtomicU64,
    /// The calls that were put on hold during a shift.
    pub(crate) held: AtomicU64,
    pub(crate) passed_checks: AtomicU64,
    pub(crate) failed_checks: AtomicU64,
    /// The attempts that were sent to another unit.
    pub(crate) cross_unit: AtomicU64,
    /// The attempts whose lane had no instance.
    pub(crate) lane_fallbacks: AtomicU64,
    #[cfg(feature = "opentelemetry")]
    histogram: LatencyHistogram,
}

impl Traffic {
    /// `process`, `side` and `service` label OpenTelemetry's histogram.
    #[cfg_attr(not(feature = "opentelemetry"), expect(unused_variables))]
    pub(super) fn new(process: &str, side: Side, service: &str, clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            counts: Default::default(),
            clock,
            total_micros: AtomicU64::new(0),
            refusals: std::array::from_fn(|_| AtomicU64::new(0)),
            retries: AtomicU64::new(0),
            hedges: AtomicU64::new(0),
            hedges_won: AtomicU64::new(0),
            held: AtomicU64::new(0),
            passed_checks: AtomicU64::new(0),
            failed_checks: AtomicU64::new(0),
            cross_unit: AtomicU64::new(0),
            lane_fallbacks: AtomicU64::new(0),
            #[cfg(feature = "opentelemetry")]
            histogram: LatencyHistogram::new(process, side.as_str(), service, latency_bounds().collect()),
        })
    }

    /// Starts to time a request.
    #[inline]
    pub(crate) fn start(self: &Arc<Self>, now: Nanos) -> Timer {
        Timer { traffic: Some(self.clone()), started_at: now }
    }

    /// Counts the reason of a refusal. The request itself is counted by its [`Timer`].
    pub(crate) fn refused(&self, reason: Reason) {
        self.refusals[reason as usize].fetch_add(1, Relaxed);
    }

    #[inline]
    fn record(&self, outcome: Outcome, took: Nanos) {
        let bucket =
            BOUNDS_IN_MICROS.iter().position(|&bound| took <= bound * MICROSECOND).unwrap_or(BUCKETS - 1);
        self.counts[outcome as usize][bucket].fetch_add(1, Relaxed);

        let rounded_micros = (took + MICROSECOND / 2) / MICROSECOND;
        self.total_micros.fetch_add(rounded_micros, Relaxed);

        #[cfg(feature = "opentelemetry")]
        self.histogram.record(took);
    }

    /// How many requests ended with each outcome.
    pub(crate) fn outcomes(&self) -> impl Iterator<Item = (Outcome, u64)> {
        Outcome::ALL.into_iter().map(|outcome| {
            let buckets = &self.counts[outcome as usize];
            (outcome, buckets.iter().map(|count| count.load(Relaxed)).sum())
        })
    }

    /// How many requests were refused for each reason.
    pub(crate) fn refusals(&self) -> impl Iterator<Item = (Reason, u64)> {
        Reason::ALL.iter().zip(&self.refusals).map(|(&reason, count)| (reason, count.load(Relaxed)))
    }

    /// How many requests fell into each latency bucket, whatever their outcome.
    pub(crate) fn latency_counts(&self) -> impl Iterator<Item = u64> {
        (0..BUCKETS).map(|bucket| self.counts.iter().map(|buckets| buckets[bucket].load(Relaxed)).sum())
    }

    /// The sum of all latencies, in seconds.
    pub(crate) fn total_seconds(&self) -> f64 {
        self.total_micros.load(Relaxed) as f64 / MICROS_PER_SECOND
    }
}

/// Times one request and counts it once. A timer that is dropped counts its request as cancelled.
pub(crate) struct Timer {
    /// `None` once the request has been counted.
    traffic: Option<Arc<Traffic>>,
    started_at: Nanos,
}

impl Timer {
    #[inline]
    pub(crate) fn stop(mut self, outcome: Outcome) {
        self.count(outcome, None);
    }

    /// Like [`Self::stop`], for a caller that has just read the clock.
    #[inline]
    pub(crate) fn stop_at(mut self, outcome: Outcome, now: Nanos) {
        self.count(outcome, Some(now));
    }

    #[inline]
    fn count(&mut self, outcome: Outcome, now: Option<Nanos>) {
        let Some(traffic) = self.traffic.take() else { return };
        let now = now.unwrap_or_else(|| traffic.clock.now());
        traffic.record(outcome, now.saturating_sub(self.started_at));
    }
}

impl Drop for Timer {
    #[inline]
    fn drop(&mut self) {
        self.count(Outcome::Cancelled, None);
    }
}
