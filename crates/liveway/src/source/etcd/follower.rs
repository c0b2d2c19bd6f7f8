//! Following etcd, from the process's start until it leaves the fleet.
//!
//! Three things run side by side on one connection: the follower's own turns, a watch that tells it when the policy
//! has changed, and the [`InstanceWatch`].

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::copy::{CopyWriter, DiskCopy};
use super::fence::Fence;
use super::handle::Handle;
use super::instance_watch::InstanceWatch;
use super::leaving::leave;
use super::policy::AppliedPolicy;
use super::problems::Problems;
use super::registration::Registration;
use super::settings::EtcdSettings;
use super::watch::{Watch, pause_before_retry, wait_for_connection};
use crate::error::Error;
use crate::source::feed::Feed;
use crate::source::storage::etcd::failure::is_full;
use crate::source::storage::etcd::keys::Keys;
use crate::source::storage::etcd::layout::{POLICY, decode};
use crate::source::storage::etcd::registry::Registry;

/// How often the follower looks whether a heartbeat, a save or a report is due.
const TURN_INTERVAL: Duration = Duration::from_millis(50);

/// Keeps one process in step with etcd.
pub(super) struct Follower {
    feed: Feed,
    handle: Arc<Handle>,
    should_leave: watch::Receiver<bool>,
    registry: Registry,
    registration: Registration,
    /// Why the process could not register, although etcd answers.
    refusal: Option<String>,
    policy: AppliedPolicy,
    instances: Arc<InstanceWatch>,
    /// The revision at which `start` has listed the instances, if it has.
    listed_at: Option<i64>,
    fence: Fence,
    copy: CopyWriter,
    problems: Problems,
    /// The serial of the connection over which the process has registered.
    connection: Option<u64>,
    next_renewal: Instant,
    next_heartbeat: Instant,
}

impl Follower {
    /// Joins the fleet or, if etcd is down, starts from the copy on disk.
    pub(super) async fn start(etcd: EtcdSettings, feed: &Feed) -> Result<Self, Error> {
        let mut follower = Self::new(etcd, feed)?;
        feed.register_writable(follower.handle.clone());

        match follower.join().await {
            Ok(()) => {
                follower.use_copy_if_etcd_is_empty()?;
                follower.report_problems(None);
            }
            Err(error) => follower.start_without_etcd(error)?,
        }
        Ok(follower)
    }

    fn new(etcd: EtcdSettings, feed: &Feed) -> Result<Self, Error> {
        let store = feed.store().ok_or_else(|| Error::of_source("the governance is gone"))?;
        let settings = store.view.load().settings.clone();

        let registry = etcd.registry();
        let registration = Registration::new(registry.keys.clone(), &settings, &etcd)?;
        let own_key = registration.record.id.clone();
        let instances = InstanceWatch::new(registry.keys.clone(), feed.clone(), etcd.lease, own_key);
        let fence = Fence::new(settings, etcd.fence);
        let copy = CopyWriter::new(etcd.copy_path.clone());
        let handle = Arc::new(Handle::new(etcd));
        Ok(Self {
            feed: feed.clone(),
            should_leave: handle.should_leave.subscribe(),
            handle,
            registry,
            registration,
            refusal: None,
            policy: AppliedPolicy::default(),
            instances: Arc::new(instances),
            listed_at: None,
            fence,
            copy,
            problems: Problems::default(),
            connection: None,
            next_renewal: Instant::now(),
            next_heartbeat: Instant::now(),
        })
    }

    /// Reads the instances, and then registers and reads the policy. The listing may take longer than a lease.
    async fn join(&mut self) -> Result<(), Error> {
        // A small exchange finds out soonest that etcd is down.
        self.registry.keys.get(POLICY).await?;
        self.listed_at = Some(self.instances.list().await?);

        self.renew().await?;
        if self.registration.is_registered() {
            self.instances.add(self.registration.instance());
        }
        self.heartbeat().await
    }

    /// An etcd that has lost its data must not leave the process without its guard and limits.
    fn use_copy_if_etcd_is_empty(&mut self) -> Result<(), Error> {
        if !self.policy.is_from_etcd()
            && let Some(path) = &self.handle.settings.copy_path
            && let Ok(copy) = DiskCopy::read(path)
            && !copy.documents.is_empty()
        {
            self.policy.restore(copy.documents, &self.feed)?;
            self.feed.report(Err("etcd holds no policy, so the copy on disk is in force"));
        }
        Ok(())
    }

    /// Carries on after the first join has failed with `error`. Only a process with a copy on disk can.
    fn start_without_etcd(&mut self, error: Error) -> Result<(), Error> {
        let Some(path) = &self.handle.settings.copy_path else { return Err(error) };

        // If etcd was lost only after its policy had been read, that policy stays: the copy may be older.
        if !self.policy.is_from_etcd() {
            let copy = DiskCopy::read(path).map_err(|cause| {
                Error::of_source(format!("{error}; and the copy on disk cannot be used: {cause}"))
            })?;
            self.policy.restore(copy.documents, &self.feed)?;
            if self.listed_at.is_none() {
                self.instances.add(copy.instances);
            }
        }

        self.report_problems(Some(error));
        Ok(())
    }

    /// Follows etcd until the process is to leave the fleet, and then leaves it.
    pub(super) async fn follow(mut self) {
        let keys = self.registry.keys.clone();
        let instances = self.instances.clone();
        let policy_changed = Notify::new();
        tokio::select! {
            () = instances.follow(self.listed_at) => {}
            () = watch_policy(&keys, &policy_changed) => {}
            () = self.take_turns(&policy_changed) => {}
        }

        if let Err(error) = leave(&mut self.registration, &self.fence, &self.feed).await {
            tracing::warn!(%error, id = self.registration.record.id, "this process's record stays in etcd");
        }
    }

    async fn take_turns(&mut self, policy_changed: &Notify) {
        while !*self.should_leave.borrow() {
            if let Err(error) = self.take_turn().await {
                self.report_problems(Some(error));
                self.connection = None;
                pause_before_retry().await;
                continue;
            }

            self.report_problems(None);
            if timeout(TURN_INTERVAL, policy_changed.notified()).await.is_ok() {
                self.next_heartbeat = Instant::now();
            }
        }
    }

    /// Does whatever is due: the renewal, the heartbeat, saving the copy, and reporting this process's state.
    async fn take_turn(&mut self) -> Result<(), Error> {
        // Over a new connection, etcd may be one that has been restored or rebuilt.
        let is_new_connection =
            self.connection.is_none() || self.connection != self.registry.keys.cluster.serial();
        if is_new_connection || self.instances.take_own_deletion() {
            self.registration.doubt();
            self.next_renewal = Instant::now();
        }

        if Instant::now() >= self.next_renewal {
            self.renew().await?;
        }
        if Instant::now() >= self.next_heartbeat {
            self.heartbeat().await?;
        }

        if self.instances.take_unsaved_changes() {
            self.copy.instances_changed();
        }
        if self.copy.is_due(Instant::now()) {
            self.copy.save(self.registration.record.applied, self.policy.documents(), &self.instances).await;
        }

        self.update_record();
        let reported = self.registration.report().await;
        self.carry_on_if_full(reported)
    }

    /// Renews the lease, and registers if the process is not registered.
    ///
    /// The policy is read after each registration. So a shift either sees this process, or has published before
    /// this process reads.
    async fn renew(&mut self) -> Result<(), Error> {
        self.next_renewal = Instant::now() + self.handle.settings.renewal_interval();
        self.registration.renew_lease().await?;

        if !self.registration.is_registered() {
            // This may be an etcd that was rebuilt, to whose versions the last report does not refer.
            self.registration.record.drained = 0;
            self.refusal = None;
            let registered = self.registration.register().await;
            self.carry_on_if_full(registered)?;

            self.connection = self.registry.keys.cluster.serial();
            self.next_heartbeat = Instant::now();
        }
        Ok(())
    }

    /// An etcd that is full still serves the policy and the instances. The next renewal tries to write again.
    fn carry_on_if_full(&mut self, written: Result<(), Error>) -> Result<(), Error> {
        match written {
            Err(error) if is_full(&error) => {
                self.registration.doubt();
                self.refusal = Some(format!("this process cannot register: {error}"));
                Ok(())
            }
            other => other,
        }
    }

    /// Reads the head, applies the policy if that has changed, and puts the fence off.
    async fn heartbeat(&mut self) -> Result<(), Error> {
        let asked_at = Instant::now();
        self.next_heartbeat = asked_at + self.handle.settings.heartbeat_interval();

        match self.registry.keys.get(POLICY).await? {
            // A policy that did not load is tried again each time, as the fault may be in another source.
            Some(head) if !self.policy.is_up_to_date_with(&decode(&head)?) => {
                self.apply_latest_policy().await?
            }
            Some(_) => {}
            None => {
                self.policy.forget_head();
                self.registration.record.applied = 0;
            }
        }

        if self.registration.is_known_to_shifts().await? {
            self.fence.put_off(self.policy.load_error().is_none().then_some(asked_at));
        } else {
            self.fence.raise();
        }
        Ok(())
    }

    /// Reads the published policy, and puts it in force.
    async fn apply_latest_policy(&mut self) -> Result<(), Error> {
        let published = self.registry.read().await?;
        let version = published.head.version;
        if version == 0 {
            return Ok(());
        }

        let record = &mut self.registration.record;
        if version <= record.applied {
            // etcd has been rebuilt, and the versions that were reported are of another history.
            record.applied = 0;
            record.drained = 0;
        }

        let has_loaded = self.policy.apply(published, &self.feed).await?;
        if has_loaded {
            record.applied = version;
            self.handle.applied.send_replace(version);
            self.copy.policy_changed();
            self.problems.forget();
        }
        Ok(())
    }

    fn update_record(&mut self) {
        let record = &mut self.registration.record;
        let earlier_writes_have_ended = self.feed.store().is_some_and(|store| !store.is_draining());
        if earlier_writes_have_ended {
            record.drained = record.applied;
        }
        record.old_copy = self.copy.is_behind();
        record.error = self.policy.load_error().or(self.copy.error()).map(str::to_owned);
    }

    /// Reports the one thing that matters most: the failure of this turn, or else what else is wrong.
    fn report_problems(&mut self, failure: Option<Error>) {
        let problem = failure
            .map(|error| error.to_string())
            .or_else(|| self.policy.load_error().map(str::to_owned))
            .or_else(|| self.refusal.clone())
            .or_else(|| self.instances.error());
        self.problems.report(&self.feed, problem);
    }
}

/// Signals `changed` whenever the head may have changed.
async fn watch_policy(keys: &Keys, changed: &Notify) {
    loop {
        let mut watch = Watch::new(keys, POLICY, None);
        while watch.next().await.is_ok() {
            changed.notify_one();
        }
        // The follower finds out at once what is wrong.
        changed.notify_one();
        wait_for_connection(keys).await;
    }
}
