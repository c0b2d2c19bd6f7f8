//! An instance in a pool, and its weight while it warms up.

use std::sync::Arc;

use crate::draw::stable_hash;
use crate::instance::Instance;
use crate::location::Location;

/// How long an instance warms up if it has a `timestamp` label and no `warmup` label.
const DEFAULT_WARMUP_MILLIS: u64 = 120_000;

/// An instance, with what balancers need to know about it.
#[derive(Clone, Debug)]
pub struct Member {
    pub instance: Arc<Instance>,
    /// The position of its bucket in `Pool::buckets`.
    pub bucket: usize,
    /// Its index among the members of its bucket.
    pub(super) rank: usize,
    /// Its weight once it is warm.
    pub weight: u32,
    /// A hash of its address, which is the same in every process. Members are told apart by it.
    pub hash: u64,
    warmup: Option<Warmup>,
}

/// The time over which a new instance's weight rises to its full value.
#[derive(Clone, Copy, Debug)]
struct Warmup {
    /// When the instance started, in milliseconds since 1970.
    start_millis: u64,
    length_millis: u64,
}

impl Warmup {
    /// Reads JoyLive's `timestamp` and `warmup` labels. If either is 0, there is no warm-up.
    fn of(location: &Location) -> Option<Self> {
        let millis = |label| Some(location.get(label)?.parse::<f64>().ok()? as u64);
        let start_millis = millis("timestamp")?;
        let length_millis = millis("warmup").unwrap_or(DEFAULT_WARMUP_MILLIS);
        (start_millis > 0 && length_millis > 0).then_some(Self { start_millis, length_millis })
    }
}

/// The [`Member::hash`] of an address.
pub(super) fn hash_of(address: &str) -> u64 {
    stable_hash(address.as_bytes())
}

impl Member {
    pub(super) fn new(instance: &Arc<Instance>, bucket: usize, rank: usize) -> Self {
        Self {
            instance: instance.clone(),
            bucket,
            rank,
            weight: instance.weight,
            hash: hash_of(instance.address()),
            warmup: Warmup::of(&instance.location),
        }
    }

    /// The member's weight, which is reduced while it warms up.
    ///
    /// `now` gives milliseconds since 1970. It is called only for a member that has a warm-up.
    #[inline]
    pub fn weight_at(&self, now: impl FnOnce() -> u64) -> u32 {
        let Some(Warmup { start_millis, length_millis }) = self.warmup else { return self.weight };

        let uptime = now().saturating_sub(start_millis);
        if uptime == 0 {
            return 0;
        }
        if uptime >= length_millis {
            return self.weight;
        }

        let reduced = u128::from(self.weight) * u128::from(uptime) / u128::from(length_millis);
        (reduced as u32).max(1).min(self.weight)
    }
}
