//! Gathering what the sources say, and publishing views of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use liveway_policy::load::{Loaded, Loader, Policy};
use liveway_policy::snapshot::{Here, Snapshot};
use liveway_policy::{Diagnostics, Document, Instance, Map, Text};
use parking_lot::Mutex;

use crate::clock::wall;
use crate::runtime::callee::Callee;
use crate::runtime::settings::Settings;
use crate::runtime::view::{Served, View, WriteEpoch};

type Fleet = Map<Text, Vec<Arc<Instance>>>;

/// Requests read `view` and never take the lock.
pub(crate) struct Store {
    pub(crate) view: ArcSwap<View>,
    inputs: Mutex<Inputs>,
    pub(crate) reloads: Mutex<Reloads>,
    /// The eras that have ended while writes were running.
    draining: Mutex<Vec<Arc<WriteEpoch>>>,
}

/// What one source has last said and that was accepted.
#[derive(Default)]
struct Input {
    documents: Vec<Document>,
    /// By the name that the source used, in lower case.
    instances: Fleet,
}

struct Inputs {
    sources: Vec<Input>,
    loader: Loader,
    /// The instances in the documents, by their service's own name.
    listed: Fleet,
    /// Until the first load, sources only gather: one may refer to what another holds.
    started: bool,
}

#[derive(Default)]
pub(crate) struct Reloads {
    /// When the policy last loaded, since 1970.
    pub(crate) loaded_at: Duration,
    pub(crate) warnings: Diagnostics,
    /// What is wrong with each source, for as long as it is.
    pub(crate) errors: Map<usize, String>,
}

impl Store {
    pub(crate) fn new(settings: Arc<Settings>, loader: Loader, sources: usize) -> Self {
        let policy = Arc::<Policy>::default();
        let here = Here::new(&policy, &settings.name, &settings.location, settings.tagging);
        let served = Arc::new(Served::new(&policy, &here, None, 0));
        let view = View {
            snapshot: Snapshot::new(policy, here),
            settings,
            served,
            write_epoch: Arc::default(),
            version: 0,
        };
        let sources = std::iter::repeat_with(Input::default).take(sources).collect();
        let inputs = Mutex::new(Inputs { sources, loader, listed: Fleet::default(), started: false });
        Self {
            view: ArcSwap::from_pointee(view),
            inputs,
            reloads: Mutex::default(),
            draining: Mutex::default(),
        }
    }

    pub(crate) fn start(&self) -> Result<(), Diagnostics> {
        let inputs = &mut *self.inputs.lock();
        inputs.started = true;
        inputs.load().map(|loaded| self.publish(inputs, loaded))
    }

    /// Replaces one source's documents, unless the policy would then not load.
    pub(crate) fn set_documents(&self, source: usize, documents: Vec<Document>) -> Result<(), Diagnostics> {
        let inputs = &mut *self.inputs.lock();
        let before = std::mem::replace(&mut inputs.sources[source].documents, documents);
        if inputs.started && before != inputs.sources[source].documents {
            match inputs.load() {
                Ok(loaded) => self.publish(inputs, loaded),
                Err(diagnostics) => {
                    inputs.sources[source].documents = before;
                    self.report(source, Some(diagnostics.errors().to_string()));
                    return Err(diagnostics);
                }
            }
        }
        self.report(source, None);
        Ok(())
    }

    /// Replaces one source's instances of one service. No other service is looked at.
    pub(crate) fn set_instances(&self, source: usize, service: &str, instances: Vec<Arc<Instance>>) {
        let inputs = &mut *self.inputs.lock();
        let name = liveway_policy::request::host_key(service);
        let before = inputs.sources[source].instances.insert(name.as_ref().into(), instances);
        if inputs.started && before.as_ref() != inputs.sources[source].instances.get(&*name) {
            let current = self.view.load_full();
            let mut next = View { version: current.version + 1, ..View::clone(&current) };
            inputs.set_service(&mut next, &current, &current.snapshot.policy.service_name(service));
            self.view.store(Arc::new(next));
        }
    }

    /// Says what is wrong with a source, or that nothing is. An error counts once while it lasts.
    pub(crate) fn report(&self, source: usize, error: Option<String>) {
        let errors = &mut self.reloads.lock().errors;
        match error {
            None => drop(errors.remove(&source)),
            Some(error) if errors.get(&source) == Some(&error) => {}
            Some(error) => {
                tracing::error!(error, "a reload failed, and the last good policy stays in force");
                self.view.load().settings.counters.failed_reloads.fetch_add(1, Relaxed);
                errors.insert(source, error);
            }
        }
    }

    fn publish(&self, inputs: &mut Inputs, loaded: Loaded) {
        let (current, policy) = (self.view.load_full(), &loaded.policy);
        let before = std::mem::replace(&mut inputs.listed, policy.by_service(&loaded.instances));
        let mut next = View { version: current.version + 1, ..View::clone(&current) };
        let listed = inputs.listed.keys().chain(before.keys());
        let is_new = !Arc::ptr_eq(policy, &current.snapshot.policy);
        let changed: BTreeSet<Text> = if is_new {
            let settings = &current.settings;
            let here = Here::new(policy, &settings.name, &settings.location, settings.tagging);
            next.served = Arc::new(Served::new(policy, &here, Some(&current.served), settings.clock.now()));
            (next.snapshot, next.write_epoch) = (Snapshot::new(policy.clone(), here), Arc::default());
            // A service that has lost its last instance stays known, or its calls would go to DNS.
            let known = current
                .snapshot
                .targets()
                .filter(|target| target.state.has_had_instances)
                .map(|target| &target.service.name);
            let given = inputs.sources.iter().flat_map(|source| source.instances.keys());
            let declared = policy.services.list.iter().map(|service| &service.name);
            inputs
                .listed
                .keys()
                .chain(known)
                .chain(given)
                .chain(declared)
                .map(|name| policy.service_name(name))
                .collect()
        } else {
            listed.filter(|name| before.get(*name) != inputs.listed.get(*name)).cloned().collect()
        };
        changed.iter().for_each(|name| inputs.set_service(&mut next, &current, name));
        let version = next.version;
        self.view.store(Arc::new(next));
        if is_new {
            current.write_epoch.end();
            let mut draining = self.draining.lock();
            draining.push(current.write_epoch.clone());
            draining.retain(|write_epoch| write_epoch.has_writes());
        }
        let reloads = &mut *self.reloads.lock();
        let known: BTreeSet<_> = reloads.warnings.iter().map(|warning| warning.message()).collect();
        loaded
            .warnings
            .iter()
            .filter(|warning| !known.contains(warning.message()))
            .for_each(|warning| tracing::warn!("{warning}"));
        tracing::info!(version, "the policy is loaded");
        (reloads.loaded_at, reloads.warnings) = (wall(), loaded.warnings);
    }

    /// Whether a write that an earlier policy admitted is still running.
    #[cfg(feature = "etcd")]
    pub(crate) fn is_draining(&self) -> bool {
        self.draining.lock().iter().any(|write_epoch| write_epoch.has_writes())
    }

    /// The position of the source that holds the document with this name.
    #[cfg(feature = "gateway")]
    pub(crate) fn source_of(&self, name: &str) -> Option<usize> {
        let holds = |source: &Input| source.documents.iter().any(|document| document.name() == name);
        self.inputs.lock().sources.iter().position(holds)
    }
}

impl Inputs {
    fn load(&mut self) -> Result<Loaded, Diagnostics> {
        self.loader
            .load(&self.sources.iter().flat_map(|source| &source.documents).cloned().collect::<Vec<_>>())
    }

    fn set_service(&self, next: &mut View, current: &View, name: &Text) {
        let policy = next.snapshot.policy.clone();
        let names = [name]
            .into_iter()
            .chain(policy.services.get(name).into_iter().flat_map(|service| &service.aliases));
        let given =
            names.flat_map(|name| self.sources.iter().filter_map(move |source| source.instances.get(name)));
        let instances: Vec<_> = self.listed.get(name).into_iter().chain(given).flatten().cloned().collect();
        let earlier = current.snapshot.target(name).map(|target| &**target);
        next.snapshot
            .set(name, &instances, |service, pool| Callee::new(service, pool, earlier, &current.settings));
    }
}
