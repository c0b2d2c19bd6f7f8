//! The keys in etcd and the JSON that they hold. `docs/etcd.md` describes this layout as format 1.
//!
//! Processes of different versions share these keys, so no key or field may change its name.

use etcd_client::KeyValue;
use liveway_policy::Document;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::source::storage::journal::Journal;

/// The key of the [`Head`].
pub(crate) const POLICY: &str = "live/policy";
/// The key of the policy's `Lineage`. This key and the next two start as [`POLICY`] does, so one read or watch
/// has them all.
pub(super) const LINEAGE: &str = "live/policy-lineage";
/// The key of the `Offer`.
pub(super) const OFFER: &str = "live/policy-newer";
/// The prefix of the keys that a command writes to have a unit's processes answer. The unit's code follows it.
pub(super) const ROLL_CALLS: &str = "live/policy-call/";
/// The prefix of the registered instances. Each is under its process's id and lease.
pub(crate) const INSTANCES: &str = "live/instances/";
/// The prefix of the [`Member`] records that have no lease, and so outlive a process that is cut off.
pub(crate) const MEMBERS: &str = "members/";
/// The prefix of the [`Member`] records that end with their process's lease.
pub(crate) const ALIVE: &str = "alive/";

/// The [`Member::protocol`] of this version.
pub const PROTOCOL: u32 = 1;

/// What all keys of one fleet start with. The other names in this file follow it.
pub(super) fn root(prefix: &str) -> String {
    format!("{prefix}/v1/")
}

/// The prefix of a blob's chunks. Joined, they are the JSON of a list of [`StoredDocument`]s.
pub(super) fn blob_prefix(blob: &str) -> String {
    format!("blobs/{blob}/")
}

/// The key of one chunk of a blob. The index is padded so that etcd lists the chunks in order.
pub(super) fn chunk_key(blob: &str, index: usize) -> String {
    format!("{}{index:04}", blob_prefix(blob))
}

/// The key of the slots that one unit had before its first step to another.
pub(super) fn baseline_key(from: &str, to: &str) -> String {
    format!("steps/{from}/{to}")
}

/// A name that no other blob has.
pub(super) fn new_blob_name(version: u64) -> String {
    format!("{version}-{:016x}", fastrand::u64(..))
}

/// Which policy is published. Swapping this value is what publishes.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Head {
    /// Counts the publications, from 1.
    pub version: u64,
    /// The name of the blob that holds the documents.
    pub blob: String,
    /// The blobs of earlier policies, the latest last.
    #[serde(default)]
    pub history: Vec<String>,
    /// A shift that has begun and not ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shift: Option<Journal>,
}

impl Head {
    /// Whether both heads are one publication. The version alone does not tell, because an etcd that
    /// was rebuilt counts from 1 again.
    pub(crate) fn is_same_publication(&self, other: &Self) -> bool {
        self.version == other.version && self.blob == other.blob
    }

    /// Every blob that this head names. The head of an empty etcd, of version 0, has no blob of its own.
    pub(super) fn blobs(&self) -> impl Iterator<Item = &str> {
        let own = (self.version > 0).then_some(&self.blob);
        own.into_iter().chain(&self.history).map(String::as_str)
    }
}

/// A document as a blob and the copy on disk hold it.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct StoredDocument {
    name: String,
    text: String,
}

impl From<&Document> for StoredDocument {
    fn from(document: &Document) -> Self {
        Self { name: document.name().to_owned(), text: document.text() }
    }
}

impl From<StoredDocument> for Document {
    fn from(stored: StoredDocument) -> Self {
        Self::new(stored.name, stored.text)
    }
}

/// What a process says of itself.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Member {
    /// The process's service and its address or, if it advertises none, its host and process id.
    pub id: String,
    /// The process's unit; may be empty.
    pub unit: String,
    /// The process's cell; may be empty.
    pub cell: String,
    /// The process's lane; may be empty.
    pub lane: String,
    /// The version in force.
    pub applied: u64,
    /// No write is running that a version before this one admitted.
    pub drained: u64,
    /// Whether the copy on disk has an earlier policy, under which a restart without etcd would take writes.
    pub old_copy: bool,
    /// How many milliseconds after losing etcd the process refuses writes.
    pub fence_ms: Option<u64>,
    /// Why the latest version is not in force, or not in the copy on disk.
    pub error: Option<String>,
    /// 0 for a process of 0.1.0, which writes none of the fields below and stops a whole unit or nothing.
    pub protocol: u32,
    /// As `drained`, but only for the writes that this version's shift stops.
    pub stopped: u64,
    /// The revision of etcd of the last roll call that the process has answered.
    pub answered: i64,
    /// The version in force, if that is newer than etcd's. `applied` is then 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept: Option<u64>,
    /// Whether the process's lease is alive. This is not stored: it is told by where the record was found.
    #[serde(skip)]
    pub alive: bool,
}

impl Member {
    /// Takes back what refers to the versions and revisions of an etcd that may since have been rebuilt.
    pub(crate) fn forget_progress(&mut self) {
        self.drained = 0;
        self.stopped = 0;
        self.answered = 0;
    }
}

/// Reads a key's value. The error names the key.
pub(crate) fn decode<T: DeserializeOwned>(entry: &KeyValue) -> Result<T, Error> {
    serde_json::from_slice(entry.value()).map_err(|error| {
        let key = String::from_utf8_lossy(entry.key());
        Error::of_source(format!("etcd key {key}: {error}"))
    })
}

/// The JSON of a stored value. None of the stored types can fail to serialize.
pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}
