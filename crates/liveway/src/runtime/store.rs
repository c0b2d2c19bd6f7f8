//! Publishing a new view whenever a source has something new to say.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use liveway_policy::load::{Loaded, Loader, Policy};
use liveway_policy::notes::notes;
#[cfg(feature = "etcd")]
use liveway_policy::pool::Change;
use liveway_policy::route::is_write_awaited;
use liveway_policy::snapshot::{Here, Snapshot};
use liveway_policy::space::WriteStop;
use liveway_policy::{Diagnostics, Document, Instance, Map, Severity, Text};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::callee::Callee;
use super::documents::Documents;
use super::inputs::{ChangedAddresses, Inputs};
use super::instance_list::InstanceList;
use super::keyring::{KeyOpener, Keyring};
use super::provided::ProvidedServices;
use super::retired::{Leftover, Retired};
use super::settings::Settings;
use super::view::{View, shift_settles_at};
use super::write_epoch::WriteEpoch;
use crate::clock::{Nanos, wall};
use crate::context::Context;

/// Holds the current view, and what it was made from. A source is named by its position.
pub(crate) struct Store {
    /// Requests read only this, and take none of the locks.
    pub(crate) view: ArcSwap<View>,
    /// Locked for the whole of a change of documents, and before any other lock. Instances can change meanwhile.
    loader: Mutex<Loader>,
    /// Changed only by whoever holds `loader`, and locked only for a moment.
    documents: Mutex<Documents>,
    /// Locked while a view is built, so that views are published one at a time.
    inputs: Mutex<Inputs>,
    retired: Retired,
    pub(crate) reloads: Mutex<Reloads>,
    /// The write epochs that ended while writes were running.
    ended_epochs: Mutex<Vec<Arc<WriteEpoch>>>,
    /// Wakes the calls that are on hold, after the view of each new policy is published.
    pub(crate) new_policies: watch::Sender<()>,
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
    pub(crate) fn new(settings: Settings, loader: Loader, source_count: usize) -> Arc<Self> {
        Arc::new_cyclic(|store| {
            let settings = Arc::new(Settings { store: store.clone(), ..settings });
            Self {
                view: ArcSwap::from_pointee(view_of_policy(
                    &Arc::default(),
                    Keyring::default(),
                    &settings,
                    None,
                    0,
                )),
                loader: Mutex::new(loader),
                documents: Mutex::new(Documents::new(source_count)),
                inputs: Mutex::new(Inputs::new(source_count)),
                retired: Retired::default(),
                reloads: Mutex::default(),
                ended_epochs: Mutex::default(),
                new_policies: watch::Sender::default(),
            }
        })
    }

    /// Loads and publishes what has been gathered. From now on, each change takes effect at once.
    pub(crate) fn start(&self) -> Result<(), Diagnostics> {
        let loader = &mut *self.loader.lock();
        let documents = self.documents.lock().clone();
        self.reload(loader, &documents)
    }

    /// Replaces one source's documents, unless the policy would then not load.
    pub(crate) fn set_documents(
        &self,
        source: usize,
        documents: Vec<Document>,
        stop: Option<WriteStop>,
    ) -> Result<(), Diagnostics> {
        let loader = &mut *self.loader.lock();
        let mut proposed = self.documents.lock().clone();
        let differs = proposed.replace(source, documents, stop);

        let needs_reload = differs && self.inputs.lock().started;
        if needs_reload && let Err(diagnostics) = self.reload(loader, &proposed) {
            self.report(source, Some(diagnostics.errors().to_string()));
            return Err(diagnostics);
        }
        *self.documents.lock() = proposed;
        self.report(source, None);
        Ok(())
    }

    /// Replaces one source's instances of one service. No other service is looked at.
    pub(crate) fn set_instances(&self, source: usize, service: &str, instances: Vec<Arc<Instance>>) {
        let instances = InstanceList::new(instances);
        let inputs = &mut *self.inputs.lock();
        let changed = inputs.replace_fed(source, service, instances);
        self.publish_instances(inputs, changed);
    }

    /// Makes single changes to one source's instances of these services, and publishes them together.
    #[cfg(feature = "etcd")]
    pub(crate) fn change_instances(&self, source: usize, changes: Map<Text, Vec<Change>>) {
        let inputs = &mut *self.inputs.lock();
        let changed = inputs.change_fed(source, changes);
        self.publish_instances(inputs, changed);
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
            None if errors.remove(&source).is_some() => {
                tracing::info!("a source that had failed works again")
            }
            None => {}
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
    pub(crate) fn has_earlier_writes(&self) -> bool {
        self.ended_epochs.lock().iter().any(|write_epoch| write_epoch.has_writes())
    }

    /// Whether a write that an earlier policy admitted is still running, and a shift that is under way waits for it.
    pub(crate) fn has_awaited_writes(&self) -> bool {
        let view = self.view.load();
        let Snapshot { policy, here, .. } = &view.snapshot;
        let is_awaited = |context: &Context| is_write_awaited(policy, here, &context.data().keys);
        self.ended_epochs.lock().iter().any(|write_epoch| write_epoch.has_write_that(is_awaited))
    }

    /// The source that holds the document with this name.
    #[cfg(feature = "gateway")]
    pub(crate) fn source_of(&self, name: &str) -> Option<usize> {
        self.documents.lock().source_of(name)
    }

    /// Loads the documents, and publishes the result if they have no errors.
    fn reload(&self, loader: &mut Loader, documents: &Documents) -> Result<(), Diagnostics> {
        let loaded = loader.load_with_stops(&documents.all(), &documents.stops())?;
        let version = self.publish(&loaded)?;
        self.note_reload(version, loaded.warnings);
        Ok(())
    }

    /// Publishes the view of a load, and returns its version. It fails if a key that is needed cannot be used.
    fn publish(&self, loaded: &Loaded) -> Result<u64, Diagnostics> {
        let current = self.view.load_full();
        // The loader returns the same policy if only documents of instances have changed.
        let is_new_policy = !Arc::ptr_eq(&loaded.policy, &current.snapshot.policy);
        let opener = KeyOpener::new(&current.settings.policy_folders, wall(), Severity::Error);
        let keyring = is_new_policy
            .then(|| Keyring::open(&loaded.policy, &current.settings.name, opener))
            .transpose()?;
        drop(current);

        let inputs = &mut *self.inputs.lock();
        inputs.started = true;
        let relisted = inputs.replace_listed(loaded);
        Ok(match keyring {
            Some(keyring) => self.publish_policy(inputs, &loaded.policy, keyring),
            None => self.publish_changes(inputs, relisted),
        })
    }

    /// Publishes the first view of a policy, and returns its version.
    fn publish_policy(&self, inputs: &Inputs, policy: &Arc<Policy>, keyring: Keyring) -> u64 {
        // This copy outlives the published view, which requests may then drop without freeing much.
        let current = View::clone(&self.view.load());
        let now = current.settings.clock.now();
        let mut next = view_of_policy(policy, keyring, &current.settings, Some(&current), now);
        for name in &all_services(policy, inputs, &current) {
            rebuild_target(name, inputs, &current, &mut next);
        }

        let version = next.version;
        self.view.store(Arc::new(next));
        self.end_write_epoch(&current.write_epoch);
        self.new_policies.send_replace(());

        // A response's body holds its target for longer than the call holds the view.
        for target in current.snapshot.targets() {
            self.retired.keep(Leftover::Target(target.clone()));
        }
        self.retired.keep(Leftover::Policy(current));
        version
    }

    /// Publishes a change of fed instances, if there is one and the store has started.
    fn publish_instances(&self, inputs: &Inputs, changed: ChangedAddresses) {
        if inputs.started && !changed.is_empty() {
            self.publish_changes(inputs, changed);
        }
    }

    /// Publishes a view in which these addresses are as `inputs` has them, and returns its version.
    fn publish_changes(&self, inputs: &Inputs, changed: ChangedAddresses) -> u64 {
        let current = self.view.load_full();
        let policy = &current.snapshot.policy;
        let mut next = current.successor();
        let mut replaced = Vec::new();

        for (name, addresses) in changed.by_own_name(policy) {
            match current.snapshot.target(&name) {
                Some(target) if !target.pool.is_better_rebuilt(addresses.len()) => {
                    let changes = inputs.changes_at(&name, addresses, policy);
                    next.snapshot
                        .change(target, &changes, |pool, positions| Callee::changed(target, pool, positions));
                }
                target => {
                    rebuild_target(&name, inputs, &current, &mut next);
                    replaced.extend(target.cloned());
                }
            }
        }

        let version = next.version;
        self.view.store(Arc::new(next));
        drop(current);
        for target in replaced {
            self.retired.keep(Leftover::Target(target));
        }
        version
    }

    fn end_write_epoch(&self, ended: &Arc<WriteEpoch>) {
        ended.end();
        let mut ended_epochs = self.ended_epochs.lock();
        ended_epochs.push(ended.clone());
        ended_epochs.retain(|write_epoch| write_epoch.has_writes());
    }

    /// Records a successful load, and logs those of its warnings and notes that the previous load did not have.
    fn note_reload(&self, version: u64, warnings: Diagnostics) {
        let notes = notes(&self.view.load_full().snapshot);
        let mut reloads = self.reloads.lock();
        reloads.loaded_at = wall();
        let earlier_warnings = std::mem::replace(&mut reloads.warnings, warnings.clone());
        let earlier_notes = std::mem::replace(&mut reloads.logged_notes, notes.clone());
        // Logging may be slow, and requests and other sources take this lock too.
        drop(reloads);

        log_new(&warnings, &earlier_warnings);
        log_new(&notes, &earlier_notes);
        tracing::info!(version, "the policy is loaded");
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
    keyring: Keyring,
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
        keyring: Arc::new(keyring),
        write_epoch: Arc::default(),
        shift_settles_at: earlier.map_or(0, |earlier| shift_settles_at(&policy.spaces, earlier, now)),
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
    // The name may have been an alias. Its service keeps its own state, or two would count in the same counters.
    let earlier = current.snapshot.target(name).map(Arc::as_ref);
    let earlier = earlier.filter(|earlier| earlier.service.name.eq_ignore_ascii_case(name));
    next.snapshot
        .set(name, &instances, |service, pool| Callee::new(service, pool, earlier, &current.settings));
}
