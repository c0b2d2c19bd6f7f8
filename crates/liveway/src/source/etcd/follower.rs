//! Following etcd, in one session after another, from the process's start until it leaves the fleet.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use etcd_client::{EventType, KeyValue, WatchResponse};
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::copy::{CopyWriter, DiskCopy};
use super::fence::Fence;
use super::handle::Handle;
use super::instances::Instances;
use super::leaving::leave;
use super::policy::AppliedPolicy;
use super::registration::Registration;
use super::session::{Session, grant_lease};
use super::settings::EtcdSettings;
use crate::error::Error;
use crate::source::feed::Feed;
use crate::source::storage::etcd::layout::{INSTANCES, LIVE, POLICY, decode, encode};
use crate::source::storage::etcd::registry::Registry;

/// How often the follower looks whether a heartbeat, a save or a report is due.
const TICK: Duration = Duration::from_millis(50);
/// The mean pause between two sessions. Each pause is drawn at random, so that a fleet spreads out.
const RECONNECT_DELAY: Duration = Duration::from_millis(200);

/// Keeps one process in step with etcd. Everything in it outlasts a session.
pub(super) struct Follower {
    feed: Feed,
    handle: Arc<Handle>,
    should_leave: watch::Receiver<bool>,
    /// The session that `start` opened, until `follow` takes it.
    first_session: Option<Session>,
    registration: Registration,
    policy: AppliedPolicy,
    instances: Instances,
    fence: Fence,
    copy: CopyWriter,
}

impl Follower {
    /// Joins the fleet or, if etcd is down, starts from the copy on disk.
    pub(super) async fn start(etcd: EtcdSettings, feed: &Feed) -> Result<Self, Error> {
        let mut follower = Self::new(etcd, feed)?;
        feed.register_writable(follower.handle.clone());

        match follower.join(0).await {
            Ok(session) => {
                follower.first_session = Some(session);
                follower.use_copy_if_etcd_is_empty()?;
            }
            Err(error) => follower.start_without_etcd(error)?,
        }
        Ok(follower)
    }

    fn new(etcd: EtcdSettings, feed: &Feed) -> Result<Self, Error> {
        let store = feed.store().ok_or_else(|| Error::of_source("the governance is gone"))?;
        let settings = store.view.load().settings.clone();

        let registration = Registration::new(&settings, &etcd)?;
        let fence = Fence::new(settings, etcd.fence);
        let copy = CopyWriter::new(etcd.copy_path.clone());
        let handle = Arc::new(Handle::new(etcd));
        Ok(Self {
            feed: feed.clone(),
            should_leave: handle.should_leave.subscribe(),
            handle,
            first_session: None,
            registration,
            policy: AppliedPolicy::default(),
            instances: Instances::default(),
            fence,
            copy,
        })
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
            for (key, value) in &copy.instances {
                self.instances.insert(key, &encode(value));
            }
            self.instances.feed_changes(&self.feed);
        }

        self.feed.report(Err(error));
        Ok(())
    }

    /// Follows etcd until the process is to leave the fleet, and then leaves it.
    pub(super) async fn follow(mut self) {
        let mut session = self.first_session.take();
        for turn in 0.. {
            if let Err(error) = self.join_or_run(&mut session, turn).await {
                self.feed.report(Err(error));
                session = None;
                sleep(RECONNECT_DELAY.mul_f64(0.5 + fastrand::f64())).await;
            }
            if self.should_leave() {
                break;
            }
        }

        if let Err(error) = leave(&self.registration, &self.fence, &self.feed, session.as_mut()).await {
            tracing::warn!(%error, id = self.registration.record.id, "this process's record stays in etcd");
        }
    }

    fn should_leave(&self) -> bool {
        *self.should_leave.borrow()
    }

    /// Runs the session, or opens one if there is none. Each `turn` begins at another endpoint.
    async fn join_or_run(&mut self, session: &mut Option<Session>, turn: usize) -> Result<(), Error> {
        match session {
            Some(session) => self.run(session).await?,
            None => *session = Some(self.join(turn).await?),
        }
        Ok(())
    }

    /// Opens a session, and applies all that etcd holds.
    ///
    /// The process registers before it reads the policy. So a shift either sees this process, or has
    /// published before this process reads.
    async fn join(&mut self, first_endpoint: usize) -> Result<Session, Error> {
        let asked_at = Instant::now();
        // This may be an etcd that was rebuilt, to whose versions the last report does not refer.
        self.registration.record.drained = 0;

        let mut registry = self.handle.settings.connect(first_endpoint).await?;
        let lease = grant_lease(&mut registry, self.handle.settings.lease).await?;
        self.registration.register(&mut registry, lease).await?;

        let listing = registry.list(LIVE).await?;
        self.apply_listing(&mut registry, &listing.entries).await?;
        self.confirm_policy(asked_at);

        Session::open(registry, lease, listing.revision).await
    }

    /// Handles changes and ticks until the session fails, or the process is to leave the fleet.
    async fn run(&mut self, session: &mut Session) -> Result<(), Error> {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);

        while !self.should_leave() {
            tokio::select! {
                changes = session.next_changes() => self.apply_changes(session, changes?).await?,
                _ = ticks.tick() => self.tick(session).await?,
            }
        }
        Ok(())
    }

    /// Applies all the watched keys, as a new session finds them.
    async fn apply_listing(&mut self, registry: &mut Registry, entries: &[KeyValue]) -> Result<(), Error> {
        if !entries.iter().any(|entry| is_head(registry, entry)) {
            self.policy.forget_head();
            self.registration.record.applied = 0;
        }

        self.instances.expire_unless_seen_by(Instant::now() + self.handle.settings.lease);
        for entry in entries {
            self.apply_entry(registry, entry).await?;
        }
        self.feed_instances();

        self.feed.report(self.policy.load_error().map_or(Ok(()), Err));
        Ok(())
    }

    /// Applies one batch of the watch's events.
    async fn apply_changes(&mut self, session: &mut Session, changes: WatchResponse) -> Result<(), Error> {
        for event in changes.events() {
            let Some(entry) = event.kv() else { continue };
            match event.event_type() {
                EventType::Put => self.apply_entry(&mut session.registry, entry).await?,
                EventType::Delete => self.apply_deletion(session, entry).await?,
            }
        }
        self.feed_instances();
        Ok(())
    }

    /// Applies the value of an instance's key or of the head.
    async fn apply_entry(&mut self, registry: &mut Registry, entry: &KeyValue) -> Result<(), Error> {
        if let Some(key) = instance_key(registry, entry) {
            self.instances.insert(&key, entry.value());
        } else if is_head(registry, entry) {
            // A policy that did not load is tried again each time, as the fault may be in another source.
            let must_retry = self.policy.load_error().is_some();
            if must_retry || !self.policy.is_up_to_date_with(&decode(entry)?) {
                self.apply_latest_policy(registry).await?;
            }
        }
        Ok(())
    }

    /// Removes an instance whose key was deleted. A head that is deleted leaves the policy in force.
    async fn apply_deletion(&mut self, session: &mut Session, entry: &KeyValue) -> Result<(), Error> {
        let Some(key) = instance_key(&session.registry, entry) else { return Ok(()) };
        self.instances.remove(&key);

        // A process that had this address before has taken this process's key with it.
        if key == self.registration.record.id {
            self.registration.register(&mut session.registry, session.lease).await?;
        }
        Ok(())
    }

    /// Reads the published policy, and puts it in force.
    ///
    /// The head is read anew, because a watch event may be older than a head that a heartbeat has found.
    async fn apply_latest_policy(&mut self, registry: &mut Registry) -> Result<(), Error> {
        let published = registry.read().await?;
        let version = published.head.version;
        if version == 0 || self.policy.is_up_to_date_with(&published.head) {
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
        }
        Ok(())
    }

    fn feed_instances(&mut self) {
        if self.instances.has_changes() {
            self.instances.feed_changes(&self.feed);
            self.copy.instances_changed();
        }
    }

    /// Puts the fence off after a read of the head that began at `asked_at`, if that head is in force.
    fn confirm_policy(&self, asked_at: Instant) {
        if self.policy.load_error().is_none() {
            self.fence.put_off(asked_at);
        }
    }

    /// Does whatever is due: the heartbeat, saving the copy, and reporting this process's state.
    async fn tick(&mut self, session: &mut Session) -> Result<(), Error> {
        let now = Instant::now();
        if now >= session.next_heartbeat {
            self.heartbeat(session, now).await?;
        }
        if self.copy.is_due(now) {
            self.copy.save(self.registration.record.applied, self.policy.documents(), &self.instances).await;
        }

        self.update_record();
        self.registration.report(session).await
    }

    /// Renews the lease and reads the head, which finds a change that the watch has not brought.
    async fn heartbeat(&mut self, session: &mut Session, now: Instant) -> Result<(), Error> {
        session.next_heartbeat = now + self.handle.settings.heartbeat_interval();
        session.renew_lease().await?;

        if let Some(head) = session.registry.head_entry().await? {
            self.apply_entry(&mut session.registry, &head).await?;
        }
        self.confirm_policy(now);

        self.instances.remove_expired(now);
        self.feed_instances();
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
}

fn is_head(registry: &Registry, entry: &KeyValue) -> bool {
    entry.key() == registry.key(POLICY).as_bytes()
}

/// The `service/address` in the key of `entry`, if that is an instance's key.
fn instance_key<'a>(registry: &Registry, entry: &'a KeyValue) -> Option<Cow<'a, str>> {
    let key = entry.key().strip_prefix(registry.key(INSTANCES).as_bytes())?;
    Some(String::from_utf8_lossy(key))
}
