//! Following the registered instances. It runs beside the follower, so that a long listing or a burst of
//! changes holds up neither the lease nor the policy.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use etcd_client::{EventType, KeyValue};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::instances::Instances;
use super::watch::{Watch, wait_for_connection};
use crate::error::Error;
use crate::source::feed::Feed;
use crate::source::storage::etcd::keys::{Keys, PAGE_ENTRIES};
use crate::source::storage::etcd::layout::{INSTANCES, encode};

/// How long changes are gathered before they are fed together.
const FEED_INTERVAL: Duration = Duration::from_millis(50);

/// The instances in etcd, and what the follower must know of them.
pub(super) struct InstanceWatch {
    keys: Keys,
    feed: Feed,
    /// How long an instance that a listing lacks is kept.
    lease: Duration,
    /// The key under which this process is registered, if it advertises an address.
    own_key: String,
    instances: Mutex<Instances>,
    /// Why the last listing failed.
    error: Mutex<Option<String>>,
    has_unsaved_changes: AtomicBool,
    own_key_was_deleted: AtomicBool,
}

impl InstanceWatch {
    pub(super) fn new(keys: Keys, feed: Feed, lease: Duration, own_key: String) -> Self {
        Self {
            keys,
            feed,
            lease,
            own_key,
            instances: Mutex::default(),
            error: Mutex::default(),
            has_unsaved_changes: AtomicBool::new(false),
            own_key_was_deleted: AtomicBool::new(false),
        }
    }

    /// Feeds instances that are known without etcd, by their keys.
    pub(super) fn add(&self, instances: impl IntoIterator<Item = (String, serde_json::Value)>) {
        for (key, value) in instances {
            self.instances.lock().insert(&key, &encode(&value));
        }
        self.feed_changes();
    }

    /// Reads and feeds all instances, and returns the revision from which to watch.
    pub(super) async fn list(&self) -> Result<i64, Error> {
        self.instances.lock().expire_unless_seen_by(Instant::now() + self.lease);

        let mut listing = self.keys.list(INSTANCES, PAGE_ENTRIES);
        while let Some(page) = listing.next_page().await? {
            for entry in &page {
                self.instances.lock().insert(&self.key_of(entry), entry.value());
            }
        }
        self.feed_changes();
        Ok(listing.revision)
    }

    /// Follows the instances for ever. `listed_at` is the revision of a listing that has been made already.
    pub(super) async fn follow(&self, listed_at: Option<i64>) {
        if let Some(revision) = listed_at {
            self.follow_changes(revision).await;
        }
        loop {
            wait_for_connection(&self.keys).await;
            let listed = self.list().await;
            *self.error.lock() = listed.as_ref().err().map(ToString::to_string);
            if let Ok(revision) = listed {
                self.follow_changes(revision).await;
            }
        }
    }

    /// Takes in what changes after `revision`, until the watch ends.
    async fn follow_changes(&self, revision: i64) {
        let feed_regularly = async {
            loop {
                sleep(FEED_INTERVAL).await;
                self.instances.lock().remove_expired(Instant::now());
                self.feed_changes();
            }
        };
        let watch = async {
            let mut watch = Watch::new(&self.keys, INSTANCES, Some(revision));
            // Any error means only that the instances must be listed again.
            while let Ok(batch) = watch.next().await {
                for event in batch.events() {
                    if let Some(entry) = event.kv() {
                        self.apply(event.event_type(), entry);
                    }
                }
            }
        };
        tokio::select! {
            () = watch => self.feed_changes(),
            () = feed_regularly => {}
        }
    }

    fn apply(&self, event: EventType, entry: &KeyValue) {
        let key = self.key_of(entry);
        match event {
            EventType::Put => self.instances.lock().insert(&key, entry.value()),
            EventType::Delete => {
                self.instances.lock().remove(&key);
                self.own_key_was_deleted.fetch_or(key == self.own_key, Relaxed);
            }
        }
    }

    fn feed_changes(&self) {
        let mut instances = self.instances.lock();
        if instances.has_changes() {
            instances.feed_changes(&self.feed);
            self.has_unsaved_changes.store(true, Relaxed);
        }
    }

    /// The `service/address` in an instance's key.
    fn key_of(&self, entry: &KeyValue) -> String {
        let key = entry.key().strip_prefix(self.keys.whole(INSTANCES).as_bytes()).unwrap_or_default();
        String::from_utf8_lossy(key).into_owned()
    }

    /// The instances by key, as the copy on disk holds them.
    pub(super) fn to_json(&self) -> BTreeMap<String, serde_json::Value> {
        self.instances.lock().to_json()
    }

    /// Why the instances cannot be read.
    pub(super) fn error(&self) -> Option<String> {
        self.error.lock().clone()
    }

    /// Whether instances have changed since this was last asked.
    pub(super) fn take_unsaved_changes(&self) -> bool {
        self.has_unsaved_changes.swap(false, Relaxed)
    }

    /// Whether this process's own instance has been deleted since this was last asked. That happens if an earlier
    /// process at this address still had the key under its lease when that ended.
    pub(super) fn take_own_deletion(&self) -> bool {
        self.own_key_was_deleted.swap(false, Relaxed)
    }
}
