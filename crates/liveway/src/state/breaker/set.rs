//! The breakers of one policy: one in all, one for each API, or one for each instance.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use liveway_policy::Map;
use liveway_policy::path::normal;
use liveway_policy::service::Level;
use parking_lot::RwLock;

use super::Breaker;
use crate::clock::{Nanos, SECOND};

/// The most APIs with a breaker of their own. The others share one.
const APIS: usize = 1_024;

/// Counts the changes to which instances of a service are avoided or barred.
#[derive(Default)]
pub(crate) struct HealthVersion(AtomicU64);

impl HealthVersion {
    pub(crate) fn bump(&self) {
        self.0.fetch_add(1, Release);
    }

    #[inline]
    pub(crate) fn count(&self) -> u64 {
        self.0.load(Acquire)
    }
}

pub(crate) struct BreakerSet {
    pub(crate) key: Arc<str>,
    pub(crate) level: Level,
    /// The service's breaker, or that of the APIs for which there is no room.
    pub(crate) shared: Arc<Breaker>,
    apis: RwLock<Apis>,
    /// How many of its instances are open or half open.
    ejected: Arc<AtomicU32>,
}

#[derive(Default)]
struct Apis {
    /// By a hash of method and path, each with the second of its last call.
    breakers: Map<u64, (Arc<Breaker>, AtomicU64)>,
    swept: Nanos,
}

/// One place under the outlier cap, freed when dropped.
pub(crate) struct Ejection(Option<Arc<AtomicU32>>);

impl Ejection {
    pub(crate) const UNCAPPED: Option<Self> = Some(Self(None));
}

impl Drop for Ejection {
    fn drop(&mut self) {
        if let Some(ejected) = &self.0 {
            ejected.fetch_sub(1, Relaxed);
        }
    }
}

impl BreakerSet {
    pub(crate) fn new(key: Arc<str>, level: Level) -> Arc<Self> {
        Arc::new(Self {
            key,
            level,
            shared: Arc::new(Breaker::new(None)),
            apis: RwLock::default(),
            ejected: Arc::default(),
        })
    }

    pub(crate) fn eject(&self, cap: u32) -> Option<Ejection> {
        self.ejected.fetch_update(Relaxed, Relaxed, |ejected| (ejected < cap).then_some(ejected + 1)).ok()?;
        Some(Ejection(Some(self.ejected.clone())))
    }

    /// When instances have left and more are open than the cap allows, none is kept from calls.
    pub(crate) fn is_over(&self, cap: u32) -> bool {
        self.ejected.load(Relaxed) > cap
    }

    pub(crate) fn api(&self, method: &str, path: &str, now: Nanos) -> Arc<Breaker> {
        let apis = self.apis.read();
        let mut hasher = apis.breakers.hasher().build_hasher();
        [method]
            .into_iter()
            .chain(normal(path).split('/'))
            .filter(|part| !part.is_empty())
            .for_each(|part| part.hash(&mut hasher));
        let key = hasher.finish();
        if let Some((breaker, used)) = apis.breakers.get(&key) {
            used.store(now / SECOND, Relaxed);
            return breaker.clone();
        } else if apis.breakers.len() >= APIS && now < apis.swept + SECOND {
            return self.shared.clone();
        }
        drop(apis);
        let apis = &mut *self.apis.write();
        if apis.breakers.len() >= APIS {
            let idle_limit = |breaker: &Breaker| if breaker.phase() == "closed" { 10 } else { 600 };
            apis.breakers.retain(|_, (breaker, used)| now / SECOND < *used.get_mut() + idle_limit(breaker));
            apis.swept = now;
        }
        if apis.breakers.len() >= APIS {
            return self.shared.clone();
        }
        apis.breakers
            .entry(key)
            .or_insert_with(|| (Arc::new(Breaker::new(None)), (now / SECOND).into()))
            .0
            .clone()
    }

    pub(crate) fn api_phases(&self) -> Vec<&'static str> {
        self.apis.read().breakers.values().map(|(breaker, _)| breaker.phase()).collect()
    }
}
