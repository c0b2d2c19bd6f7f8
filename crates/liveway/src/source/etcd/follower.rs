//! Following etcd, from the process's start until it leaves the fleet.
//!
//! Three things run side by side on one connection: the follower's own turns, a watch that tells it when the policy
//! has changed, and the [`InstanceWatch`].

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::copy::CopyWriter;
use super::fence::Fence;
use super::handle::Handle;
use super::instance_watch::InstanceWatch;
use super::leaving::leave;
use super::policy::{AppliedPolicy, Standing};
use super::problems::Problems;
use super::registration::Registration;
use super::settings::EtcdSettings;
use super::watch::{Watch, pause_after_refusals, wait_for_connection};
use crate::error::Error;
use crate::source::feed::Feed;
use crate::source::storage::etcd::copy::DiskCopy;
use crate::source::storage::etcd::failure::{is_full, is_refusal};
use crate::source::storage::etcd::keys::Keys;
use crate::source::storage::etcd::layout::POLICY;
use crate::source::storage::etcd::policy_keys::PolicyKeys;
use crate::source::storage::etcd::registry::Registry;

/// How often the follower looks whether a heartbeat, a save or a report is due.
const TURN_INTERVAL: Duration = Duration::from_millis(50);
/// The same while a shift waits for this process's running writes. Other writes are on hold meanwhile.
const AWAITED_TURN_INTERVAL: Duration = Duration::from_millis(5);
/// No call is held for longer than this.
const LONGEST_STAY_FOR_HELD_CALLS: Duration = Duration::from_secs(5);

/// Keeps one process in step with etcd.
pub(super) struct Follower {
    feed: Feed,
    handle: Arc<Handle>,
    should_leave: watch::Receiver<bool>,
    registry: Registry,
    registration: Registration,
    /// Why the process could not register, although etcd answers.
    registration_error: Option<String>,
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
    /// Set once the process is to leave.
    leave_by: Option<Instant>,
}

impl Follower {
    /// Joins the fleet or, if etcd is down, starts from the copy on disk.
    pub(super) async fn start(etcd: EtcdSettings, feed: &Feed) -> Result<Self, Error> {
        let mut follower = Self::new(etcd, feed)?;
        feed.register_writable(follower.handle.clone());

        // The copy comes first, because it may be newer than what etcd has.
        let copy = follower.handle.settings.copy_path.as_deref().map(DiskCopy::read);
        if let Some(Ok(copy)) = &copy {
            follower.policy.restore(copy, feed)?;
        }

        match follower.join().await {
            Ok(()) => follower.report_start(),
            Err(error) => follower.start_without_etcd(error, copy)?,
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
            registration_error: None,
            policy: AppliedPolicy::default(),
            instances: Arc::new(instances),
            listed_at: None,
            fence,
            copy,
            problems: Problems::default(),
            connection: None,
            next_renewal: Instant::now(),
            next_heartbeat: Instant::now(),
            leave_by: None,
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

    fn report_start(&mut self) {
        if self.policy.standing() == Standing::Unpublished && !self.policy.documents().is_empty() {
            self.feed.report(Err("etcd holds no policy, so the copy on disk is in force"));
        }
        self.report_problems(None);
    }

    /// Carries on after the first join has failed with `error`. Only a process that keeps a `copy` on disk can.
    fn start_without_etcd(
        &mut self,
        error: Error,
        copy: Option<Result<DiskCopy, String>>,
    ) -> Result<(), Error> {
        let has_read_policy = self.policy.standing() != Standing::Unpublished;
        match copy {
            None => return Err(error),
            Some(Err(cause)) if !has_read_policy => {
                return Err(Error::of_source(format!(
                    "{error}; and the copy on disk cannot be used: {cause}"
                )));
            }
            Some(Ok(copy)) if self.listed_at.is_none() => self.instances.add(copy.instances),
            Some(_) => {}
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
        let mut refusals = 0;
        while !self.may_leave() {
            if let Err(error) = self.take_turn().await {
                refusals = if is_refusal(&error) { refusals + 1 } else { 0 };
                self.report_problems(Some(error));
                self.connection = None;
                pause_after_refusals(refusals).await;
                continue;
            }

            refusals = 0;
            self.report_problems(None);
            let interval = if self.is_awaited() { AWAITED_TURN_INTERVAL } else { TURN_INTERVAL };
            if timeout(interval, policy_changed.notified()).await.is_ok() {
                self.next_heartbeat = Instant::now();
            }
        }
    }

    /// A process that is to leave first hears the end of a shift for which it holds calls.
    fn may_leave(&mut self) -> bool {
        if !*self.should_leave.borrow() {
            return false;
        }
        let leave_by = *self.leave_by.get_or_insert_with(|| Instant::now() + LONGEST_STAY_FOR_HELD_CALLS);
        let holds_calls =
            self.feed.store().is_some_and(|store| store.view.load().settings.hold_room.calls() > 0);
        !holds_calls || Instant::now() >= leave_by
    }

    /// Does whatever is due: the renewal, the heartbeat, saving the copy, and reporting this process's state.
    async fn take_turn(&mut self) -> Result<(), Error> {
        // Over a new connection, etcd may be one that has been restored or rebuilt.
        let is_new_connection =
            self.connection.is_none() || self.connection != self.registry.keys.cluster.serial();
        if is_new_connection || self.instances.take_own_deletion() {
            self.registration.register_again();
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
            self.copy.save(&self.policy, &self.instances).await;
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
        self.registration.give_way_to_namesake().await?;

        if !self.registration.is_registered() {
            // This may be an etcd that was rebuilt, to whose versions the last report does not refer.
            self.registration.record.forget_progress();
            self.registration_error = None;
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
                self.registration.register_again();
                self.registration_error = Some(format!("this process cannot register: {error}"));
                Ok(())
            }
            other => other,
        }
    }

    /// Applies the policy if that has changed, answers a roll call, and puts the fence off.
    async fn heartbeat(&mut self) -> Result<(), Error> {
        let asked_at = Instant::now();
        self.next_heartbeat = asked_at + self.handle.settings.heartbeat_interval();

        let keys = self.policy.catch_up(&self.registry, &self.feed).await?;
        if self.policy.take_change() {
            self.copy.policy_changed();
            self.problems.forget();
        }
        self.note_version(&keys);

        if self.policy.standing() != Standing::Outdated && self.registration.is_known_to_shifts().await? {
            // Only etcd's own latest policy counts as confirmed.
            self.fence.put_off(self.policy.problem().is_none().then_some(asked_at));
        } else {
            self.fence.raise();
        }

        let offered = self.offer_policy(&keys).await;
        self.carry_on_if_full(offered)
    }

    fn note_version(&mut self, keys: &PolicyKeys) {
        let record = &mut self.registration.record;
        let standing = self.policy.standing();
        let applied = if standing == Standing::Published { self.policy.version() } else { 0 };
        if applied < record.applied {
            // The versions that were reported are of another history.
            record.forget_progress();
        }

        record.applied = applied;
        record.kept = (standing == Standing::Kept).then_some(self.policy.version());
        record.answered = keys.roll_call_for(&record.unit).unwrap_or(record.answered);
        self.handle.applied.send_replace(applied);
    }

    /// Hands a policy that etcd has lost to the processes that lack it, and to `liveway recover`.
    async fn offer_policy(&self, keys: &PolicyKeys) -> Result<(), Error> {
        match (self.policy.offer(keys, &self.registration.record.id), self.registration.lease()) {
            (Some(offer), Some(lease)) => {
                self.registry.offer(keys, offer, self.policy.documents(), lease).await
            }
            _ => Ok(()),
        }
    }

    fn update_record(&mut self) {
        let Some(store) = self.feed.store() else { return };
        if self.is_awaited() && !store.has_awaited_writes() {
            self.registration.record.stopped = self.registration.record.applied;
        }

        let record = &mut self.registration.record;
        // The command of 0.1.0 would move users on this report, and a stop that drains still admits some writes.
        let is_stop_draining =
            self.policy.shift().is_some_and(|shift| shift.draining && shift.from == record.unit);
        if !is_stop_draining && !store.has_earlier_writes() {
            record.drained = record.applied;
        }
        record.old_copy = self.copy.is_behind();
        record.error = self.policy.problem().or_else(|| self.copy.error().map(str::to_owned));
    }

    /// Whether a shift out of this process's unit has yet to hear that its writes have stopped.
    fn is_awaited(&self) -> bool {
        let record = &self.registration.record;
        record.stopped < record.applied && self.policy.shift().is_some_and(|shift| shift.from == record.unit)
    }

    /// Reports the one thing that matters most: the failure of this turn, or else what else is wrong.
    fn report_problems(&mut self, failure: Option<Error>) {
        let problem = failure
            .map(|error| error.to_string())
            .or_else(|| self.policy.problem())
            .or_else(|| self.registration_error.clone())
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
