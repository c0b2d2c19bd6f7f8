//! Following etcd: one session after another, each with its own connection, lease and watch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use etcd_client::{
    EventType, KeyValue, LeaseKeepAliveStream, LeaseKeeper, PutOptions, Txn, TxnOp, WatchOptions,
    WatchResponse, WatchStream,
};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::copy::Copy;
use super::registry::{
    ALIVE, ANSWER_BYTES, INSTANCES, LIVE, MEMBERS, Member, POLICY, Registry, Stored, ask, json,
};
use super::{Handle, Settings};
use crate::clock::{nanos, wall};
use crate::process::Process;
use crate::source::{Feed, Keeper};
use crate::{Document, Error, Instance};

const TICK: Duration = Duration::from_millis(50);
const RECONNECT: Duration = Duration::from_millis(200);
/// How long callers are given to hear that an instance has left.
const NOTICE: Duration = Duration::from_millis(500);
/// How long leaving may take, running writes included.
pub(super) const LEAVING: Duration = Duration::from_secs(30);

pub(super) struct Follower {
    feed: Feed,
    process: Arc<Process>,
    handle: Arc<Handle>,
    leaving: watch::Receiver<bool>,
    own: Option<Instance>,
    member: Member,
    session: Option<Session>,
    /// When the head that was last read was written, and the documents in force.
    revision: i64,
    documents: Vec<Document>,
    /// By service and id. One that was missing after a break is kept until its time: its process is
    /// probably about to register again.
    instances: BTreeMap<String, (Instance, Option<Instant>)>,
    /// The services whose instances have changed since they were last fed.
    changed: BTreeSet<String>,
    /// Since when the copy on disk has been out of date.
    unsaved: Option<Instant>,
}

struct Session {
    registry: Registry,
    lease: i64,
    renewal: (LeaseKeeper, LeaseKeepAliveStream),
    watch: WatchStream,
    reported: Member,
    next_beat: Instant,
}

fn instance(value: &[u8]) -> Option<Instance> {
    let loaded = liveway_policy::load::load(&[Document::new("instance.json", value)]);
    let loaded =
        loaded.inspect_err(|errors| tracing::warn!("an instance in etcd is left out: {errors}")).ok()?;
    loaded.instances.first().map(|instance| Instance::clone(instance))
}

impl Follower {
    /// Joins the fleet or, if etcd is down, starts from the copy on disk.
    pub(super) async fn start(settings: Settings, feed: &Feed) -> Result<Self, Error> {
        let process = feed
            .store
            .upgrade()
            .map(|store| store.view.load().process.clone())
            .ok_or_else(|| Error::of_source("the governance is gone"))?;
        let location = &process.location;
        let own = settings.address.as_ref().map(|address| Instance::new(&process.name, address)).transpose();
        let own =
            own.map_err(|error| Error::Setting(error.to_string()))?.map(|own| own.located(location.clone()));
        let own = own.map(|own| {
            if location.get("warmup").is_some() {
                own.label("timestamp", wall().as_millis().to_string())
            } else {
                own
            }
        });
        let host = || {
            format!(
                "{}-{}-{:04x}",
                std::env::var("HOSTNAME").unwrap_or("pid".into()),
                std::process::id(),
                fastrand::u16(..)
            )
        };
        let [unit, cell, lane] = ["x-live-unit", "x-live-cell", "x-lane-code"]
            .map(|part| location.get(part).unwrap_or_default().to_owned());
        let id =
            format!("{}/{}", process.name, own.as_ref().map_or_else(host, |own| own.address().to_owned()));
        let member = Member {
            id,
            unit,
            cell,
            lane,
            fence_ms: settings.fence.map(|fence| fence.as_millis() as u64),
            ..Member::default()
        };
        if settings.fence.is_some() {
            process.fenced_at.store(0, SeqCst);
        }
        let (sender, leaving) = watch::channel(false);
        let handle = Arc::new(Handle { settings, leaving: sender, applied: watch::Sender::new(0) });
        feed.keep(Keeper::Etcd(handle.clone()));
        let (documents, instances, changed) = Default::default();
        let mut follower = Self {
            feed: feed.clone(),
            process,
            handle,
            leaving,
            own,
            member,
            session: None,
            revision: 0,
            documents,
            instances,
            changed,
            unsaved: None,
        };
        match follower.join(0).await {
            Ok(session) => follower.session = Some(session),
            Err(error) => follower.restore(error)?,
        }
        Ok(follower)
    }

    fn restore(&mut self, error: Error) -> Result<(), Error> {
        let Some(path) = &self.handle.settings.copy else { return Err(error) };
        let copy = Copy::read(path).map_err(|cause| {
            Error::of_source(format!("{error}; and the copy on disk cannot be used: {cause}"))
        })?;
        self.documents = copy.documents.into_iter().map(Stored::into_document).collect();
        self.feed.documents(self.documents.clone())?;
        self.member.applied = copy.version;
        copy.instances.into_iter().for_each(|(key, value)| self.set_instance(key, instance(&json(&value))));
        self.feed_instances();
        self.feed.report(Err(error));
        Ok(())
    }

    pub(super) async fn follow(mut self) {
        for turn in 0.. {
            let session = match self.session.take() {
                Some(session) => Ok(session),
                None => self.join(turn).await,
            };
            let ended = match session {
                Ok(mut session) => self.run(&mut session).await,
                Err(error) => Err(error),
            };
            if ended.is_ok() || *self.leaving.borrow() {
                return;
            }
            self.feed.report(ended);
            sleep(RECONNECT.mul_f64(0.5 + fastrand::f64())).await;
        }
    }

    /// Registers before it reads the policy. So a shift either sees this process, or has published
    /// before this process reads.
    async fn join(&mut self, endpoint: usize) -> Result<Session, Error> {
        let (settings, asked) = (&self.handle.settings, Instant::now());
        let mut registry = settings.connect(endpoint).await?;
        let lease = ask(registry.client.lease_grant(settings.lease.as_secs() as i64, None)).await?.id();
        self.announce(&mut registry, lease, true).await?;
        let (entries, revision) = registry.list(LIVE).await?;
        let until = Instant::now() + self.handle.settings.lease;
        self.instances.values_mut().for_each(|(_, kept_until)| *kept_until = Some(until));
        for entry in &entries {
            self.put(&mut registry, entry).await?;
        }
        self.feed_instances();
        self.feed.report(self.member.error.as_ref().map_or(Ok(()), Err));
        self.confirm(asked);
        let options = WatchOptions::new().with_prefix().with_start_revision(revision + 1);
        let watch = ask(registry
            .client
            .watch_client()
            .max_decoding_message_size(ANSWER_BYTES)
            .watch(registry.key(LIVE), Some(options)))
        .await?;
        let renewal = ask(registry.client.lease_keep_alive(lease)).await?;
        Ok(Session {
            registry,
            lease,
            renewal,
            watch,
            reported: Member::default(),
            next_beat: Instant::now(),
        })
    }

    /// A process in a unit also leaves a record with no lease, so that a shift misses it if it is cut off.
    async fn announce(&self, registry: &mut Registry, lease: i64, with_instance: bool) -> Result<(), Error> {
        let put = |prefix: &str, value, lease| {
            TxnOp::put(
                registry.key(&format!("{prefix}{}", self.member.id)),
                value,
                Some(PutOptions::new().with_lease(lease)),
            )
        };
        let mut puts = vec![put(ALIVE, json(&self.member), lease)];
        puts.extend((!self.member.unit.is_empty()).then(|| put(MEMBERS, json(&self.member), 0)));
        puts.extend(
            self.own.iter().filter(|_| with_instance).map(|own| put(INSTANCES, json(&own.to_json()), lease)),
        );
        ask(registry.kv.txn(Txn::new().and_then(puts))).await.map(drop)
    }

    /// Returns `Ok` once the process has left the fleet.
    async fn run(&mut self, session: &mut Session) -> Result<(), Error> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while !*self.leaving.borrow() {
            tokio::select! {
                message = session.watch.message() => {
                    let message = ask(std::future::ready(message)).await?.filter(|message| !message.canceled());
                    // After a compaction the watch is cancelled, and the next session reads everything.
                    self.take_up(session, message.ok_or_else(|| Error::of_source("etcd ended the watch"))?).await?;
                }
                _ = ticks.tick() => self.tick(session).await?,
            }
        }
        self.leave(session).await
    }

    async fn take_up(&mut self, session: &mut Session, message: WatchResponse) -> Result<(), Error> {
        let instances = session.registry.key(INSTANCES);
        for (kind, entry) in
            message.events().iter().filter_map(|event| Some((event.event_type(), event.kv()?)))
        {
            if kind == EventType::Put {
                self.put(&mut session.registry, entry).await?;
            } else if let Some(key) = entry.key().strip_prefix(instances.as_bytes()) {
                self.set_instance(String::from_utf8_lossy(key).into(), None);
            }
        }
        self.feed_instances();
        Ok(())
    }

    async fn put(&mut self, registry: &mut Registry, entry: &KeyValue) -> Result<(), Error> {
        if let Some(key) = entry.key().strip_prefix(registry.key(INSTANCES).as_bytes()) {
            self.set_instance(String::from_utf8_lossy(key).into(), instance(entry.value()));
        } else if entry.key() == registry.key(POLICY).as_bytes() && entry.mod_revision() != self.revision {
            // The event may be older than a head that a heartbeat has found, so the head is read again.
            let published = registry.read().await?;
            let (feed, documents) = (self.feed.clone(), published.documents.clone());
            self.revision = published.revision;
            if published.head.version > 0 {
                let fed =
                    spawn_blocking(move || feed.documents(documents)).await.map_err(Error::of_source)?;
                self.member.error = fed.err().map(|errors| errors.errors().to_string());
                if self.member.error.is_none() {
                    (self.member.applied, self.documents) = (published.head.version, published.documents);
                    self.handle.applied.send_replace(self.member.applied);
                    self.unsaved = Some(Instant::now() - TICK * 20);
                }
            }
        }
        Ok(())
    }

    fn set_instance(&mut self, key: String, instance: Option<Instance>) {
        self.changed.extend(key.split_once('/').map(|(service, _)| service.to_owned()));
        self.unsaved.get_or_insert_with(Instant::now);
        match instance {
            Some(instance) => drop(self.instances.insert(key, (instance, None))),
            None => drop(self.instances.remove(&key)),
        }
    }

    fn feed_instances(&mut self) {
        for service in std::mem::take(&mut self.changed) {
            // `0` is the character after `/`.
            let own = self.instances.range(format!("{service}/")..format!("{service}0"));
            self.feed.instances(&service, own.map(|(_, (instance, _))| instance.clone()));
        }
    }

    /// The policy in force was the latest at `asked`, or later.
    fn confirm(&self, asked: Instant) {
        if let (Some(fence), None) = (self.handle.settings.fence, &self.member.error) {
            self.process.fenced_at.store(self.process.clock.at(asked) + nanos(fence), SeqCst);
        }
    }

    async fn tick(&mut self, session: &mut Session) -> Result<(), Error> {
        let now = Instant::now();
        if now >= session.next_beat {
            self.beat(session, now).await?;
        }
        if self.feed.store.upgrade().is_some_and(|store| !store.is_draining()) {
            self.member.drained = self.member.applied;
        }
        if session.reported != self.member {
            self.announce(&mut session.registry, session.lease, false).await?;
            session.reported = self.member.clone();
        }
        if let (Some(_), Some(path)) =
            (self.unsaved.take_if(|since| now >= *since + TICK * 20), self.handle.settings.copy.clone())
        {
            let instances =
                self.instances.iter().map(|(key, (instance, _))| (key.clone(), instance.to_json()));
            let copy = Copy::new(
                self.member.applied,
                self.documents.iter().map(Stored::of).collect(),
                instances.collect(),
            );
            let _ = spawn_blocking(move || copy.write(&path)).await;
        }
        Ok(())
    }

    /// Renews the lease and reads the head, which finds a change that the watch has not brought.
    async fn beat(&mut self, session: &mut Session, now: Instant) -> Result<(), Error> {
        let Settings { lease, fence, .. } = self.handle.settings;
        session.next_beat = now + fence.map_or(lease / 4, |fence| lease.min(fence) / 4);
        ask(session.renewal.0.keep_alive()).await?;
        if ask(session.renewal.1.message()).await?.is_none_or(|renewed| renewed.ttl() <= 0) {
            return Err(Error::of_source("the lease in etcd ran out"));
        }
        if let Some(head) = session.registry.head().await? {
            self.put(&mut session.registry, &head).await?;
        }
        self.confirm(now);
        let gone =
            self.instances.iter().filter(|(_, (_, kept_until))| kept_until.is_some_and(|until| now >= until));
        gone.map(|(key, _)| key.clone())
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|key| self.set_instance(key, None));
        self.feed_instances();
        Ok(())
    }

    /// Withdraws the instance. No shift will wait for this process once it has left, so before that it
    /// stops taking writes and lets those that run finish.
    async fn leave(&mut self, session: &mut Session) -> Result<(), Error> {
        let (key, started) =
            (session.registry.key(&format!("{INSTANCES}{}", self.member.id)), Instant::now());
        if self.own.take().is_some() {
            ask(session.registry.kv.delete(key, None)).await?;
            sleep(NOTICE).await;
        }
        self.process.fenced_at.store(0, SeqCst);
        while self
            .feed
            .store
            .upgrade()
            .is_some_and(|store| store.is_draining() || store.view.load().era.has_writes())
        {
            if started.elapsed() > LEAVING {
                return Ok(());
            }
            sleep(TICK).await;
        }
        session.registry.forget(&self.member.id).await?;
        ask(session.registry.client.lease_revoke(session.lease)).await.map(drop)
    }
}
