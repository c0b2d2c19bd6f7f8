//! A policy and its instances, as one process sees them.

use std::sync::Arc;

use crate::Text;
pub use crate::here::Here;
use crate::instance::Instance;
use crate::lane::Tagging;
use crate::load::Loaded;
use crate::location::Location;
use crate::policy::Policy;
use crate::pool::{Change, Pool};
use crate::service::Service;

/// A service that can be called: its policy, its instances, and the state that its callers keep.
#[derive(Debug)]
pub struct Target<S> {
    pub service: Arc<Service>,
    pub pool: Pool,
    pub state: S,
}

impl<S> Target<S> {
    /// A target with no policy and no instances.
    pub fn bare(name: &str, state: impl FnOnce(&Service, &Pool) -> S) -> Self {
        let service = Arc::new(Service::bare(name));
        let pool = Pool::default();
        let state = state(&service, &pool);
        Self { service, pool, state }
    }
}

/// Targets by the name of their service, in a map whose clones share their entries.
type Targets<S> = rpds::HashTrieMap<Text, Arc<Target<S>>, archery::ArcTK, foldhash::fast::RandomState>;

/// A policy, this process's place in it, and the services that can be called.
///
/// The cost of cloning a snapshot, or of replacing one service in it, does not depend on the size
/// of the fleet.
#[derive(Debug)]
pub struct Snapshot<S = ()> {
    pub policy: Arc<Policy>,
    pub here: Arc<Here>,
    targets: Targets<S>,
}

// A derived `Clone` would require `S: Clone`.
impl<S> Clone for Snapshot<S> {
    fn clone(&self) -> Self {
        Self { policy: self.policy.clone(), here: self.here.clone(), targets: self.targets.clone() }
    }
}

impl<S> Snapshot<S> {
    /// A snapshot with no service yet.
    pub fn new(policy: Arc<Policy>, here: Here) -> Self {
        let targets = Targets::new_with_hasher_and_ptr_kind(Default::default());
        Self { policy, here: Arc::new(here), targets }
    }

    /// Adds or replaces a service.
    pub fn set(&mut self, name: &str, instances: &[Arc<Instance>], state: impl FnOnce(&Service, &Pool) -> S) {
        let service = match self.policy.services.get(name) {
            Some(service) => service.clone(),
            None => Arc::new(Service::bare(name)),
        };
        let instances = if service.is_external { &[] } else { instances };
        let pool = Pool::new(&service, instances, &self.policy, &self.here);
        let state = state(&service, &pool);

        self.targets.insert_mut(service.name.clone(), Arc::new(Target { service, pool, state }));
    }

    /// Replaces `target`, which is of this snapshot's policy, with one in which single instances have changed.
    ///
    /// No two changes may be of one address. `state` is given the new pool, and the positions in it that have
    /// been filled or vacated. Every other member is where it was.
    pub fn change(
        &mut self,
        target: &Target<S>,
        changes: &[Change],
        state: impl FnOnce(&Pool, &[usize]) -> S,
    ) {
        let service = target.service.clone();
        let changes = if service.is_external { &[] } else { changes };
        let (pool, positions) = target.pool.changed(changes, &service, &self.policy, &self.here);
        let state = state(&pool, &positions);

        self.targets.insert_mut(service.name.clone(), Arc::new(Target { service, pool, state }));
    }

    /// Finds a target by its name or an alias, in any case.
    pub fn target(&self, name: &str) -> Option<&Arc<Target<S>>> {
        self.targets.get(name).or_else(|| self.targets.get(&self.policy.service_name(name)))
    }

    /// Finds the target that a URL's host names.
    #[inline]
    pub fn target_of(&self, uri: &http::Uri) -> Option<&Arc<Target<S>>> {
        // The whole authority is tried first. Most have no port, and extracting the host from one
        // takes as long as the look-up.
        let authority = uri.authority()?.as_str();
        self.targets.get(authority).or_else(|| self.target(uri.host()?))
    }

    pub fn targets(&self) -> impl Iterator<Item = &Arc<Target<S>>> {
        self.targets.values()
    }
}

impl Snapshot {
    /// A snapshot of everything that was loaded, for the process `name` at `location`.
    pub fn of(loaded: &Loaded, name: &str, location: &Location) -> Self {
        let policy = &loaded.policy;
        let here = Here::new(policy, name, location, Tagging::default());

        // A service with a policy is a target even if it has no instances.
        let mut services = policy.by_service(&loaded.instances);
        for service in &policy.services.list {
            services.entry(service.name.clone()).or_default();
        }

        let mut snapshot = Self::new(policy.clone(), here);
        for (service, instances) in &services {
            snapshot.set(service, instances, |_, _| ());
        }
        snapshot
    }
}
