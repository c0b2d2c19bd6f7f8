//! A source's way into the store.

use std::fmt;
use std::sync::{Arc, Weak};

use liveway_policy::{Diagnostics, Document, Instance};
#[cfg(feature = "etcd")]
use liveway_policy::{Map, Text, pool::Change};

use super::storage::journal::Journal;
use super::writable::{Writable, WritableSources};
use crate::runtime::store::Store;

/// How one [`Source`](super::Source) says what it knows. What it feeds replaces what it fed before.
#[derive(Clone)]
pub struct Feed {
    /// Weak, like `writable`, so that a source never keeps its governance alive.
    store: Weak<Store>,
    writable: Weak<WritableSources>,
    /// The source's position among all sources, under which the store files what it says.
    position: usize,
}

impl Feed {
    pub(crate) fn new(store: &Arc<Store>, writable: &Arc<WritableSources>, position: usize) -> Self {
        Self { store: Arc::downgrade(store), writable: Arc::downgrade(writable), position }
    }

    /// Replaces this source's documents. If the policy would not load, the last good one stays and
    /// the error is reported. It compiles on the calling thread.
    pub fn documents(&self, documents: impl IntoIterator<Item = Document>) -> Result<(), Diagnostics> {
        self.documents_with_shift(documents.into_iter().collect(), None)
    }

    /// As [`Self::documents`], with the journal of a shift that has edited them and has not ended.
    pub(super) fn documents_with_shift(
        &self,
        documents: Vec<Document>,
        shift: Option<&Journal>,
    ) -> Result<(), Diagnostics> {
        match self.store() {
            Some(store) => store.set_documents(self.position, documents, shift.map(Journal::write_stop)),
            None => Ok(()),
        }
    }

    /// Replaces this source's instances of `service`. The policy is not compiled again.
    ///
    /// The list is compared with the one before, and only the instances that differ are indexed. Each call that
    /// changes something publishes a snapshot, so gather a burst of changes into one call.
    pub fn instances(&self, service: &str, instances: impl IntoIterator<Item = Instance>) {
        if let Some(store) = self.store() {
            store.set_instances(self.position, service, instances.into_iter().map(Arc::new).collect());
        }
    }

    /// Makes single changes to this source's instances of these services, and publishes them together.
    ///
    /// A service is known from its first mention on, even one with no change.
    #[cfg(feature = "etcd")]
    pub(super) fn change_instances(&self, changes: Map<Text, Vec<Change>>) {
        if let Some(store) = self.store() {
            store.change_instances(self.position, changes);
        }
    }

    /// Says whether the source can be read. An error is logged, counted and shown until `Ok` follows.
    pub fn report(&self, outcome: Result<(), impl fmt::Display>) {
        if let Some(store) = self.store() {
            store.report(self.position, outcome.err().map(|error| error.to_string()));
        }
    }

    /// Replaces the text of the error that lasts, without logging or counting it.
    #[cfg(feature = "etcd")]
    pub(super) fn restate(&self, error: &str) {
        if let Some(store) = self.store() {
            store.restate(self.position, error);
        }
    }

    /// The store that is fed, unless the governance has been dropped.
    pub(super) fn store(&self) -> Option<Arc<Store>> {
        self.store.upgrade()
    }

    /// Lets the governance write to the source that has this feed.
    pub(super) fn register_writable(&self, source: Arc<dyn Writable>) {
        if let Some(writable) = self.writable.upgrade() {
            writable.insert(self.position, source);
        }
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").finish_non_exhaustive()
    }
}
