//! Keeping a user to one instance.

use liveway_policy::Map;
use liveway_policy::draw::stable_hash;
use liveway_policy::pool::Member;
use parking_lot::Mutex;

/// The most bindings in each of a table's two generations.
const GENERATION_SIZE: usize = 32_768;
/// Added to every weight, so that keys are still spread if all the weights are 0.
const TINY_WEIGHT: f64 = 1e-9;

/// Put this in a request's extensions, and a sticky policy keeps the key to one instance instead of the user.
///
/// ```
/// let request = http::Request::get("http://carts/items").extension(liveway::StickyKey::new("cart-17"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StickyKey(pub(crate) u64);

impl StickyKey {
    /// Calls with equal keys go to one instance.
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        Self(stable_hash(key.as_ref()))
    }
}

/// Remembers which instance each sticky key is bound to. Keys and instances are given as their hashes.
#[derive(Default)]
pub(crate) struct Bindings(Mutex<Generations>);

/// A key moves to the newer generation each time that it is bound. When the newer generation is full, the
/// older one is forgotten, so the keys that have been idle longest go first.
#[derive(Default)]
struct Generations {
    newer: Map<u64, u64>,
    older: Map<u64, u64>,
}

impl Bindings {
    /// The instance that `key` is bound to.
    pub(crate) fn get(&self, key: u64) -> Option<u64> {
        let Generations { newer, older } = &*self.0.lock();
        newer.get(&key).or_else(|| older.get(&key)).copied()
    }

    /// Forgets the binding of `key`, and returns the instance that it was bound to.
    pub(crate) fn take(&self, key: u64) -> Option<u64> {
        let Generations { newer, older } = &mut *self.0.lock();
        newer.remove(&key).or_else(|| older.remove(&key))
    }

    /// Binds `key` to `instance`, or renews that binding.
    pub(crate) fn bind(&self, key: u64, instance: u64) {
        let Generations { newer, older } = &mut *self.0.lock();
        if newer.len() >= GENERATION_SIZE {
            *older = std::mem::take(newer);
        }
        older.remove(&key);
        newer.insert(key, instance);
    }
}

/// Weighted rendezvous hashing: the member with the highest score gets the key. Every process agrees on
/// which member that is, and a member that leaves moves only its own keys.
pub(super) fn score(key: u64, member: &Member, weight: u32) -> f64 {
    let pair = u128::from(key) << u64::BITS | u128::from(member.hash);
    let hash = stable_hash(pair.to_le_bytes().as_slice());
    (f64::from(weight) + TINY_WEIGHT) / -unit_interval(hash).ln()
}

/// Spreads hashes evenly between 0 and 1, by as many of their high bits as an `f64` holds.
fn unit_interval(hash: u64) -> f64 {
    let high_bits = hash >> (u64::BITS - f64::MANTISSA_DIGITS);
    (high_bits as f64 + 0.5) / (1u64 << f64::MANTISSA_DIGITS) as f64
}
