//! Telling routing that the health of a service's instances has changed.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

/// Counts the changes to which instances of a service are avoided or barred. Routing looks through the
/// instances again only when the count has moved.
#[derive(Default)]
pub(crate) struct HealthVersion(AtomicU64);

impl HealthVersion {
    pub(crate) fn bump(&self) {
        self.0.fetch_add(1, Release);
    }

    /// How many changes there have been. It is 0 if no instance was ever avoided or barred.
    #[inline]
    pub(crate) fn count(&self) -> u64 {
        self.0.load(Acquire)
    }
}
