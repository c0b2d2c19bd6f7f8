//! Sets of buckets by key.

use super::set::Set;

/// The buckets under each of a few keys, such as a pool's units. Look-up is a linear search.
#[derive(Clone, Debug, Default)]
pub(crate) struct Index<K> {
    entries: Vec<(K, Set)>,
}

impl<K: PartialEq> Index<K> {
    pub(super) fn add(&mut self, key: K, bucket: usize) {
        // Buckets are added in sorted order, so the key is most likely among the last.
        if let Some((_, set)) = self.entries.iter_mut().rfind(|(present, _)| *present == key) {
            set.insert(bucket);
        } else {
            let mut set = Set::default();
            set.insert(bucket);
            self.entries.push((key, set));
        }
    }

    /// The buckets under the first key that is wanted, or the empty set.
    #[inline]
    pub(crate) fn find(&self, is_wanted: impl Fn(&K) -> bool) -> &Set {
        self.entries.iter().find(|(key, _)| is_wanted(key)).map_or(Set::EMPTY, |(_, set)| set)
    }

    /// The buckets under this key, or the empty set.
    #[inline]
    pub(crate) fn get(&self, wanted: K) -> &Set {
        self.find(|key| *key == wanted)
    }
}
