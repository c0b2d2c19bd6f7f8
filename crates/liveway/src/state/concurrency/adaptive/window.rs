//! Gathering requests until their mean latency is known well enough to act on.

use crate::clock::{Nanos, SECOND};

const MIN_SAMPLES: u32 = 20;
const MIN_LENGTH: Nanos = SECOND / 10;
/// A window of requests that differ widely stays open until its mean is known to within this share.
const WANTED_PRECISION: f64 = 0.1;
/// Slow requests may be rare, and missing from a window. So its requests are taken to vary by at least this share of
/// what those of the window before did.
const REMEMBERED_VARIATION: f64 = 0.9;
/// The quick requests end first. So a window also stays open until the time of those that have ended explains this
/// share of the concurrency.
const WANTED_COVERAGE: f64 = 0.85;
/// It stops waiting for either once it is this many times its least length.
const MAX_STRETCH: u64 = 20;

/// Failures are not blamed on the load while at least one request in this many succeeds in half of their time.
const REQUESTS_PER_QUICK_SUCCESS: u32 = 10;

/// A queue drains if a window leaves less than this share of the requests that it found in flight.
const DRAINED_SHARE: f64 = 0.9;
/// It grows if a window leaves more than this many times its mean concurrency, and a chance burst besides.
const GROWTH: f64 = 1.2;
/// Requests that come at random vary by the root of their mean. A burst is so many such deviations and so many requests.
const BURST_DEVIATIONS: f64 = 3.0;
const BURST_REQUESTS: f64 = 10.0;

/// One request that has had a permit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub(crate) started_at: Nanos,
    pub(crate) took: Nanos,
    /// How many requests were running when it started, itself included.
    pub(crate) concurrency: u32,
    /// Whether it failed or was given up.
    pub(crate) has_failed: bool,
}

/// What one window has shown.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measurement {
    /// The mean of the requests' times, in nanoseconds. Failures that are not due to the load are left out.
    pub(super) latency: f64,
    /// The mean of the concurrency that they met.
    pub(super) concurrency: f64,
    /// The mean number of them that were running, over the window's time.
    pub(super) occupancy: f64,
    /// Whether most requests failed, and the load may be why.
    pub(super) have_most_failed: bool,
    /// Whether a request found no permit.
    pub(super) was_full: bool,
    /// The fewest requests that were running at any time.
    pub(super) least_in_flight: u32,
    /// The requests that were running at its start, and at its end.
    first_in_flight: u32,
    last_in_flight: u32,
    pub(super) length: Nanos,
}

impl Measurement {
    /// Requests in a nanosecond, by Little's law.
    pub(super) fn throughput(&self) -> f64 {
        self.concurrency / self.latency
    }

    /// Whether the window has left clearly fewer requests in flight than it found.
    pub(super) fn is_draining(&self) -> bool {
        f64::from(self.last_in_flight) < DRAINED_SHARE * f64::from(self.first_in_flight)
    }

    /// Whether it has left more than its requests met, beyond what a chance burst explains.
    pub(super) fn is_growing(&self) -> bool {
        let burst = BURST_REQUESTS + BURST_DEVIATIONS * self.concurrency.sqrt();
        f64::from(self.last_in_flight) > GROWTH * self.concurrency + burst
    }
}

#[derive(Default)]
pub(super) struct Window {
    opened_at: Nanos,
    /// The least standard deviation that is assumed, as a multiple of the mean.
    least_variation: f64,
    /// The latency of the quick successes in the window before. One window may have too few by chance.
    earlier_quick_successes: Option<f64>,
    first_in_flight: u32,
    least_in_flight: u32,
    pub(super) was_full: bool,
    samples: u32,
    failures: u32,
    latency_sum: f64,
    failed_latency_sum: f64,
    latency_square_sum: f64,
    concurrency_sum: f64,
}

impl Window {
    pub(super) fn open(in_flight: u32, now: Nanos) -> Self {
        Self { opened_at: now, first_in_flight: in_flight, least_in_flight: in_flight, ..Self::default() }
    }

    /// Adds a request that has ended while `in_flight` others run.
    pub(super) fn add(&mut self, sample: Sample, in_flight: u32) {
        if self.samples == 0 {
            // Neither an idle time nor the draining of an earlier queue is part of the window.
            self.opened_at = self.opened_at.max(sample.started_at);
        }
        let took = sample.took.max(1) as f64;
        self.samples = self.samples.saturating_add(1);
        self.failures = self.failures.saturating_add(sample.has_failed.into());
        self.latency_sum += took;
        if sample.has_failed {
            self.failed_latency_sum += took;
        }
        self.latency_square_sum += took * took;
        self.concurrency_sum += f64::from(sample.concurrency.max(1));
        self.least_in_flight = self.least_in_flight.min(in_flight);
    }

    /// If the window has seen enough, returns what it shows and opens the next. It lasts for twice the
    /// `baseline` at least, so that it shows the effect of the last change. It does not wait for precision
    /// once its latency is certainly above `alarming_latency`.
    pub(super) fn try_close(
        &mut self,
        baseline: f64,
        alarming_latency: f64,
        in_flight: u32,
        now: Nanos,
    ) -> Option<Measurement> {
        let length = now.saturating_sub(self.opened_at);
        let least_length = MIN_LENGTH.max((2.0 * baseline) as Nanos);
        if self.samples < MIN_SAMPLES || length < least_length {
            return None;
        }

        let samples = f64::from(self.samples);
        let latency = self.latency_sum / samples;
        let variance = (self.latency_square_sum / samples - latency * latency).max(0.0);
        let variation = (variance.sqrt() / latency).max(self.least_variation);
        let standard_error = variation * latency / samples.sqrt();
        let concurrency = self.concurrency_sum / samples;
        let occupancy = self.latency_sum / length as f64;
        // A request counts itself, which an observer at a random time would not.
        let covers_running = occupancy >= WANTED_COVERAGE * (concurrency - 1.0);
        let is_trusted = standard_error <= WANTED_PRECISION * latency && covers_running;
        let is_alarming = latency - 2.0 * standard_error > alarming_latency;
        if !is_trusted && !is_alarming && length / MAX_STRETCH < least_length {
            return None;
        }

        let have_most_failed = self.failures > self.samples / 2;
        let own_quick_successes = self.latency_of_quick_successes();
        let quick_successes =
            own_quick_successes.or(self.earlier_quick_successes.filter(|_| have_most_failed));
        let measurement = Measurement {
            latency: quick_successes.unwrap_or(latency),
            concurrency,
            occupancy,
            have_most_failed: have_most_failed && quick_successes.is_none(),
            was_full: self.was_full,
            least_in_flight: self.least_in_flight,
            first_in_flight: self.first_in_flight,
            last_in_flight: in_flight,
            length,
        };
        *self = Self {
            least_variation: REMEMBERED_VARIATION * variation,
            earlier_quick_successes: own_quick_successes,
            ..Self::open(in_flight, now)
        };
        Some(measurement)
    }

    /// A queue delays every request. If some get through quickly, the failures have a cause of their own, such as one
    /// broken service among several behind a gateway. Only the successes' latency then says anything of the load.
    fn latency_of_quick_successes(&self) -> Option<f64> {
        let successes = self.samples - self.failures;
        let success_latency = (self.latency_sum - self.failed_latency_sum) / f64::from(successes.max(1));
        let failure_latency = self.failed_latency_sum / f64::from(self.failures.max(1));
        let are_enough = successes >= self.samples / REQUESTS_PER_QUICK_SUCCESS;
        (are_enough && success_latency < failure_latency / 2.0).then_some(success_latency)
    }
}
