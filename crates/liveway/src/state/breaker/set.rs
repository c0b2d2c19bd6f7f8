//! The breakers of one policy: one for the whole service, one for each API, or one for each instance.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::Map;
use liveway_policy::path::normal;
use liveway_policy::service::Level;
use parking_lot::RwLock;

use super::circuit::Breaker;
use super::ejection::{Ejection, EjectionCount};
use super::state::Phase;
use crate::clock::{Nanos, SECOND};

/// The most APIs with a breaker of their own. The others share one.
const MAX_APIS: usize = 1_024;
/// A full table is swept for idle breakers at most this often.
const SWEEP_INTERVAL: Nanos = SECOND;
/// A sweep drops a closed breaker that has had no call for this many seconds.
const CLOSED_IDLE_SECONDS: u64 = 10;
/// A sweep drops an open or half-open breaker that has had no call for this many seconds.
const OPEN_IDLE_SECONDS: u64 = 600;

/// The state of one breaker policy.
///
/// The breakers of instances are not here: each is kept with the rest of its instance's state. The set only
/// counts how many of them are open.
pub(crate) struct BreakerSet {
    pub(crate) key: Arc<str>,
    pub(crate) level: Level,
    /// The breaker of the whole service, or that of the APIs for which `apis` has no room.
    pub(crate) shared: Arc<Breaker>,
    apis: RwLock<ApiTable>,
    ejected: EjectionCount,
}

/// The breakers of the APIs that have been called.
#[derive(Default)]
struct ApiTable {
    /// By [`Self::key`].
    entries: Map<u64, ApiEntry>,
    swept_at: Nanos,
}

struct ApiEntry {
    breaker: Arc<Breaker>,
    /// The second of the API's last call.
    last_called: AtomicU64,
}

impl BreakerSet {
    pub(crate) fn new(key: Arc<str>, level: Level) -> Arc<Self> {
        Arc::new(Self {
            key,
            level,
            shared: Arc::new(Breaker::new(None)),
            apis: RwLock::default(),
            ejected: EjectionCount::default(),
        })
    }

    /// Gives an instance's breaker the place that it needs to open, unless `cap` places are taken.
    pub(crate) fn eject(&self, cap: u32) -> Option<Ejection> {
        self.ejected.try_eject(cap)
    }

    /// Whether more instances are ejected than `cap` allows, which happens when other instances leave.
    /// While that is so, this policy keeps calls from no instance.
    pub(crate) fn exceeds_cap(&self, cap: u32) -> bool {
        self.ejected.get() > cap
    }

    /// The breaker of an API. It is made at the API's first call, if the table has room.
    pub(crate) fn api(&self, method: &str, path: &str, now: Nanos) -> Arc<Breaker> {
        let apis = self.apis.read();
        let key = apis.key(method, path);
        if let Some(entry) = apis.entries.get(&key) {
            entry.last_called.store(now / SECOND, Relaxed);
            return entry.breaker.clone();
        }
        if apis.is_full() && now < apis.swept_at + SWEEP_INTERVAL {
            return self.shared.clone();
        }
        drop(apis);

        let mut apis = self.apis.write();
        if apis.is_full() {
            apis.sweep(now);
        }
        if apis.is_full() {
            return self.shared.clone();
        }
        // Another thread may have added the API between the two locks.
        let entry = apis.entries.entry(key).or_insert_with(|| ApiEntry::new(now));
        entry.breaker.clone()
    }

    /// The phase of each API that has a breaker of its own.
    pub(crate) fn api_phases(&self) -> Vec<Phase> {
        self.apis.read().entries.values().map(|entry| entry.breaker.phase()).collect()
    }
}

impl ApiTable {
    /// A hash of the method and the path's segments, so that different spellings of a path are one API.
    fn key(&self, method: &str, path: &str) -> u64 {
        let mut hasher = self.entries.hasher().build_hasher();
        method.hash(&mut hasher);
        for segment in normal(path).split('/').filter(|segment| !segment.is_empty()) {
            segment.hash(&mut hasher);
        }
        hasher.finish()
    }

    fn is_full(&self) -> bool {
        self.entries.len() >= MAX_APIS
    }

    fn sweep(&mut self, now: Nanos) {
        self.entries.retain(|_, entry| !entry.is_idle(now));
        self.swept_at = now;
    }
}

impl ApiEntry {
    fn new(now: Nanos) -> Self {
        Self { breaker: Arc::new(Breaker::new(None)), last_called: AtomicU64::new(now / SECOND) }
    }

    fn is_idle(&self, now: Nanos) -> bool {
        let idle_seconds = match self.breaker.phase() {
            Phase::Closed => CLOSED_IDLE_SECONDS,
            Phase::Open | Phase::HalfOpen => OPEN_IDLE_SECONDS,
        };
        now / SECOND >= self.last_called.load(Relaxed) + idle_seconds
    }
}
