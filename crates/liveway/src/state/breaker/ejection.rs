//! The outlier cap, which limits how many instances of a service may have an open breaker at once.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// Counts the instances whose breaker under one policy is open or half open.
#[derive(Default)]
pub(super) struct EjectionCount(Arc<AtomicU32>);

/// One place under the outlier cap. Dropping it frees the place.
pub(crate) struct Ejection {
    /// `None` if no cap applies.
    count: Option<Arc<AtomicU32>>,
}

impl EjectionCount {
    /// Takes a place, unless `cap` places are taken already.
    pub(super) fn try_eject(&self, cap: u32) -> Option<Ejection> {
        self.0.fetch_update(Relaxed, Relaxed, |count| (count < cap).then_some(count + 1)).ok()?;
        Some(Ejection { count: Some(self.0.clone()) })
    }

    pub(super) fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

impl Ejection {
    /// Lets a breaker open that is under no cap: that of a service or of an API.
    pub(crate) const UNCAPPED: Option<Self> = Some(Self { count: None });
}

impl Drop for Ejection {
    fn drop(&mut self) {
        if let Some(count) = &self.count {
            count.fetch_sub(1, Relaxed);
        }
    }
}
