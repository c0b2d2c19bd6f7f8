//! What a caller knows about one instance.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::clock::{Nanos, SECOND};
use crate::state::breaker::{Breaker, BreakerSet, HealthVersion};

/// How long an instance is avoided after it first refuses a connection.
const FIRST_AVOIDANCE: Nanos = SECOND / 4;
const LONGEST_AVOIDANCE: Nanos = 10 * SECOND;
/// How long a measured latency is believed.
const LATENCY_LIFETIME: Nanos = 20 * SECOND;
/// Each measurement makes up one part in this many of the mean latency.
const LATENCY_SMOOTHING: u64 = 8;
const MAX_STRIKES: u32 = 1 << 16;

/// The load and the health of one instance. It is kept by the instance's address, through reloads.
///
/// The measures are updated without a lock. A lost update costs only a little precision.
#[derive(Default)]
pub(crate) struct InstanceState {
    /// The attempts whose response has not ended.
    pub(crate) in_flight: AtomicU32,
    pub(crate) attempts: AtomicU64,
    pub(crate) failures: AtomicU64,

    /// A moving mean over the successful attempts, or 0 before the first is measured.
    mean_latency: AtomicU64,
    measured_at: AtomicU64,

    /// A penalty for recent failures. Each failure doubles it, and each success and each second halves it.
    ///
    /// Without it, an instance that fails at once would look like the fastest and the least busy.
    strikes: AtomicU32,
    struck_at: AtomicU64,

    /// The length of the current avoidance, or 0 while connections succeed.
    avoidance: AtomicU64,
    avoided_until: AtomicU64,

    /// Only health checks set and clear this. They have no say in the breakers.
    fails_checks: AtomicBool,

    has_answered_plain_http: AtomicBool,
    has_answered_grpc: AtomicBool,

    /// One for each instance-level breaker policy under which the instance has been called.
    breakers: Mutex<SmallVec<[InstanceBreaker; 1]>>,
}

/// An instance's breaker under one policy.
struct InstanceBreaker {
    /// Weak, so that the breaker can be dropped once a reload has removed the policy.
    set: Weak<BreakerSet>,
    breaker: Arc<Breaker>,
}

impl InstanceState {
    /// The mean latency, if it was measured recently enough to be believed.
    pub(crate) fn latency(&self, now: Nanos) -> Option<Nanos> {
        let mean = self.mean_latency.load(Relaxed);
        let is_known = mean > 0 && now < self.measured_at.load(Relaxed) + LATENCY_LIFETIME;
        is_known.then_some(mean)
    }

    /// The penalty for recent failures, as it has decayed by `now`.
    pub(crate) fn strikes(&self, now: Nanos) -> u32 {
        let halvings = now.saturating_sub(self.struck_at.load(Relaxed)) / SECOND;
        self.strikes.load(Relaxed) >> halvings.min(u64::from(u32::BITS - 1))
    }

    /// If the instance is avoided now for refusing connections, the time until which it will be.
    pub(crate) fn avoided_until(&self, now: Nanos) -> Option<Nanos> {
        let until = self.avoided_until.load(Relaxed);
        (until > now).then_some(until)
    }

    /// Whether the last connection to the instance failed.
    pub(crate) fn is_unreachable(&self) -> bool {
        self.avoidance.load(Relaxed) > 0
    }

    pub(crate) fn fails_checks(&self) -> bool {
        self.fails_checks.load(Relaxed)
    }

    pub(crate) fn set_fails_checks(&self, fails: bool, health_version: &HealthVersion) {
        if self.fails_checks.swap(fails, Relaxed) != fails {
            health_version.bump();
        }
    }

    /// Whether the instance has answered a plain request, and never a gRPC call.
    pub(crate) fn speaks_only_plain_http(&self) -> bool {
        self.has_answered_plain_http.load(Relaxed) && !self.has_answered_grpc.load(Relaxed)
    }

    /// Whether the instance has answered a gRPC call, and never a plain request.
    pub(crate) fn speaks_only_grpc(&self) -> bool {
        self.has_answered_grpc.load(Relaxed) && !self.has_answered_plain_http.load(Relaxed)
    }

    /// Notes that an attempt goes to the instance.
    ///
    /// If an avoidance has run out, this attempt finds out whether the instance is back. Meanwhile the other
    /// attempts stay away, for twice as long as before.
    #[inline]
    pub(crate) fn picked(&self, now: Nanos, health_version: &HealthVersion) {
        self.in_flight.fetch_add(1, Relaxed);
        self.attempts.fetch_add(1, Relaxed);

        let avoidance = self.avoidance.load(Relaxed);
        let avoidance_has_run_out = avoidance > 0 && self.avoided_until(now).is_none();
        if avoidance_has_run_out {
            let longer = (2 * avoidance).min(LONGEST_AVOIDANCE);
            self.avoidance.store(longer, Relaxed);
            self.avoided_until.store(now + longer, Relaxed);
            health_version.bump();
        }
    }

    /// Notes that a connection failed, which starts an avoidance or prolongs the current one.
    pub(crate) fn refused_connection(&self, now: Nanos, health_version: &HealthVersion) {
        let _ = self.avoidance.compare_exchange(0, FIRST_AVOIDANCE, Relaxed, Relaxed);
        let until = now + self.avoidance.load(Relaxed);

        let was_avoided = self.avoided_until.fetch_max(until, Relaxed) > now;
        if !was_avoided {
            health_version.bump();
        }
    }

    /// Notes that a response has begun, which ends any avoidance.
    #[inline]
    pub(crate) fn answered(&self, grpc: bool, health_version: &HealthVersion) {
        let has_answered = if grpc { &self.has_answered_grpc } else { &self.has_answered_plain_http };
        // Reading first spares nearly every call a write to memory that all threads share.
        if !has_answered.load(Relaxed) {
            has_answered.store(true, Relaxed);
        }

        if self.is_unreachable() {
            self.avoidance.store(0, Relaxed);
            self.avoided_until.store(0, Relaxed);
            health_version.bump();
        }
    }

    /// Notes that an attempt succeeded. `took` goes into the mean latency only if `measure` is set.
    #[inline]
    pub(crate) fn succeeded(&self, took: Nanos, now: Nanos, measure: bool) {
        let strikes = self.strikes.load(Relaxed);
        if strikes > 0 {
            self.strikes.store(strikes / 2, Relaxed);
        }

        if measure {
            self.measure(took, now);
        }
    }

    /// Notes that an attempt was cancelled after `took`. That can raise the mean latency, and never lowers it.
    pub(crate) fn took_at_least(&self, took: Nanos, now: Nanos) {
        if self.latency(now).is_none_or(|mean| took > mean) {
            self.measure(took, now);
        }
    }

    #[inline]
    fn measure(&self, took: Nanos, now: Nanos) {
        let mean = match self.latency(now) {
            Some(mean) => mean - mean / LATENCY_SMOOTHING + took / LATENCY_SMOOTHING,
            None => took,
        };
        self.mean_latency.store(mean.max(1), Relaxed);
        self.measured_at.store(now, Relaxed);
    }

    /// Notes that an attempt failed.
    pub(crate) fn failed(&self, now: Nanos) {
        self.failures.fetch_add(1, Relaxed);
        self.strikes.store((self.strikes(now) * 2 + 1).min(MAX_STRIKES), Relaxed);
        self.struck_at.store(now, Relaxed);
    }

    /// The instance's breaker in `set`, if the instance has been called under that policy.
    pub(crate) fn known_breaker(&self, set: &Arc<BreakerSet>) -> Option<Arc<Breaker>> {
        find_breaker(&self.breakers.lock(), set)
    }

    /// The instance's breaker in `set`, which is made if there is none yet.
    pub(crate) fn breaker(&self, set: &Arc<BreakerSet>, health_version: &Arc<HealthVersion>) -> Arc<Breaker> {
        let mut breakers = self.breakers.lock();
        if let Some(breaker) = find_breaker(&breakers, set) {
            return breaker;
        }

        let breaker = Arc::new(Breaker::new(Some(health_version.clone())));
        breakers.retain(|entry| entry.set.strong_count() > 0);
        breakers.push(InstanceBreaker { set: Arc::downgrade(set), breaker: breaker.clone() });
        breaker
    }
}

#[inline]
fn find_breaker(breakers: &[InstanceBreaker], set: &Arc<BreakerSet>) -> Option<Arc<Breaker>> {
    let entry = breakers.iter().find(|entry| entry.set.as_ptr() == Arc::as_ptr(set))?;
    Some(entry.breaker.clone())
}
