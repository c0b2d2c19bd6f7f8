//! The instances that have registered in etcd, as one process knows them.
//!
//! Events only update these tables. What they have changed is fed later, all at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use liveway_policy::load::read_instances;
use liveway_policy::pool::Change;
use liveway_policy::request::host_key;
use liveway_policy::{Document, Instance, Map, Text};
use tokio::time::Instant;

use crate::source::feed::Feed;

/// The registered instances of all services. The tables have at most an entry for each key in etcd, and for
/// each that has gone and is not yet expired or fed.
#[derive(Default)]
pub(super) struct Instances {
    /// By `service/address`, which is the key in etcd after its prefix.
    known: Map<Text, Known>,
    /// The instances that have loaded. If several keys claim one address, the last of them counts.
    claims: BTreeMap<Claim, Arc<Instance>>,
    /// By service, the addresses whose claims have changed since they were last fed.
    changed: Map<Text, BTreeSet<Text>>,
    /// When the keys that have not been seen since the last reconnection are removed.
    unseen_expire_at: Option<Instant>,
}

/// One key in etcd.
struct Known {
    value: Box<[u8]>,
    /// `None` if the value does not load.
    instance: Option<Arc<Instance>>,
    /// Whether the key has been seen since the last reconnection.
    is_seen: bool,
}

/// That a key has an instance at an address. The address is the value's, which need not be the one in the key.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    service: Text,
    address: Text,
    key: Text,
}

impl Instances {
    /// Takes an instance from its key and value in etcd. A value that does not load removes the instance.
    ///
    /// A value that the key has already is not read again.
    pub(super) fn insert(&mut self, key: &str, value: &[u8]) {
        if let Some(known) = self.known.get_mut(key)
            && *known.value == *value
        {
            known.is_seen = true;
            return;
        }

        let instance = parse_instance(value);
        let known = Known { value: value.into(), instance: instance.clone(), is_seen: true };
        match self.known.insert(key.into(), known) {
            // The copy on disk may spell an instance differently.
            Some(before) if before.instance == instance => {}
            before => self.replace_claim(key, before.and_then(|before| before.instance), instance),
        }
    }

    pub(super) fn remove(&mut self, key: &str) {
        if let Some(known) = self.known.remove(key) {
            self.replace_claim(key, known.instance, None);
        }
    }

    /// Has every instance expire at `deadline`, unless it is inserted again before.
    ///
    /// An instance that is missing after a reconnection is not removed at once, because its process is
    /// probably about to register again.
    pub(super) fn expire_unless_seen_by(&mut self, deadline: Instant) {
        self.unseen_expire_at = Some(deadline);
        for known in self.known.values_mut() {
            known.is_seen = false;
        }
    }

    /// The keys are looked through once for each reconnection, when its deadline has come.
    pub(super) fn remove_expired(&mut self, now: Instant) {
        if self.unseen_expire_at.is_none_or(|deadline| now < deadline) {
            return;
        }
        self.unseen_expire_at = None;

        let unseen = self.known.iter().filter(|(_, known)| !known.is_seen);
        let expired: Vec<_> = unseen.map(|(key, _)| key.clone()).collect();
        for key in expired {
            self.remove(&key);
        }
    }

    /// Whether [`feed_changes`](Self::feed_changes) has anything to feed.
    pub(super) fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Feeds the last state of each instance that has changed. All services are published together.
    pub(super) fn feed_changes(&mut self, feed: &Feed) {
        feed.change_instances(self.take_changes());
    }

    /// The instances by key, as the copy on disk holds them.
    pub(super) fn to_json(&self) -> BTreeMap<String, serde_json::Value> {
        let as_json =
            |(key, known): (&Text, &Known)| Some((key.to_string(), known.instance.as_ref()?.to_json()));
        self.known.iter().filter_map(as_json).collect()
    }

    fn replace_claim(&mut self, key: &str, before: Option<Arc<Instance>>, after: Option<Arc<Instance>>) {
        let Some((service, _address)) = key.split_once('/') else { return };
        let service = Text::from(host_key(service));
        let claim_of = |instance: &Instance| Claim {
            service: service.clone(),
            address: instance.address().into(),
            key: key.into(),
        };

        // Even a value that does not load makes its service known, or calls to it would go to DNS.
        let changed = self.changed.entry(service.clone()).or_default();
        if let Some(instance) = before {
            changed.insert(instance.address().into());
            self.claims.remove(&claim_of(&instance));
        }
        if let Some(instance) = after {
            changed.insert(instance.address().into());
            self.claims.insert(claim_of(&instance), instance);
        }
    }

    fn take_changes(&mut self) -> Map<Text, Vec<Change>> {
        let mut changes = Map::default();
        for (service, addresses) in std::mem::take(&mut self.changed) {
            let of_service = addresses.into_iter().map(|address| self.change_at(&service, address)).collect();
            changes.insert(service, of_service);
        }
        changes
    }

    /// The change that leaves an address as its claims have it.
    fn change_at(&self, service: &Text, address: Text) -> Change {
        let first = Claim { service: service.clone(), address: address.clone(), key: Text::default() };
        let from_first = self.claims.range(first..);
        let of_address =
            from_first.take_while(|(claim, _)| claim.service == *service && claim.address == address);

        match of_address.last() {
            Some((_, instance)) => Change::Put(instance.clone()),
            None => Change::Remove(address),
        }
    }
}

/// Reads an instance's value, which is a document that lists it. A fault is logged.
fn parse_instance(value: &[u8]) -> Option<Arc<Instance>> {
    match read_instances(&Document::new("instance.json", value)) {
        Ok(instances) => instances.into_iter().next(),
        Err(errors) => {
            tracing::warn!("an instance in etcd is left out: {errors}");
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use liveway_policy::pool::Change;
    use tokio::time::Instant;

    use super::Instances;

    fn put(instances: &mut Instances, key: &str, address: &str, weight: u32) {
        let value = format!(r#"{{"service": "svc", "address": "{address}", "weight": {weight}}}"#);
        instances.insert(key, value.as_bytes());
    }

    /// The changes that would be fed, as `address=weight` or `-address`.
    fn fed(instances: &mut Instances) -> Vec<String> {
        let describe = |change| match change {
            Change::Put(instance) => format!("{}={}", instance.address(), instance.to_json()["weight"]),
            Change::Remove(address) => format!("-{address}"),
        };
        instances.take_changes().into_values().flatten().map(describe).collect()
    }

    #[test]
    fn a_value_that_is_put_again_is_neither_read_nor_fed() {
        let mut instances = Instances::default();
        put(&mut instances, "svc/a:80", "a:80", 1);
        instances.insert("svc/b:80", b"{");
        assert_eq!(fed(&mut instances), ["a:80=1"]);
        let first_reading = instances.known["svc/a:80"].instance.clone().unwrap();

        put(&mut instances, "svc/a:80", "a:80", 1);
        instances.insert("svc/b:80", b"{");
        instances.remove("svc/unknown:80");
        assert!(Arc::ptr_eq(&first_reading, instances.known["svc/a:80"].instance.as_ref().unwrap()));

        instances.insert("svc/a:80", br#"{"weight": 1, "address": "a:80", "service": "svc"}"#);
        assert!(!instances.has_changes());
    }

    #[test]
    fn only_the_last_state_of_what_has_changed_is_fed() {
        let mut instances = Instances::default();
        for address in ["a:80", "b:80", "c:80", "d:80"] {
            put(&mut instances, &format!("svc/{address}"), address, 1);
        }
        fed(&mut instances);

        for weight in 2..10 {
            put(&mut instances, "svc/a:80", "a:80", weight);
        }
        instances.remove("svc/b:80");
        instances.insert("svc/c:80", b"{");
        assert_eq!(fed(&mut instances), ["a:80=9", "-b:80", "-c:80"]);
    }

    #[test]
    fn an_address_stays_while_any_key_claims_it() {
        let mut instances = Instances::default();
        put(&mut instances, "svc/second", "a:80", 2);
        put(&mut instances, "SVC/first", "a:80", 1);
        assert_eq!(fed(&mut instances), ["a:80=2"]);

        put(&mut instances, "svc/second", "b:80", 2);
        assert_eq!(fed(&mut instances), ["a:80=1", "b:80=2"]);

        instances.remove("SVC/first");
        assert_eq!(fed(&mut instances), ["-a:80"]);
    }

    #[test]
    fn only_what_is_not_seen_again_expires_and_not_before_its_time() {
        let mut instances = Instances::default();
        put(&mut instances, "svc/a:80", "a:80", 1);
        put(&mut instances, "svc/b:80", "b:80", 1);
        fed(&mut instances);

        let now = Instant::now();
        let deadline = now + Duration::from_secs(10);
        instances.expire_unless_seen_by(deadline);
        put(&mut instances, "svc/a:80", "a:80", 1);
        instances.remove_expired(now);
        assert!(!instances.has_changes());

        instances.remove_expired(deadline);
        assert_eq!(fed(&mut instances), ["-b:80"]);
    }
}
