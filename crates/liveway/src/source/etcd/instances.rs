//! The instances that have registered in etcd, as one process knows them.

use std::collections::{BTreeMap, BTreeSet};

use liveway_policy::{Document, Instance};
use tokio::time::Instant;

use crate::source::Feed;

#[derive(Default)]
pub(super) struct Instances {
    /// By service and address. One that was missing after a break is kept until its time: its process is
    /// probably about to register again.
    known: BTreeMap<String, (Instance, Option<Instant>)>,
    /// The services whose instances have changed since they were last fed.
    changed: BTreeSet<String>,
}

impl Instances {
    /// Sets a key's instance from its value in etcd, or removes it.
    pub(super) fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        let key = String::from_utf8_lossy(key).into_owned();
        self.changed.extend(key.split_once('/').map(|(service, _)| service.to_owned()));
        let loaded = value.and_then(|value| {
            let loaded = liveway_policy::load::load(&[Document::new("instance.json", value)]);
            loaded.inspect_err(|errors| tracing::warn!("an instance in etcd is left out: {errors}")).ok()
        });
        match loaded.as_ref().and_then(|loaded| loaded.instances.first()) {
            Some(instance) => drop(self.known.insert(key, (Instance::clone(instance), None))),
            None => drop(self.known.remove(&key)),
        }
    }

    /// Those that are not set again are kept only until then.
    pub(super) fn doubt(&mut self, until: Instant) {
        self.known.values_mut().for_each(|(_, kept_until)| *kept_until = Some(until));
    }

    pub(super) fn expire(&mut self, now: Instant) {
        let gone =
            self.known.iter().filter(|(_, (_, kept_until))| kept_until.is_some_and(|until| now >= until));
        for key in Vec::from_iter(gone.map(|(key, _)| key.clone())) {
            self.set(key.as_bytes(), None);
        }
    }

    /// True if any had changed.
    pub(super) fn feed(&mut self, feed: &Feed) -> bool {
        let changed = std::mem::take(&mut self.changed);
        for service in &changed {
            // `0` is the character after `/`.
            let own = self.known.range(format!("{service}/")..format!("{service}0"));
            feed.instances(service, own.map(|(_, (instance, _))| instance.clone()));
        }
        !changed.is_empty()
    }

    pub(super) fn to_json(&self) -> BTreeMap<String, serde_json::Value> {
        self.known.iter().map(|(key, (instance, _))| (key.clone(), instance.to_json())).collect()
    }
}
