//! Publishing a new view whenever a source has something new to say.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use liveway_policy::load::{Loaded, Loader, Policy};
use liveway_policy::notes::notes;
use liveway_policy::snapshot::{Here, Snapshot};
use liveway_policy::{Diagnostics, Document, Instance, Map, Text};
use parking_lot::Mutex;

use super::callee::Callee;
use super::inputs::Inputs;
use super::provided::ProvidedServices;
use super::settings::Settings;
use super::view::View;
use super::write_epoch::WriteEpoch;
use crate::clock::{Nanos, wall};

/// Holds the current view, and what it was made from. A source is named by its position.
pub(crate) struct Store {
    /// Requests read only this, and take none of the locks.
    pub(crate) view: ArcSwap<View>,
    /// Locked for the whole of a change, so that views are published one at a time.
    inputs: Mutex<Inputs>,
    pub(crate) reloads: Mutex<Reloads>,
    /// The write epochs that ended while writes were running.
    draining: Mutex<Vec<Arc<WriteEpoch>>>,
}

/// How loading has gone, for operators.
#[derive(Default)]
pub(crate) struct Reloads {
    /// When the policy last loaded, as the time since 1970.
    pub(crate) loaded_at: Duration,
    /// The warnings of the policy that is in force.
    pub(crate) warnings: Diagnostics,
    /// The notes that the last load had.
    logged_notes: Diagnostics,
    /// What is wrong with each source, for as long as it is wrong.
    pub(crate) errors: Map<usize, String>,
}

impl Store {
    /// A store with an empty policy. It only gathers what the sources say until [`Self::start`] is called.
    pub(crate) fn new(settings: Arc<Settings>, loader: Loader, source_count: usize) -> Self {
        Self {
            view: ArcSwap::from_pointee(view_of_policy(&Arc::default(), &settings, None, 0)),
            inputs: Mutex::new(Inputs::new(loader, source_count)),
            reloads: Mutex::default(),
            draining: Mutex::default(),
        }
    }

    /// Loads and publishes what has been gathered. From now on, each change takes effect at once.
    pub(crate) fn start(&self) -> Result<(), Diagnostics> {
        let inputs = &mut *self.inputs.lock();
        inputs.started = true;
        self.reload(inputs)
    }

    /// Replaces one source's documents, unless the policy would then not load.
    pub(crate) fn set_documents(&self, source: usize, documents: Vec<Document>) -> Result<(), Diagnostics> {
        let inputs = &mut *self.inputs.lock();
        let before = inputs.replace_documents(source, documents);

        let needs_reload = inputs.started && before != inputs.documents(source);
        if needs_reload && let Err(diagnostics) = self.reload(inputs) {
            inputs.replace_documents(source, before);
            self.report(source, Some(diagnostics.errors().to_string()));
            return Err(diagnostics);
        }
        self.report(source, None);
        Ok(())
    }

    /// Replaces one source's instances of one service. No other service is looked at.
    pub(crate) fn set_instances(&self, source: usize, service: &str, instances: Vec<Arc<Instance>>) {
        let inputs = &mut *self.inputs.lock();
        let differs = inputs.replace_fed(source, service, instances);
        if !inputs.started || !differs {
            return;
        }

        let current = self.view.load_full();
        let mut next = current.successor();
        rebuild_target(&current.snapshot.policy.service_name(service), inputs, &current, &mut next);
        self.view.store(Arc::new(next));
    }

    /// Says what is wrong with a source, or that nothing is. An error is logged and counted once, however
    /// often it is reported while it lasts.
    pub(crate) fn report(&self, source: usize, error: Option<String>) {
        let errors = &mut self.reloads.lock().errors;
        let counters = &self.view.load().settings.counters;
        match error {
            Some(error) if errors.get(&source) != Some(&error) => {
                tracing::error!(error, "a reload failed, and the last good policy stays in force");
                counters.failed_reloads.fetch_add(1, Relaxed);
                errors.insert(source, error);
            }
            Some(_) => {}
            None => drop(errors.remove(&source)),
        }
        counters.failing_sources.store(errors.len() as u64, Relaxed);
    }

    /// Makes an error that was reported earlier the source's current one again. It is neither logged nor counted.
    #[cfg(feature = "etcd")]
    pub(crate) fn restate(&self, source: usize, error: &str) {
        if let Some(current) = self.reloads.lock().errors.get_mut(&source) {
            error.clone_into(current);
        }
    }

    /// Whether a write that an earlier policy admitted is still running.
    #[cfg(feature = "etcd")]
    pub(crate) fn is_draining(&self) -> bool {
        self.draining.lock().iter().any(|write_epoch| write_epoch.has_writes())
    }

    /// The source that holds the document with this name.
    #[cfg(feature = "gateway")]
    pub(crate) fn source_of(&self, name: &str) -> Option<usize> {
        self.inputs.lock().source_of(name)
    }

    /// Loads the documents, and publishes the result if they have no errors.
    fn reload(&self, inputs: &mut Inputs) -> Result<(), Diagnostics> {
        let loaded = inputs.load()?;
        let version = self.publish(inputs, &loaded);
        self.note_reload(version, loaded.warnings);
        Ok(())
    }

    /// Publishes the view of a load, and returns its version.
    fn publish(&self, inputs: &mut Inputs, loaded: &Loaded) -> u64 {
        let current = self.view.load_full();
        let relisted = inputs.replace_listed(loaded);
        // The loader returns the same policy if only documents of instances have changed.
        let is_new_policy = !Arc::ptr_eq(&loaded.policy, &current.snapshot.policy);

        let (mut next, to_rebuild) = if is_new_policy {
            let now = current.settings.clock.now();
            let next = view_of_policy(&loaded.policy, &current.settings, Some(&current), now);
            (next, all_services(&loaded.policy, inputs, &current))
        } else {
            (current.successor(), relisted)
        };
        for name in &to_rebuild {
            rebuild_target(name, inputs, &current, &mut next);
        }

        let version = next.version;
        self.view.store(Arc::new(next));
        if is_new_policy {
            self.end_write_epoch(&current.write_epoch);
        }
        version
    }

    fn end_write_epoch(&self, ended: &Arc<WriteEpoch>) {
        ended.end();
        let mut draining = self.draining.lock();
        draining.push(ended.clone());
        draining.retain(|write_epoch| write_epoch.has_writes());
    }

    /// Records a successful load, and logs those of its warnings and notes that the previous load did not have.
    fn note_reload(&self, version: u64, warnings: Diagnostics) {
        let notes = notes(&self.view.load().snapshot);
        let reloads = &mut *self.reloads.lock();
        log_new(&warnings, &reloads.warnings);
        log_new(&notes, &reloads.logged_notes);
        tracing::info!(version, "the policy is loaded");

        reloads.loaded_at = wall();
        reloads.warnings = warnings;
        reloads.logged_notes = notes;
    }
}

fn log_new(diagnostics: &Diagnostics, logged_before: &Diagnostics) {
    let logged: BTreeSet<_> = logged_before.iter().map(|diagnostic| diagnostic.message()).collect();
    for diagnostic in diagnostics.iter().filter(|diagnostic| !logged.contains(diagnostic.message())) {
        tracing::warn!("{diagnostic}");
    }
}

/// The first view of `policy`, with a write epoch of its own and no service to call yet. The server stack's
/// limiters are carried over from `earlier`.
fn view_of_policy(
    policy: &Arc<Policy>,
    settings: &Arc<Settings>,
    earlier: Option<&View>,
    now: Nanos,
) -> View {
    let here = Here::new(policy, &settings.name, &settings.location, settings.tagging);
    let earlier_services = earlier.map(|earlier| &*earlier.provided_services);
    let provided_services = ProvidedServices::new(policy, &here, earlier_services, now);

    View {
        snapshot: Snapshot::new(policy.clone(), here),
        settings: settings.clone(),
        provided_services: Arc::new(provided_services),
        write_epoch: Arc::default(),
        version: earlier.map_or(0, |earlier| earlier.version + 1),
    }
}

/// Every service that can be called under a new policy, by its own name.
fn all_services(policy: &Policy, inputs: &Inputs, current: &View) -> BTreeSet<Text> {
    let declared = policy.services.list.iter().map(|service| &service.name);
    // A service that has lost its last instance stays known, or its calls would go to DNS.
    let once_populated = current
        .snapshot
        .targets()
        .filter(|target| target.state.has_had_instances)
        .map(|target| &target.service.name);

    let names = inputs.service_names().chain(once_populated).chain(declared);
    names.map(|name| policy.service_name(name)).collect()
}

/// Puts the service `name` into `next`, with its instances from `inputs` and its state from `current`.
fn rebuild_target(name: &Text, inputs: &Inputs, current: &View, next: &mut View) {
    let instances = inputs.instances_of(name, &next.snapshot.policy);
    let earlier = current.snapshot.target(name).map(Arc::as_ref);
    next.snapshot
        .set(name, &instances, |service, pool| Callee::new(service, pool, earlier, &current.settings));
}
