//! Keeping a user to one instance.

use liveway_policy::Map;
use liveway_policy::draw::stable_hash;
use liveway_policy::pool::Member;
use parking_lot::Mutex;

/// Bindings in each of the two generations of a table.
const BINDINGS: usize = 32_768;

/// In a request's extensions, what a sticky policy keeps to one instance in place of the user.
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

/// From a key's hash to an instance's. When the newer generation is full the older is forgotten, so
/// the keys that were idle longest go first.
#[derive(Default)]
pub(crate) struct Bindings(Mutex<[Map<u64, u64>; 2]>);

impl Bindings {
    /// Forgets the binding, which the caller renews if it still holds.
    pub(crate) fn take(&self, key: u64) -> Option<u64> {
        let [newer, older] = &mut *self.0.lock();
        newer.remove(&key).or_else(|| older.remove(&key))
    }

    pub(crate) fn get(&self, key: u64) -> Option<u64> {
        self.0.lock().iter().find_map(|generation| generation.get(&key).copied())
    }

    pub(crate) fn bind(&self, key: u64, instance: u64) {
        let [newer, older] = &mut *self.0.lock();
        if newer.len() >= BINDINGS {
            *older = std::mem::take(newer);
        }
        older.remove(&key);
        newer.insert(key, instance);
    }
}

/// Weighted rendezvous hashing: the member with the highest score gets the key. Every process
/// agrees on it, and a member that leaves moves only its own keys.
pub(super) fn score(key: u64, member: &Member, weight: u32) -> f64 {
    let hash = stable_hash((u128::from(key) << 64 | u128::from(member.hash)).to_le_bytes().as_slice());
    let uniform = ((hash >> 11) as f64 + 0.5) / (1u64 << 53) as f64;
    (f64::from(weight) + 1e-9) / -uniform.ln()
}
