//! A policy and its instances, as one process sees them.

use std::sync::Arc;

use crate::diagnostic::suggest;
use crate::lane::Tagging;
use crate::load::{Loaded, Policy};
use crate::pool::Pool;
use crate::service::Service;
use crate::space::Standing;
use crate::{Instance, Location, Text};

/// This process's place in a policy.
#[derive(Debug)]
pub struct Here {
    pub name: Text,
    pub location: Location,
    pub standing: Standing,
    pub(crate) tagging: Tagging,
    /// The live space of calls that name none.
    pub(crate) space: Option<usize>,
    pub(crate) traffic_rules: Vec<usize>,
}

impl Here {
    pub fn new(policy: &Policy, name: &str, location: &Location, tagging: Tagging) -> Self {
        let standing = policy.spaces.standing(location);
        let space = match (standing, &policy.spaces.list[..]) {
            (Standing::In { unit, .. }, _) => Some(policy.spaces.units[unit].space),
            (_, [only]) if location.space.is_empty() => Some(only.index),
            _ => policy.spaces.get(&location.space).map(|space| space.index),
        };
        let mut location = location.clone();
        if location.lane.is_empty() {
            let label = policy.lanes.sergo.workload_labels(name, &location).next().map(Text::from);
            location.lane = label.unwrap_or_default();
        }
        let traffic_rules = policy.lanes.sergo.applying(name, &location);
        Self { name: name.into(), location, standing, tagging, space, traffic_rules }
    }

    /// Why a process here would refuse every request or guard none, if it would.
    pub fn fault(&self, policy: &Policy) -> Option<String> {
        let (spaces, Location { space, unit, cell, .. }) = (&policy.spaces, &self.location);
        match self.standing {
            Standing::Spaceless if !space.is_empty() && !spaces.list.is_empty() => {
                let help = suggest(space, spaces.list.iter().map(|space| space.id.as_str()));
                Some(format!("this process's live space, `{space}`, is not in the policy ({help})"))
            }
            Standing::Lost => {
                let help = suggest(unit, spaces.units.iter().map(|unit| unit.code.as_str()));
                Some(format!(
                    "this process's unit, `{unit}`, is not in exactly one live space of the policy ({help})"
                ))
            }
            Standing::In { unit: own, cell: None }
                if !cell.is_empty() && !spaces.units[own].cells.is_empty() =>
            {
                Some(format!(
                    "this process's cell, `{cell}`, is not in the unit `{unit}` ({})",
                    suggest(cell, spaces.cell_codes(own))
                ))
            }
            _ => None,
        }
    }

    pub fn unit(&self) -> Option<usize> {
        if let Standing::In { unit, .. } = self.standing { Some(unit) } else { None }
    }

    pub(crate) fn cell(&self) -> Option<usize> {
        if let Standing::In { cell, .. } = self.standing { cell } else { None }
    }

    pub fn group(&self) -> &str {
        &self.location.group
    }
}

/// A service that can be called, and what its callers keep about it.
#[derive(Debug)]
pub struct Target<S> {
    pub service: Arc<Service>,
    pub pool: Pool,
    pub state: S,
}

impl<S> Target<S> {
    /// A service of which nothing is known.
    pub fn bare(name: &str, state: impl FnOnce(&Service, &Pool) -> S) -> Self {
        let (service, pool) = (Arc::new(Service::bare(name)), Pool::default());
        Self { state: state(&service, &pool), service, pool }
    }
}

/// Cloning one and replacing one service in it cost the same whatever the size of the fleet.
#[derive(Debug)]
pub struct Snapshot<S = ()> {
    pub policy: Arc<Policy>,
    pub here: Arc<Here>,
    targets: rpds::HashTrieMap<Text, Arc<Target<S>>, archery::ArcTK, foldhash::fast::RandomState>,
}

impl<S> Clone for Snapshot<S> {
    fn clone(&self) -> Self {
        Self { policy: self.policy.clone(), here: self.here.clone(), targets: self.targets.clone() }
    }
}

impl<S> Snapshot<S> {
    /// A snapshot with no service yet.
    pub fn new(policy: Arc<Policy>, here: Here) -> Self {
        let targets = rpds::HashTrieMap::new_with_hasher_and_ptr_kind(Default::default());
        Self { policy, here: Arc::new(here), targets }
    }

    /// Adds or replaces a service.
    pub fn set(&mut self, name: &str, instances: &[Arc<Instance>], state: impl FnOnce(&Service, &Pool) -> S) {
        let service =
            self.policy.services.get(name).cloned().unwrap_or_else(|| Arc::new(Service::bare(name)));
        let pool = Pool::new(&service, instances, &self.policy, &self.here);
        let state = state(&service, &pool);
        self.targets.insert_mut(service.name.clone(), Arc::new(Target { service, pool, state }));
    }

    /// By name or alias, in any case.
    pub fn target(&self, name: &str) -> Option<&Arc<Target<S>>> {
        self.targets.get(name).or_else(|| self.targets.get(&self.policy.service_name(name)))
    }

    /// By a URL's host.
    #[inline]
    pub fn target_of(&self, uri: &http::Uri) -> Option<&Arc<Target<S>>> {
        // Most have no port, and finding the host in one takes as long as looking it up.
        self.targets.get(uri.authority()?.as_str()).or_else(|| self.target(uri.host()?))
    }

    pub fn targets(&self) -> impl Iterator<Item = &Arc<Target<S>>> {
        self.targets.values()
    }
}

impl Snapshot {
    /// All that was loaded, as the process `name` at `location` sees it.
    pub fn of(loaded: &Loaded, name: &str, location: &Location) -> Self {
        let policy = &loaded.policy;
        let mut snapshot = Self::new(policy.clone(), Here::new(policy, name, location, Tagging::default()));
        let mut services = policy.by_service(&loaded.instances);
        for service in &policy.services.list {
            services.entry(service.name.clone()).or_default();
        }
        services.iter().for_each(|(name, instances)| snapshot.set(name, instances, |_, _| ()));
        snapshot
    }
}
