//! The instances that have registered in etcd, as one process knows them.

use std::collections::{BTreeMap, BTreeSet};

use liveway_policy::load::load;
use liveway_policy::{Document, Instance};
use tokio::time::Instant;

use crate::source::feed::Feed;

/// The registered instances of all services.
#[derive(Default)]
pub(super) struct Instances {
    /// By `service/address`, which is the key in etcd after its prefix.
    known: BTreeMap<String, Known>,
    /// The services whose instances have changed since they were last fed.
    changed_services: BTreeSet<String>,
}

/// One registered instance.
struct Known {
    instance: Instance,
    /// Set while the instance has not been seen since the last reconnection.
    expires_at: Option<Instant>,
}

impl Instances {
    /// Takes an instance from its key and value in etcd. A value that does not load removes the instance.
    pub(super) fn insert(&mut self, key: &str, value: &[u8]) {
        match parse_instance(value) {
            Some(instance) => {
                self.known.insert(key.to_owned(), Known { instance, expires_at: None });
                self.mark_changed(key);
            }
            None => self.remove(key),
        }
    }

    pub(super) fn remove(&mut self, key: &str) {
        self.known.remove(key);
        self.mark_changed(key);
    }

    /// Has every instance expire at `deadline`, unless it is inserted again before.
    ///
    /// An instance that is missing after a reconnection is not removed at once, because its process is
    /// probably about to register again.
    pub(super) fn expire_unless_seen_by(&mut self, deadline: Instant) {
        for known in self.known.values_mut() {
            known.expires_at = Some(deadline);
        }
    }

    pub(super) fn remove_expired(&mut self, now: Instant) {
        let expired: Vec<String> = self
            .known
            .iter()
            .filter(|(_, known)| known.expires_at.is_some_and(|deadline| now >= deadline))
            .map(|(key, _)| key.clone())
            .collect();
        for key in expired {
            self.remove(&key);
        }
    }

    /// Whether [`feed_changes`](Self::feed_changes) has anything to feed.
    pub(super) fn has_changes(&self) -> bool {
        !self.changed_services.is_empty()
    }

    /// Feeds the instances of each service that has changed.
    pub(super) fn feed_changes(&mut self, feed: &Feed) {
        for service in std::mem::take(&mut self.changed_services) {
            // `0` is the character after `/`, so this range has all keys that start with `service/`.
            let of_service = self.known.range(format!("{service}/")..format!("{service}0"));
            feed.instances(&service, of_service.map(|(_, known)| known.instance.clone()));
        }
    }

    /// The instances by key, as the copy on disk holds them.
    pub(super) fn to_json(&self) -> BTreeMap<String, serde_json::Value> {
        self.known.iter().map(|(key, known)| (key.clone(), known.instance.to_json())).collect()
    }

    fn mark_changed(&mut self, key: &str) {
        if let Some((service, _address)) = key.split_once('/') {
            self.changed_services.insert(service.to_owned());
        }
    }
}

/// Reads an instance's value, which is a policy document. A fault is logged.
fn parse_instance(value: &[u8]) -> Option<Instance> {
    match load(&[Document::new("instance.json", value)]) {
        Ok(loaded) => loaded.instances.first().map(|instance| Instance::clone(instance)),
        Err(errors) => {
            tracing::warn!("an instance in etcd is left out: {errors}");
            None
        }
    }
}
