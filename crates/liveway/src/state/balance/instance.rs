//! What a caller knows about one instance.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::clock::{Nanos, SECOND};
use crate::state::breaker::{Breaker, BreakerSet, HealthVersion};

const FIRST_AVOIDANCE: Nanos = SECOND / 4;
const LONGEST_AVOIDANCE: Nanos = 10 * SECOND;
/// How long a measured latency is believed.
const LATENCY_LIFE: Nanos = 20 * SECOND;

/// Kept by address, through reloads. The measures are updated without a lock, and a lost update
/// costs only a little precision.
#[derive(Default)]
pub(crate) struct InstanceState {
    pub(crate) in_flight: AtomicU32,
    pub(crate) attempts: AtomicU64,
    pub(crate) failures: AtomicU64,
    /// A moving mean of successful attempts, and when the last one ended.
    latency: AtomicU64,
    measured_at: AtomicU64,
    /// Recent failures, halved by each success and each second.
    strikes: AtomicU32,
    struck_at: AtomicU64,
    /// The length of the current avoidance; 0 while connections succeed.
    avoidance: AtomicU64,
    avoided_until: AtomicU64,
    /// Whether it has answered a plain HTTP request, and a gRPC call.
    spoken: [AtomicBool; 2],
    breakers: Mutex<Breakers>,
}

type Breakers = SmallVec<[(Weak<BreakerSet>, Arc<Breaker>); 1]>;

impl InstanceState {
    pub(crate) fn latency(&self, now: Nanos) -> Option<Nanos> {
        Some(self.latency.load(Relaxed))
            .filter(|&mean| mean > 0 && now < self.measured_at.load(Relaxed) + LATENCY_LIFE)
    }

    pub(crate) fn strikes(&self, now: Nanos) -> u32 {
        let seconds = now.saturating_sub(self.struck_at.load(Relaxed)) / SECOND;
        self.strikes.load(Relaxed) >> seconds.min(31)
    }

    #[inline]
    pub(crate) fn succeeded(&self, took: Nanos, now: Nanos, measure: bool) {
        if self.strikes.load(Relaxed) > 0 {
            self.strikes.store(self.strikes.load(Relaxed) / 2, Relaxed);
        }
        if measure {
            self.latency
                .store(self.latency(now).map_or(took, |mean| mean - mean / 8 + took / 8).max(1), Relaxed);
            self.measured_at.store(now, Relaxed);
        }
    }

    /// An instance that fails at once would otherwise look like the fastest and the least busy.
    pub(crate) fn failed(&self, now: Nanos) {
        self.failures.fetch_add(1, Relaxed);
        self.strikes.store((self.strikes(now) * 2 + 1).min(1 << 16), Relaxed);
        self.struck_at.store(now, Relaxed);
    }

    pub(crate) fn avoided_until(&self, now: Nanos) -> Option<Nanos> {
        Some(self.avoided_until.load(Relaxed)).filter(|&until| until > now)
    }

    /// Whether the last connection to it failed.
    pub(crate) fn is_unreachable(&self) -> bool {
        self.avoidance.load(Relaxed) > 0
    }

    pub(crate) fn refused_connection(&self, now: Nanos, health_version: &HealthVersion) {
        let _ = self.avoidance.compare_exchange(0, FIRST_AVOIDANCE, Relaxed, Relaxed);
        if self.avoided_until.fetch_max(now + self.avoidance.load(Relaxed), Relaxed) <= now {
            health_version.bump();
        }
    }

    /// When an avoidance has run out, one attempt finds out and the others stay away for twice as long.
    #[inline]
    pub(crate) fn picked(&self, now: Nanos, health_version: &HealthVersion) {
        self.in_flight.fetch_add(1, Relaxed);
        self.attempts.fetch_add(1, Relaxed);
        let avoidance = self.avoidance.load(Relaxed);
        if avoidance > 0 && self.avoided_until(now).is_none() {
            let longer = (2 * avoidance).min(LONGEST_AVOIDANCE);
            self.avoidance.store(longer, Relaxed);
            self.avoided_until.store(now + longer, Relaxed);
            health_version.bump();
        }
    }

    pub(crate) fn speaks_only_plain_http(&self) -> bool {
        self.spoken.each_ref().map(|spoken| spoken.load(Relaxed)) == [true, false]
    }

    #[inline]
    pub(crate) fn answered(&self, grpc: bool, health_version: &HealthVersion) {
        if !self.spoken[usize::from(grpc)].load(Relaxed) {
            self.spoken[usize::from(grpc)].store(true, Relaxed);
        }
        if self.avoidance.load(Relaxed) > 0 {
            self.avoidance.store(0, Relaxed);
            self.avoided_until.store(0, Relaxed);
            health_version.bump();
        }
    }

    /// Its breaker of a family, if it has been called under that policy.
    pub(crate) fn known_breaker(&self, family: &Arc<BreakerSet>) -> Option<Arc<Breaker>> {
        self.breakers
            .lock()
            .iter()
            .find(|(own, _)| own.as_ptr() == Arc::as_ptr(family))
            .map(|(_, breaker)| breaker.clone())
    }

    pub(crate) fn breaker(
        &self,
        family: &Arc<BreakerSet>,
        health_version: &Arc<HealthVersion>,
    ) -> Arc<Breaker> {
        let mut breakers = self.breakers.lock();
        if let Some((_, breaker)) = breakers.iter().find(|(own, _)| own.as_ptr() == Arc::as_ptr(family)) {
            return breaker.clone();
        }
        let breaker = Arc::new(Breaker::new(Some(health_version.clone())));
        breakers.retain(|(own, _)| own.strong_count() > 0);
        breakers.push((Arc::downgrade(family), breaker.clone()));
        breaker
    }
}
