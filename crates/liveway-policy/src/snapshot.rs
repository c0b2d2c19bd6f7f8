//! A policy and its instances, as one process sees them.

use std::sync::Arc;

use crate::Text;
pub use crate::here::Here;
use crate::instance::Instance;
use crate::lane::Tagging;
use crate::load::Loaded;
use crate::location::Location;
use crate::policy::Policy;
use crate::pool::Pool;
use crate::service::Service;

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
