//! The instances that each source has given, gathered into one list for each service.

use std::sync::Arc;

use liveway_policy::load::{Loaded, Policy};
use liveway_policy::pool::Change;
use liveway_policy::request::host_key;
use liveway_policy::{Instance, Map, Text};

use super::instance_list::InstanceList;

/// Instances by the name of their service.
type Fleet = Map<Text, InstanceList>;

/// The instances of all the sources. A source is named by its position.
///
/// An instance is either *listed* in a document, or *fed* by a source directly.
pub(super) struct Inputs {
    /// The instances in the documents that were last published, by their service's own name.
    listed: Fleet,
    /// For each source, by the name that it used, in lower case. That name may be an alias.
    fed: Vec<Fleet>,
    /// Nothing is published until every source has been read once, since one may refer to what another holds.
    pub(super) started: bool,
}

/// The addresses at which some source's instances have changed, by the name that it has for their service.
///
/// A service that a source names for the first time is here even if it has no instances.
#[derive(Default)]
pub(super) struct ChangedAddresses(Vec<(Text, Vec<Text>)>);

impl ChangedAddresses {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The addresses by the own name of their service, each once.
    pub(super) fn by_own_name(self, policy: &Policy) -> Map<Text, Vec<Text>> {
        let mut services = Map::<_, Vec<_>>::default();
        for (name, addresses) in self.0 {
            services.entry(policy.service_name(&name)).or_default().extend(addresses);
        }
        for addresses in services.values_mut() {
            addresses.sort_unstable();
            addresses.dedup();
        }
        services
    }

    /// Edits the list of `name` in `fleet`, and notes the addresses that `edit` returns.
    fn record(&mut self, fleet: &mut Fleet, name: Text, edit: impl FnOnce(&mut InstanceList) -> Vec<Text>) {
        let is_new = !fleet.contains_key(&name);
        let addresses = edit(fleet.entry(name.clone()).or_default());
        if is_new || !addresses.is_empty() {
            self.0.push((name, addresses));
        }
    }
}

impl Inputs {
    pub(super) fn new(source_count: usize) -> Self {
        let fed = std::iter::repeat_with(Fleet::default).take(source_count).collect();
        Self { listed: Fleet::default(), fed, started: false }
    }

    /// Replaces the instances that a source feeds for one service.
    pub(super) fn replace_fed(
        &mut self,
        source: usize,
        service: &str,
        instances: InstanceList,
    ) -> ChangedAddresses {
        let mut changed = ChangedAddresses::default();
        changed.record(&mut self.fed[source], host_key(service).into(), |list| list.replace(instances));
        changed
    }

    /// Makes single changes to the instances that a source feeds for these services.
    #[cfg(feature = "etcd")]
    pub(super) fn change_fed(&mut self, source: usize, changes: Map<Text, Vec<Change>>) -> ChangedAddresses {
        let mut changed = ChangedAddresses::default();
        for (service, changes) in changes {
            changed.record(&mut self.fed[source], host_key(&service).into(), |list| {
                let mut addresses = Vec::new();
                for change in changes {
                    addresses.extend(list.change(change));
                }
                addresses
            });
        }
        changed
    }

    /// Takes over the instances that a load found.
    pub(super) fn replace_listed(&mut self, loaded: &Loaded) -> ChangedAddresses {
        let services = loaded.policy.by_service(&loaded.instances);
        let mut changed = ChangedAddresses::default();

        for (name, unlisted) in self.listed.extract_if(|name, _| !services.contains_key(name)) {
            changed.0.push((name, unlisted.iter().map(|instance| instance.address().into()).collect()));
        }
        for (name, instances) in services {
            changed.record(&mut self.listed, name, |list| list.replace(InstanceList::new(instances)));
        }
        changed
    }

    /// Every name under which instances are listed or fed. There may be aliases and repeats among them.
    pub(super) fn service_names(&self) -> impl Iterator<Item = &Text> {
        self.listed.keys().chain(self.fed.iter().flat_map(Fleet::keys))
    }

    /// All the instances of the service `name`. Of two with one address, the later counts.
    pub(super) fn instances_of(&self, name: &Text, policy: &Policy) -> Vec<Arc<Instance>> {
        self.lists_of(name, policy).into_iter().flat_map(InstanceList::iter).cloned().collect()
    }

    /// The changes that bring a pool of the service `name` up to date at these addresses.
    pub(super) fn changes_at(&self, name: &Text, addresses: Vec<Text>, policy: &Policy) -> Vec<Change> {
        let lists = self.lists_of(name, policy);
        let change_at = |address: Text| match lists.iter().rev().find_map(|list| list.get(&address)) {
            Some(instance) => Change::Put(instance.clone()),
            None => Change::Remove(address),
        };
        addresses.into_iter().map(change_at).collect()
    }

    /// The instances that are listed for the service `name`, and those that are fed under that name or one of
    /// its aliases. A later list wins over an earlier one.
    fn lists_of(&self, name: &Text, policy: &Policy) -> Vec<&InstanceList> {
        let mut lists = Vec::from_iter(self.listed.get(name));

        let aliases = policy.services.get(name).into_iter().flat_map(|service| &service.aliases);
        for name in std::iter::once(name).chain(aliases) {
            lists.extend(self.fed.iter().filter_map(|fleet| fleet.get(name)));
        }
        lists
    }
}
