//! Deciding an adaptive limit from one window to the next.
//!
//! | The window shows | The limit |
//! |---|---|
//! | room to spare, and no queue | doubles, up to its ceiling |
//! | a burst that has filled it | grows by a quarter |
//! | its permits in steady use | moves towards where the latency is [`TOLERANCE`] times the baseline |
//! | a queue that does not drain, or mostly slow failures | is probed |
//!
//! The *baseline* is the latency of requests that need not wait. A rise above it may be a queue, or a service that
//! has become slower. A *probe* tells them apart: it halves the limit for as long as that makes requests faster
//! and no fewer, and takes the latency that is left as the new baseline.

use super::window::{Measurement, Sample, Window};
use crate::clock::{Nanos, SECOND};

/// How many times the baseline a request may take. What it takes beyond the baseline keeps the service busy.
const TOLERANCE: f64 = 1.5;
/// With one permit, a service would be idle between two requests.
const MIN_LIMIT: f64 = 2.0;
/// The weight of one window in the baseline, while there is room to spare.
const BASELINE_SMOOTHING: f64 = 0.05;

/// A limit is saturated if it was full, and this share of it was in use on average. With less, a burst has filled it.
const SATURATED_SHARE: f64 = 0.5;
/// How much a limit grows after a burst has filled it.
const GROWTH_AFTER_BURST: f64 = 1.25;
/// For how many windows there must be room before the limit opens. A mild overload leaves room now and then.
const WINDOWS_OF_ROOM: u32 = 5;
/// A saturated limit is probed once in this many windows, in case the service has become faster.
const WINDOWS_BETWEEN_PROBES: u32 = 80;
/// It is probed sooner if it would fall below its least, in case the baseline is too low.
const WINDOWS_AT_MIN_LIMIT: u32 = 10;
/// A saturated limit is probed at once if the latency is this many times the baseline.
const FAR_OFF: f64 = 2.5;

/// For how many windows a queue must stand if it grows, and if it does not. One that a pause has left drains by itself.
const WINDOWS_OF_GROWING_QUEUE: u32 = 2;
const WINDOWS_OF_STEADY_QUEUE: u32 = 5;

/// A step of a probe has only removed waiting if the latency falls below this share, and the throughput does not.
const UNCHANGED: f64 = 0.85;
/// For how many windows a request waits for a probe that may find nothing wrong.
const WINDOWS_OF_PATIENCE: u64 = 4;

/// Until there is a baseline, a failure is slow if it has taken this long.
const SLOW_WITHOUT_BASELINE: f64 = SECOND as f64 / 10.0;
/// A full limit is given up if no request ends for this long, nor for four times the last latency.
const MIN_SILENCE: Nanos = SECOND;

pub(super) struct Controller {
    ceiling: u32,
    limit: f64,
    /// In nanoseconds. It is `None` until the first window closes.
    baseline: Option<f64>,
    window: Window,
    probe: Option<Probe>,
    /// A request that started before this met another limit, and says nothing of the present one.
    moved_at: Nanos,
    /// When a full limit has gone without news for too long.
    silent_at: Nanos,
    windows_with_queue: u32,
    windows_with_room: u32,
    windows_until_probe: u32,
}

struct Probe {
    limit_before: f64,
    /// The window that led to the probe.
    first: Measurement,
    /// The window before the present step.
    last: Measurement,
    /// How long a request waits for a permit. It is above 0 only while no overload has been proved.
    patience: Nanos,
}

impl Controller {
    pub(super) fn new(ceiling: u32, now: Nanos) -> Self {
        Self {
            ceiling,
            limit: ceiling.into(),
            baseline: None,
            window: Window::open(0, now),
            probe: None,
            moved_at: now,
            silent_at: now + MIN_SILENCE,
            windows_with_queue: 0,
            windows_with_room: 0,
            windows_until_probe: 0,
        }
    }

    pub(super) fn limit(&self) -> u32 {
        (self.limit.ceil() as u32).clamp(1, self.ceiling)
    }

    /// A limit that was at its ceiling moves with it.
    pub(super) fn set_ceiling(&mut self, ceiling: u32) {
        if self.limit() == self.ceiling || self.limit() > ceiling {
            self.limit = ceiling.into();
        }
        self.ceiling = ceiling;
    }

    /// Notes that a request has found no permit, and returns how long it should wait for one.
    pub(super) fn note_full(&mut self, now: Nanos) -> Nanos {
        if now >= self.silent_at {
            // Requests that never end hold the permits, or the limit is left over from an overload long ago.
            self.probe = None;
            self.limit = self.ceiling.into();
        }
        self.window.was_full = true;
        self.probe.as_ref().map_or(0, |probe| probe.patience)
    }

    /// Learns from a request that has ended while `in_flight` others run.
    pub(super) fn record(&mut self, sample: Sample, in_flight: u32, now: Nanos) {
        // A quick failure has done no work, and would lower the baseline.
        let slow = self.baseline.map_or(SLOW_WITHOUT_BASELINE, |baseline| TOLERANCE * baseline);
        if sample.has_failed && sample.took as f64 <= slow {
            return;
        }

        let longest_silence = MIN_SILENCE.max(sample.took.saturating_mul(4));
        self.silent_at = self.silent_at.max(now.saturating_add(longest_silence));
        if sample.started_at < self.moved_at {
            return;
        }

        self.window.add(sample, in_flight);
        let baseline = self.baseline.unwrap_or(0.0);
        let alarming =
            if self.probe.is_none() && baseline > 0.0 { FAR_OFF * baseline } else { f64::INFINITY };
        let Some(measured) = self.window.try_close(baseline, alarming, in_flight, now) else { return };
        match self.probe.take() {
            Some(probe) => self.continue_probe(probe, measured, now),
            None => self.adjust(measured, now),
        }
    }

    /// Acts on a window outside a probe, by the table at the top.
    fn adjust(&mut self, measured: Measurement, now: Nanos) {
        if measured.have_most_failed {
            return self.start_probe(measured, measured.concurrency / 2.0, 0, now);
        }
        // No baseline can be far above a latency that has been measured.
        let baseline = self.baseline.unwrap_or(measured.latency).min(TOLERANCE * measured.latency);
        self.baseline = Some(baseline);
        // Above 1 there is room for more, and below 1 there is a queue.
        let gradient = TOLERANCE * baseline / measured.latency;

        // By Little's law, this many requests in flight would have the tolerated latency. A queue is what stays above it.
        let tolerated_concurrency = measured.concurrency * gradient;
        let has_queue = f64::from(measured.least_in_flight) > tolerated_concurrency.max(MIN_LIMIT);
        let has_standing_queue = gradient < 1.0 && has_queue && !measured.is_draining();
        self.windows_with_queue =
            if has_standing_queue { self.windows_with_queue.saturating_add(1) } else { 0 };
        let has_room = !measured.was_full && (gradient >= 1.0 || !has_queue);
        self.windows_with_room = if has_room { self.windows_with_room.saturating_add(1) } else { 0 };

        // A probe's step must at least halve the concurrency, or noise would hide its effect.
        let first_step = tolerated_concurrency.min(measured.concurrency / 2.0);
        let is_saturated = measured.was_full && measured.occupancy >= SATURATED_SHARE * self.limit;
        if is_saturated {
            let doubts_baseline = measured.latency > FAR_OFF * baseline && has_standing_queue;
            if self.windows_until_probe == 0 || doubts_baseline {
                self.start_probe(measured, first_step, 0, now);
            } else {
                self.follow(gradient);
            }
        } else if self.windows_with_queue >= WINDOWS_OF_GROWING_QUEUE && measured.is_growing() {
            self.start_probe(measured, first_step, 0, now);
        } else if self.windows_with_queue >= WINDOWS_OF_STEADY_QUEUE {
            // The service may only have become slower, and then nobody should be refused.
            self.start_probe(
                measured,
                measured.concurrency / 2.0,
                WINDOWS_OF_PATIENCE * measured.length,
                now,
            );
        } else if measured.was_full {
            self.set_limit(GROWTH_AFTER_BURST * self.limit);
        } else if self.windows_with_room >= WINDOWS_OF_ROOM {
            if gradient >= 1.0 {
                self.baseline = Some(baseline + BASELINE_SMOOTHING * (measured.latency - baseline));
            }
            self.set_limit(2.0 * self.limit);
        }
    }

    /// Moves a saturated limit towards the tolerated latency.
    fn follow(&mut self, gradient: f64) {
        self.windows_until_probe -= 1;
        if self.limit * gradient < MIN_LIMIT {
            self.windows_until_probe = self.windows_until_probe.min(WINDOWS_AT_MIN_LIMIT);
        }
        // The root damps the noise of a single window.
        self.set_limit(self.limit * gradient.sqrt());
    }

    fn start_probe(&mut self, first: Measurement, limit: f64, patience: Nanos, now: Nanos) {
        self.take_step(Probe { limit_before: self.limit, first, last: first, patience }, limit, now);
    }

    /// Acts on the window that has `measured` a probe's present step: takes another, or ends the probe.
    fn continue_probe(&mut self, probe: Probe, measured: Measurement, now: Nanos) {
        let last = probe.last;
        let has_only_removed_waiting = measured.latency < UNCHANGED * last.latency
            && measured.throughput() > UNCHANGED * last.throughput();
        // Requests that time out all take as long, so a window of them cannot be compared with another.
        let may_have_queue = (has_only_removed_waiting || last.have_most_failed) && self.limit() > 1;
        if may_have_queue || measured.have_most_failed {
            let half = self.limit.min(measured.concurrency) / 2.0;
            return self.take_step(Probe { last: measured, patience: 0, ..probe }, half, now);
        }
        self.end_probe(&probe, measured, now);
    }

    /// The step that has `measured` found no queue left, so its latency is the baseline.
    fn end_probe(&mut self, probe: &Probe, measured: Measurement, now: Nanos) {
        let baseline = measured.latency;
        self.baseline = Some(baseline);
        self.moved_at = now;
        self.windows_with_queue = 0;
        self.windows_until_probe = WINDOWS_BETWEEN_PROBES;

        let had_no_queue = !probe.first.have_most_failed && probe.first.latency <= TOLERANCE * baseline;
        if had_no_queue {
            self.set_limit(probe.limit_before);
        } else {
            // The step before kept the service busy, so it shows the capacity unless its requests failed.
            let last = probe.last;
            let capacity = if last.have_most_failed { measured.throughput() } else { last.throughput() };
            self.set_limit(capacity * TOLERANCE * baseline);
        }
    }

    fn take_step(&mut self, probe: Probe, limit: f64, now: Nanos) {
        self.limit = limit.floor().max(1.0);
        self.moved_at = now;
        self.probe = Some(probe);
    }

    fn set_limit(&mut self, limit: f64) {
        self.limit = limit.max(MIN_LIMIT).min(self.ceiling.into());
    }
}
