//! The instances that one source has for one service.

use std::borrow::Borrow;
use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

#[cfg(feature = "etcd")]
use liveway_policy::pool::Change;
use liveway_policy::{Instance, Text};

/// At most one instance for each address.
#[derive(Default)]
pub(super) struct InstanceList(HashSet<ByAddress, foldhash::fast::RandomState>);

impl InstanceList {
    /// Of two instances with one address, the later counts.
    pub(super) fn new(instances: Vec<Arc<Instance>>) -> Self {
        let mut list = Self(HashSet::with_capacity_and_hasher(instances.len(), Default::default()));
        for instance in instances {
            list.0.replace(ByAddress(instance));
        }
        list
    }

    pub(super) fn get(&self, address: &str) -> Option<&Arc<Instance>> {
        self.0.get(address).map(|entry| &entry.0)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<Instance>> {
        self.0.iter().map(|entry| &entry.0)
    }

    /// Takes over the instances of `next`, and returns the addresses at which they differ.
    pub(super) fn replace(&mut self, next: Self) -> Vec<Text> {
        let mut before = std::mem::take(self);
        self.0.reserve(next.0.len());

        let mut changed = Vec::new();
        for entry in next.0 {
            let kept = match before.0.take(entry.0.address()) {
                // The pool holds the earlier one, and keeping both would double the memory.
                Some(earlier) if earlier.0 == entry.0 => earlier,
                _ => {
                    changed.push(entry.0.address().into());
                    entry
                }
            };
            self.0.insert(kept);
        }

        changed.extend(before.iter().map(|removed| removed.address().into()));
        changed
    }

    /// Makes one change, and returns its address unless the list already was as the change has it.
    #[cfg(feature = "etcd")]
    pub(super) fn change(&mut self, change: Change) -> Option<Text> {
        match change {
            Change::Put(instance) if self.get(instance.address()) == Some(&instance) => None,
            Change::Put(instance) => {
                let address = instance.address().into();
                self.0.replace(ByAddress(instance));
                Some(address)
            }
            Change::Remove(address) => {
                let was_there = self.0.remove(address.as_str());
                was_there.then_some(address)
            }
        }
    }
}

/// An instance that a set compares and finds by its address alone.
struct ByAddress(Arc<Instance>);

impl Borrow<str> for ByAddress {
    fn borrow(&self) -> &str {
        self.0.address()
    }
}

impl PartialEq for ByAddress {
    fn eq(&self, other: &Self) -> bool {
        self.0.address() == other.0.address()
    }
}

impl Eq for ByAddress {}

impl Hash for ByAddress {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.address().hash(hasher);
    }
}
