//! The keys in etcd and what they hold. `docs/fleet.md` describes this layout as format 1.

use etcd_client::{
    Client, Compare, CompareOp, ConnectOptions, DeleteOptions, GetOptions, KeyValue, KvClient, Txn, TxnOp,
};
use liveway_policy::Document;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::PATIENCE;
use crate::error::{Error, explained};
use crate::operate::Journal;

/// Well under the 1.5 MiB that etcd takes in one request.
const CHUNK: usize = 512 << 10;
/// The most bytes in one answer from etcd, and so in a policy.
pub(super) const ANSWER_BYTES: usize = 128 << 20;
/// Earlier policies that are kept for `rollback`.
const HISTORY: usize = 10;

pub(super) const LIVE: &str = "live/";
pub(super) const POLICY: &str = "live/policy";
pub(super) const INSTANCES: &str = "live/instances/";
pub(super) const MEMBERS: &str = "members/";
pub(super) const ALIVE: &str = "alive/";

/// The value of `live/policy`. Swapping it is what publishes.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Head {
    /// Counts the publications, from 1.
    pub version: u64,
    /// The documents are under `blobs/<blob>/`.
    blob: String,
    /// The blobs of earlier policies, the latest last.
    #[serde(default)]
    history: Vec<String>,
    /// A shift that has begun and not ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shift: Option<Journal>,
}

#[derive(Deserialize, Serialize)]
pub(super) struct Stored {
    name: String,
    text: String,
}

impl Head {
    /// What tells it from any other, even in an etcd that was rebuilt and counts from 1 again.
    pub(super) fn identity(&self) -> (u64, String) {
        (self.version, self.blob.clone())
    }
}

/// The policy in etcd. With none, its version is 0.
#[derive(Clone, Debug, Default)]
pub struct Published {
    /// What points at the documents.
    pub head: Head,
    /// The policy.
    pub documents: Vec<Document>,
    /// When the head was last written.
    pub(super) revision: i64,
}

/// What a process says of itself.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Member {
    /// Its service and its address or, if it advertises none, its host and process id.
    pub id: String,
    /// Its unit; may be empty.
    pub unit: String,
    /// Its cell; may be empty.
    pub cell: String,
    /// Its lane; may be empty.
    pub lane: String,
    /// The version in force.
    pub applied: u64,
    /// No write is running that a version before this one admitted.
    pub drained: u64,
    /// Whether its copy on disk has an earlier policy, under which a restart without etcd would take writes.
    pub old_copy: bool,
    /// How many milliseconds after losing etcd it refuses writes.
    pub fence_ms: Option<u64>,
    /// Why the latest version is not in force, or not in its copy on disk.
    pub error: Option<String>,
    /// Whether its lease is alive.
    #[serde(skip)]
    pub alive: bool,
}

/// A connection to one fleet's keys.
#[derive(Clone)]
pub struct Registry {
    pub(super) client: Client,
    pub(super) kv: KvClient,
    root: String,
}

/// One exchange with etcd, which may not take for ever.
pub(super) async fn ask<T>(
    exchange: impl Future<Output = Result<T, etcd_client::Error>>,
) -> Result<T, Error> {
    let answer = tokio::time::timeout(PATIENCE, exchange)
        .await
        .map_err(|_| Error::of_source("etcd does not answer"))?;
    answer.map_err(|error| match error {
        etcd_client::Error::GRpcStatus(status) => {
            let cause =
                std::error::Error::source(&status).map_or_else(|| status.message().to_owned(), explained);
            Error::of_source(format!("etcd: {cause}"))
        }
        other => Error::of_source(format!("etcd: {other}")),
    })
}

pub(super) fn parse<T: DeserializeOwned>(entry: &KeyValue) -> Result<T, Error> {
    serde_json::from_slice(entry.value()).map_err(|error| {
        Error::of_source(format!("etcd key {}: {error}", String::from_utf8_lossy(entry.key())))
    })
}

pub(super) fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

impl Stored {
    pub(super) fn of(document: &Document) -> Self {
        Self { name: document.name().to_owned(), text: document.text() }
    }

    pub(super) fn into_document(self) -> Document {
        Document::new(self.name, self.text)
    }
}

impl Registry {
    pub(super) async fn connect(
        endpoint: &str,
        options: ConnectOptions,
        prefix: &str,
    ) -> Result<Self, Error> {
        let client = ask(Client::connect([endpoint], Some(options))).await?;
        let mut registry = Self {
            kv: client.kv_client().max_decoding_message_size(ANSWER_BYTES),
            client,
            root: format!("{prefix}/v1/"),
        };
        registry.head().await?;
        Ok(registry)
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}{name}", self.root)
    }

    /// The keys under a prefix, and the revision at which they were read.
    pub(super) async fn list(&mut self, prefix: &str) -> Result<(Vec<KeyValue>, i64), Error> {
        let mut found = ask(self.kv.get(self.key(prefix), Some(GetOptions::new().with_prefix()))).await?;
        Ok((found.take_kvs(), found.header().map_or(0, |header| header.revision())))
    }

    /// A linearizable read: nothing newer had been published when it was asked for.
    pub(super) async fn head(&mut self) -> Result<Option<KeyValue>, Error> {
        Ok(ask(self.kv.get(self.key(POLICY), None)).await?.take_kvs().pop())
    }

    async fn blob(&mut self, name: &str) -> Result<Vec<Document>, Error> {
        let (chunks, _) = self.list(&format!("blobs/{name}/")).await?;
        let bytes = chunks.iter().map(KeyValue::value).collect::<Vec<_>>().concat();
        let stored: Vec<Stored> = serde_json::from_slice(&bytes).map_err(|error| {
            Error::of_source(format!("etcd key {}: {error}", self.key(&format!("blobs/{name}/"))))
        })?;
        Ok(stored.into_iter().map(Stored::into_document).collect())
    }

    /// The policy that is published now.
    pub async fn read(&mut self) -> Result<Published, Error> {
        loop {
            let Some(entry) = self.head().await? else { return Ok(Published::default()) };
            let (revision, head) = (entry.mod_revision(), parse::<Head>(&entry)?);
            match self.blob(&head.blob).await {
                // Its documents may have been deleted together with it.
                Err(_) if self.head().await?.is_some_and(|next| next.mod_revision() != revision) => {}
                documents => return Ok(Published { documents: documents?, head, revision }),
            }
        }
    }

    /// The policy before `current`, if one is kept.
    pub async fn previous(&mut self, current: &Published) -> Result<Option<Vec<Document>>, Error> {
        let Some(blob) = current.head.history.last() else { return Ok(None) };
        self.blob(blob).await.map(Some)
    }

    /// Publishes `documents` as the next version, unless `current` has been replaced meanwhile.
    pub async fn publish(
        &mut self,
        current: &Published,
        documents: &[Document],
        shift: Option<Journal>,
    ) -> Result<Option<u64>, Error> {
        let bytes = json(&documents.iter().map(Stored::of).collect::<Vec<_>>());
        if bytes.len() > ANSWER_BYTES / 2 {
            return Err(Error::Setting(format!("the policy is larger than {} MiB", ANSWER_BYTES >> 21)));
        }
        let blob = format!("{}-{:016x}", current.head.version + 1, fastrand::u64(..));
        for (index, chunk) in bytes.chunks(CHUNK).enumerate() {
            ask(self.kv.put(self.key(&format!("blobs/{blob}/{index:04}")), chunk, None)).await?;
        }
        let mut history = current.head.history.clone();
        // Rolling back past a finished shift must not stop at the policy that held its writes.
        let earlier = Some(current.head.blob.clone()).filter(|_| current.head.version > 0);
        let mut dropped = Vec::from_iter(earlier.clone().filter(|_| current.head.shift.is_some()));
        history.extend(earlier.filter(|_| current.head.shift.is_none()));
        dropped.extend(history.drain(..history.len().saturating_sub(HISTORY)));
        self.swap(
            current,
            Head { version: current.head.version + 1, blob: blob.clone(), history, shift },
            &dropped,
            &[blob],
        )
        .await
    }

    /// Publishes the policy before `current` as the next version, unless `current` has been replaced.
    pub async fn roll_back(&mut self, current: &Published) -> Result<Option<u64>, Error> {
        let mut history = current.head.history.clone();
        let blob = history.pop().ok_or_else(|| Error::Setting("there is no earlier policy".to_owned()))?;
        self.swap(
            current,
            Head { version: current.head.version + 1, blob, history, shift: None },
            std::slice::from_ref(&current.head.blob),
            &[],
        )
        .await
    }

    /// In one transaction: swaps the head and deletes the `dropped` blobs, or else deletes the `unused`.
    async fn swap(
        &mut self,
        current: &Published,
        head: Head,
        dropped: &[String],
        unused: &[String],
    ) -> Result<Option<u64>, Error> {
        let delete = |blob: &String| {
            TxnOp::delete(self.key(&format!("blobs/{blob}/")), Some(DeleteOptions::new().with_prefix()))
        };
        let changes: Vec<_> =
            dropped.iter().map(delete).chain([TxnOp::put(self.key(POLICY), json(&head), None)]).collect();
        let unchanged = Compare::mod_revision(self.key(POLICY), CompareOp::Equal, current.revision);
        let transaction = Txn::new()
            .when([unchanged])
            .and_then(changes)
            .or_else(unused.iter().map(delete).collect::<Vec<_>>());
        Ok(ask(self.kv.txn(transaction)).await?.succeeded().then_some(head.version))
    }

    /// The processes that are alive, and those of a unit that went silent without leaving.
    pub async fn members(&mut self) -> Result<Vec<Member>, Error> {
        let mut members = std::collections::BTreeMap::new();
        for (prefix, alive) in [(MEMBERS, false), (ALIVE, true)] {
            for entry in self.list(prefix).await?.0 {
                let member = Member { alive, ..parse(&entry)? };
                members.insert(member.id.clone(), member);
            }
        }
        Ok(members.into_values().collect())
    }

    /// Removes the record of a process that is known to be gone. False if there is none.
    pub async fn forget(&mut self, id: &str) -> Result<bool, Error> {
        Ok(ask(self.kv.delete(self.key(&format!("{MEMBERS}{id}")), None)).await?.deleted() > 0)
    }
}
