//! One window of a rate limit. Time is an argument: nothing here reads a clock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::service::{Algorithm, Window};
use parking_lot::Mutex;

use crate::clock::{Nanos, nanos};

pub(super) enum RateWindow {
    /// A token or leaky bucket, kept as the time at which it will be full again.
    Bucket {
        interval: Nanos,
        capacity: u64,
        full_at: AtomicU64,
    },
    /// Fixed windows. Permits are numbered from the first window on, `threshold` to each.
    Windows {
        origin: Nanos,
        length: Nanos,
        threshold: u64,
        next: AtomicU64,
    },
    Warmup(Box<Warmup>),
}

/// Guava's warm-up: permits are stored while it idles, and the more are stored, the more each costs.
pub(super) struct Warmup {
    stable: f64,
    /// The extra cost of a permit, for each that is stored above `threshold`.
    slope: f64,
    threshold: f64,
    most: f64,
    period: f64,
    /// When the next permit is free, the permits stored, and both as they were before the last one.
    state: Mutex<[(Nanos, f64); 2]>,
}

impl RateWindow {
    pub(super) fn new(algorithm: &Algorithm, window: Window, now: Nanos) -> Self {
        let length = nanos(window.length);
        let threshold = u64::from(window.threshold).min(length);
        let interval = length.div_ceil(threshold);
        let bucket = |burst: Nanos| {
            let capacity = (u128::from(threshold) * u128::from(burst) / u128::from(length)).max(1) as u64;
            Self::Bucket { interval, capacity, full_at: AtomicU64::new(0) }
        };
        match *algorithm {
            Algorithm::TokenBucket { burst } => bucket(nanos(burst)),
            Algorithm::LeakyBucket { .. } => bucket(0),
            Algorithm::FixedWindow | Algorithm::Redis(_) => {
                Self::Windows { origin: now, length, threshold, next: AtomicU64::new(0) }
            }
            Algorithm::Warmup { period, cold_factor } => {
                let (stable, period) = (interval as f64, nanos(period).max(1) as f64);
                let (threshold, ramp) =
                    (0.5 * period / stable, 2.0 * period / (stable * (1.0 + cold_factor)));
                let (slope, most) = (stable * (cold_factor - 1.0) / ramp, threshold + ramp);
                Self::Warmup(Box::new(Warmup {
                    stable,
                    slope,
                    threshold,
                    most,
                    period,
                    state: Mutex::new([(0, most); 2]),
                }))
            }
        }
    }

    /// The first time from `at` on at which a permit is free.
    pub(super) fn earliest(&self, at: Nanos) -> Nanos {
        at.max(match self {
            Self::Bucket { interval, capacity, full_at } => {
                full_at.load(Relaxed).saturating_sub((capacity - 1) * interval)
            }
            Self::Windows { origin, length, threshold, next } => {
                origin + next.load(Relaxed) / threshold * length
            }
            Self::Warmup(warmup) => warmup.state.lock()[0].0,
        })
    }

    /// Takes a permit for the time `at`, if one is free then.
    #[inline]
    pub(super) fn take(&self, at: Nanos) -> bool {
        match self {
            Self::Bucket { interval, capacity, full_at } => {
                let latest = at.saturating_add((capacity - 1) * interval);
                full_at
                    .fetch_update(Relaxed, Relaxed, |full| (full <= latest).then(|| full.max(at) + interval))
                    .is_ok()
            }
            Self::Windows { origin, length, threshold, next } => {
                let first = at.saturating_sub(*origin) / length * threshold;
                next.fetch_update(Relaxed, Relaxed, |next| {
                    (next < first + threshold).then(|| next.max(first) + 1)
                })
                .is_ok()
            }
            Self::Warmup(warmup) => warmup.take(at),
        }
    }

    /// Gives back a permit that was taken for the time `at`.
    pub(super) fn refund(&self, at: Nanos) {
        match self {
            Self::Bucket { interval, full_at, .. } => {
                _ = full_at.fetch_update(Relaxed, Relaxed, |full| full.checked_sub(*interval))
            }
            Self::Windows { origin, length, threshold, next } => {
                let window = at.saturating_sub(*origin) / length;
                let _ = next.fetch_update(Relaxed, Relaxed, |next| {
                    next.checked_sub(1).filter(|last| last / threshold == window)
                });
            }
            Self::Warmup(warmup) => {
                let mut state = warmup.state.lock();
                state[0] = state[1];
            }
        }
    }

    /// The share of its permits that is spent, from 0 to 1.
    pub(super) fn spent(&self, now: Nanos) -> f64 {
        let share = match self {
            Self::Bucket { interval, capacity, full_at } => {
                full_at.load(Relaxed).saturating_sub(now) as f64 / (capacity * interval) as f64
            }
            Self::Windows { origin, length, threshold, next } => {
                next.load(Relaxed).saturating_sub(now.saturating_sub(*origin) / length * threshold) as f64
                    / *threshold as f64
            }
            Self::Warmup(warmup) => 1.0 - warmup.stored(warmup.state.lock()[0], now) / warmup.most,
        };
        share.min(1.0)
    }

    /// Starts a new gauge with that share spent, so that editing a limit grants no fresh burst.
    pub(super) fn start_at(&self, spent: f64, now: Nanos) {
        match self {
            Self::Bucket { interval, capacity, full_at } => {
                full_at.store(now + (spent * (capacity * interval) as f64) as Nanos, Relaxed)
            }
            Self::Windows { threshold, next, .. } => {
                next.store((spent * *threshold as f64).round() as u64, Relaxed)
            }
            Self::Warmup(warmup) => *warmup.state.lock() = [(now, (1.0 - spent) * warmup.most); 2],
        }
    }
}

impl Warmup {
    fn stored(&self, (free_at, stored): (Nanos, f64), at: Nanos) -> f64 {
        (stored + at.saturating_sub(free_at) as f64 * self.most / self.period).min(self.most)
    }

    fn take(&self, at: Nanos) -> bool {
        let mut state = self.state.lock();
        if state[0].0 > at {
            return false;
        }
        let stored = self.stored(state[0], at);
        let above = (stored - self.threshold).max(0.0);
        let cost = self.stable + self.slope * above.min(1.0) * (above - above.min(1.0) / 2.0);
        *state = [(at.saturating_add(cost as Nanos), (stored - 1.0).max(0.0)), state[0]];
        true
    }
}
