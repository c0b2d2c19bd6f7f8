//! Following etcd: one session after another, each with its own connection, lease and watch.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use etcd_client::{
    EventType, KeyValue, LeaseKeepAliveStream, LeaseKeeper, PutOptions, Txn, TxnOp, WatchOptions,
    WatchResponse, WatchStream,
};
use liveway_policy::{Document, Instance};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::copy::Copy;
use super::instances::Instances;
use super::registry::{
    ALIVE, ANSWER_BYTES, Head, INSTANCES, LIVE, MEMBERS, Member, POLICY, Registry, Stored, ask, json, parse,
};
use super::{EtcdSettings, Handle};
use crate::clock::{nanos, wall};
use crate::error::Error;
use crate::runtime::settings::Settings;
use crate::source::{Feed, WritableSource};

pub(super) const TICK: Duration = Duration::from_millis(50);
const RECONNECT: Duration = Duration::from_millis(200);
/// How long a change of instances, or a copy that could not be written, waits to be saved.
const SAVING: Duration = Duration::from_secs(1);

pub(super) struct Follower {
    pub(super) feed: Feed,
    pub(super) process: Arc<Settings>,
    handle: Arc<Handle>,
    leaving: watch::Receiver<bool>,
    pub(super) own: Option<Instance>,
    pub(super) member: Member,
    session: Option<Session>,
    /// The head that is in force, and its documents.
    head: Option<(u64, String)>,
    documents: Vec<Document>,
    /// Why the latest head is not in force.
    refusal: Option<String>,
    instances: Instances,
    /// When the copy on disk is next to be written; and whether it holds the policy in force or, once
    /// writing it has failed, why not.
    save_at: Option<Instant>,
    saved: Result<(), Option<String>>,
}

pub(super) struct Session {
    pub(super) registry: Registry,
    pub(super) lease: i64,
    pub(super) renewal: (LeaseKeeper, LeaseKeepAliveStream),
    watch: WatchStream,
    reported: Member,
    next_beat: Instant,
}

impl Follower {
    /// Joins the fleet or, if etcd is down, starts from the copy on disk.
    pub(super) async fn start(settings: EtcdSettings, feed: &Feed) -> Result<Self, Error> {
        let process = feed
            .store
            .upgrade()
            .map(|store| store.view.load().settings.clone())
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
        feed.keep(WritableSource::Etcd(handle.clone()));
        let mut follower = Self {
            feed: feed.clone(),
            process,
            handle,
            leaving,
            own,
            member,
            session: None,
            head: None,
            documents: Vec::new(),
            refusal: None,
            instances: Instances::default(),
            save_at: None,
            saved: Ok(()),
        };
        match follower.join(0).await {
            Ok(session) => follower.session = Some(session),
            Err(error) => return follower.restore(error).map(|()| follower),
        }
        // An etcd that has lost its data must not leave the process without its guard and limits.
        let copy = follower.handle.settings.copy.as_ref().and_then(|path| Copy::read(path).ok());
        if let (None, Some(copy)) = (&follower.head, copy.filter(|copy| !copy.documents.is_empty())) {
            follower.documents = copy.documents.into_iter().map(Stored::into_document).collect();
            feed.documents(follower.documents.clone())?;
            feed.report(Err("etcd holds no policy, so the copy on disk is in force"));
        }
        Ok(follower)
    }

    fn restore(&mut self, error: Error) -> Result<(), Error> {
        let Some(path) = &self.handle.settings.copy else { return Err(error) };
        // etcd was lost only after its policy had been read, and the copy may be older.
        if self.head.is_some() {
            self.feed.report(Err(error));
            return Ok(());
        }
        let copy = Copy::read(path).map_err(|cause| {
            Error::of_source(format!("{error}; and the copy on disk cannot be used: {cause}"))
        })?;
        self.documents = copy.documents.into_iter().map(Stored::into_document).collect();
        self.feed.documents(self.documents.clone())?;
        copy.instances.iter().for_each(|(key, value)| self.instances.set(key.as_bytes(), Some(&json(value))));
        self.instances.feed(&self.feed);
        self.feed.report(Err(error));
        Ok(())
    }

    pub(super) async fn follow(mut self) {
        let mut session = self.session.take();
        for turn in 0.. {
            let ran = match &mut session {
                Some(session) => self.run(session).await,
                None => self.join(turn).await.map(|joined| session = Some(joined)),
            };
            if let Err(error) = ran {
                self.feed.report(Err(error));
                session = None;
                sleep(RECONNECT.mul_f64(0.5 + fastrand::f64())).await;
            }
            if *self.leaving.borrow() {
                break;
            }
        }
        if let Err(error) = self.leave(session.as_mut()).await {
            tracing::warn!(%error, id = self.member.id, "this process's record stays in etcd");
        }
    }

    /// Registers before it reads the policy. So a shift either sees this process, or has published
    /// before this process reads.
    async fn join(&mut self, endpoint: usize) -> Result<Session, Error> {
        let (settings, asked) = (&self.handle.settings, Instant::now());
        // This may be an etcd that was rebuilt, to whose versions the last report does not refer.
        self.member.drained = 0;
        let mut registry = settings.connect(endpoint).await?;
        let lease = ask(registry.client.lease_grant(settings.lease.as_secs() as i64, None)).await?.id();
        self.announce(&mut registry, lease, true).await?;
        let (entries, revision) = registry.list(LIVE).await?;
        if entries.iter().all(|entry| entry.key() != registry.key(POLICY).as_bytes()) {
            (self.head, self.member.applied, self.refusal) = (None, 0, None);
        }
        self.instances.doubt(Instant::now() + self.handle.settings.lease);
        for entry in &entries {
            self.put(&mut registry, entry).await?;
        }
        self.feed_instances();
        self.feed.report(self.refusal.as_ref().map_or(Ok(()), Err));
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

    /// Returns `Ok` once the process is to leave the fleet.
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
        Ok(())
    }

    async fn take_up(&mut self, session: &mut Session, message: WatchResponse) -> Result<(), Error> {
        let instances = session.registry.key(INSTANCES);
        for (kind, entry) in
            message.events().iter().filter_map(|event| Some((event.event_type(), event.kv()?)))
        {
            if kind == EventType::Put {
                self.put(&mut session.registry, entry).await?;
            } else if let Some(key) = entry.key().strip_prefix(instances.as_bytes()) {
                self.instances.set(key, None);
                // A process that had this address before has taken the key with it.
                if key == self.member.id.as_bytes() {
                    self.announce(&mut session.registry, session.lease, true).await?;
                }
            }
        }
        self.feed_instances();
        Ok(())
    }

    async fn put(&mut self, registry: &mut Registry, entry: &KeyValue) -> Result<(), Error> {
        if let Some(key) = entry.key().strip_prefix(registry.key(INSTANCES).as_bytes()) {
            self.instances.set(key, Some(entry.value()));
        } else if entry.key() == registry.key(POLICY).as_bytes()
            && (self.refusal.is_some() || Some(parse::<Head>(entry)?.identity()) != self.head)
        {
            // The event may be older than a head that a heartbeat has found, so the head is read again.
            let published = registry.read().await?;
            let (feed, documents, head) = (self.feed.clone(), published.documents.clone(), published.head);
            if head.version == 0 || Some(head.identity()) == self.head && self.refusal.is_none() {
                return Ok(());
            } else if head.version <= self.member.applied {
                // etcd has been rebuilt, and what was reported is of another history.
                (self.member.applied, self.member.drained) = (0, 0);
            }
            let fed = spawn_blocking(move || feed.documents(documents)).await.map_err(Error::of_source)?;
            // One that is refused is tried again at each heartbeat, as the fault may be in another source.
            self.refusal = fed.err().map(|errors| errors.errors().to_string());
            if self.refusal.is_none() {
                (self.member.applied, self.head, self.documents) =
                    (head.version, Some(head.identity()), published.documents);
                self.handle.applied.send_replace(head.version);
                (self.save_at, self.saved) = (Some(Instant::now()), Err(None));
            }
        }
        Ok(())
    }

    fn feed_instances(&mut self) {
        if self.instances.feed(&self.feed) {
            self.save_at.get_or_insert_with(|| Instant::now() + SAVING);
        }
    }

    /// The policy in force was the latest at `asked`, or later.
    fn confirm(&self, asked: Instant) {
        if let (Some(fence), None) = (self.handle.settings.fence, &self.refusal) {
            self.process.fenced_at.store(self.process.clock.at(asked) + nanos(fence), SeqCst);
        }
    }

    async fn tick(&mut self, session: &mut Session) -> Result<(), Error> {
        let now = Instant::now();
        if now >= session.next_beat {
            self.beat(session, now).await?;
        }
        if self.save_at.take_if(|at| now >= *at).is_some() {
            self.save().await;
        }
        if self.feed.store.upgrade().is_some_and(|store| !store.is_draining()) {
            self.member.drained = self.member.applied;
        }
        self.member.old_copy = self.saved.is_err();
        self.member.error = self.refusal.clone().or(self.saved.clone().err().flatten());
        if session.reported != self.member {
            self.announce(&mut session.registry, session.lease, false).await?;
            session.reported = self.member.clone();
        }
        Ok(())
    }

    async fn save(&mut self) {
        let Some(path) = self.handle.settings.copy.clone() else { return self.saved = Ok(()) };
        let copy = Copy::new(
            self.member.applied,
            self.documents.iter().map(Stored::of).collect(),
            self.instances.to_json(),
        );
        match spawn_blocking(move || copy.write(&path)).await.map_err(|error| error.to_string()).flatten() {
            Ok(()) => self.saved = Ok(()),
            Err(error) => {
                tracing::warn!("{error}");
                self.save_at = Some(Instant::now() + SAVING);
                self.saved = self.saved.clone().map_err(|_| Some(error));
            }
        }
    }

    /// Renews the lease and reads the head, which finds a change that the watch has not brought.
    async fn beat(&mut self, session: &mut Session, now: Instant) -> Result<(), Error> {
        let EtcdSettings { lease, fence, .. } = self.handle.settings;
        session.next_beat = now + fence.map_or(lease / 4, |fence| lease.min(fence) / 4);
        ask(session.renewal.0.keep_alive()).await?;
        if ask(session.renewal.1.message()).await?.is_none_or(|renewed| renewed.ttl() <= 0) {
            return Err(Error::of_source("the lease in etcd ran out"));
        }
        if let Some(head) = session.registry.head().await? {
            self.put(&mut session.registry, &head).await?;
        }
        self.confirm(now);
        self.instances.expire(now);
        self.feed_instances();
        Ok(())
    }
}
