//! Reading and publishing the policy in etcd.
//!
//! A policy may be larger than one request, so it is published in two steps. The documents are written
//! as a blob that nothing points at yet. Then one transaction swaps the head.

use std::collections::BTreeMap;

use etcd_client::{
    Client, Compare, CompareOp, ConnectOptions, DeleteOptions, GetOptions, KeyValue, KvClient, Txn, TxnOp,
};
use liveway_policy::Document;

use super::exchange::{MAX_ANSWER_BYTES, ask};
use super::layout::{self, ALIVE, Head, MEMBERS, Member, POLICY, StoredDocument, decode, encode};
use crate::error::Error;
use crate::source::storage::journal::Journal;

/// The size of a blob's chunks: well under the 1.5 MiB that etcd takes in one request.
const CHUNK_BYTES: usize = 512 << 10;
/// The size of the largest blob. A blob is read in one answer, which needs room for the keys too.
const MAX_POLICY_BYTES: usize = MAX_ANSWER_BYTES / 2;
/// How many earlier policies are kept for `liveway rollback`.
const HISTORY_LENGTH: usize = 10;

/// The policy in etcd, as one read found it. If etcd holds none, the head's version is 0.
#[derive(Clone, Debug, Default)]
pub struct Published {
    /// What points at the documents.
    pub head: Head,
    /// The policy.
    pub documents: Vec<Document>,
    /// The revision of etcd at which the head was last written.
    revision: i64,
}

/// The keys under one prefix.
pub(crate) struct Listing {
    pub(crate) entries: Vec<KeyValue>,
    /// The revision of etcd at which the keys were read.
    pub(crate) revision: i64,
}

/// A connection to one fleet's keys.
#[derive(Clone)]
pub struct Registry {
    /// For leases and watches.
    pub(crate) client: Client,
    /// For keys. Unlike the client's own, this one accepts answers as large as a policy.
    kv: KvClient,
    root: String,
}

impl Registry {
    /// Connects to one member of etcd, and reads the head to prove that the member answers.
    pub(crate) async fn connect(
        endpoint: &str,
        options: ConnectOptions,
        prefix: &str,
    ) -> Result<Self, Error> {
        let client = ask(Client::connect([endpoint], Some(options))).await?;
        let kv = client.kv_client().max_decoding_message_size(MAX_ANSWER_BYTES);
        let mut registry = Self { client, kv, root: layout::root(prefix) };

        registry.head_entry().await?;
        Ok(registry)
    }

    /// The whole key for a name of the layout.
    pub(crate) fn key(&self, name: &str) -> String {
        format!("{}{name}", self.root)
    }

    /// Reads all keys under a prefix of the layout.
    pub(crate) async fn list(&mut self, prefix: &str) -> Result<Listing, Error> {
        let mut answer = ask(self.kv.get(self.key(prefix), Some(GetOptions::new().with_prefix()))).await?;
        let revision = answer.header().map_or(0, |header| header.revision());
        Ok(Listing { entries: answer.take_kvs(), revision })
    }

    /// Runs a transaction, and returns whether its conditions held.
    pub(crate) async fn transact(&mut self, transaction: Txn) -> Result<bool, Error> {
        Ok(ask(self.kv.txn(transaction)).await?.succeeded())
    }

    /// Reads the head's key. The read is linearizable: nothing newer had been published when it began.
    pub(crate) async fn head_entry(&mut self) -> Result<Option<KeyValue>, Error> {
        let mut answer = ask(self.kv.get(self.key(POLICY), None)).await?;
        Ok(answer.take_kvs().pop())
    }

    /// Reads the policy that is published now.
    pub async fn read(&mut self) -> Result<Published, Error> {
        loop {
            let Some(entry) = self.head_entry().await? else { return Ok(Published::default()) };
            let revision = entry.mod_revision();
            let head: Head = decode(&entry)?;

            let error = match self.read_blob(&head.blob).await {
                Ok(documents) => return Ok(Published { head, documents, revision }),
                Err(error) => error,
            };

            // Replacing a head may delete its blob. In that case the new head is read.
            let latest = self.head_entry().await?;
            let was_replaced = latest.is_some_and(|latest| latest.mod_revision() != revision);
            if !was_replaced {
                return Err(error);
            }
        }
    }

    /// Reads the documents of a blob that a [`Head`] names.
    pub async fn read_blob(&mut self, blob: &str) -> Result<Vec<Document>, Error> {
        let prefix = layout::blob_prefix(blob);
        let listing = self.list(&prefix).await?;
        let chunks: Vec<&[u8]> = listing.entries.iter().map(KeyValue::value).collect();

        let stored: Vec<StoredDocument> = serde_json::from_slice(&chunks.concat())
            .map_err(|error| Error::of_source(format!("etcd key {}: {error}", self.key(&prefix))))?;
        Ok(stored.into_iter().map(Document::from).collect())
    }

    /// Publishes `documents` as the next version, and returns that version.
    ///
    /// Returns `None` and changes nothing if `current` has been replaced meanwhile.
    pub async fn publish(
        &mut self,
        current: &Published,
        documents: &[Document],
        shift: Option<Journal>,
    ) -> Result<Option<u64>, Error> {
        let version = current.head.version + 1;
        let blob = format!("{version}-{:016x}", fastrand::u64(..));
        self.write_blob(&blob, documents).await?;

        let mut history = current.head.history.clone();
        // The policy that stopped a shift's writes is not kept: a rollback must not stop at it.
        if current.head.version > 0 && current.head.shift.is_none() {
            history.push(current.head.blob.clone());
        }
        history.drain(..history.len().saturating_sub(HISTORY_LENGTH));

        self.swap_head(current, Head { version, blob, history, shift }).await
    }

    async fn write_blob(&mut self, blob: &str, documents: &[Document]) -> Result<(), Error> {
        let stored: Vec<_> = documents.iter().map(StoredDocument::from).collect();
        let bytes = encode(&stored);
        if bytes.len() > MAX_POLICY_BYTES {
            return Err(Error::Setting(format!("the policy is larger than {} MiB", MAX_POLICY_BYTES >> 20)));
        }

        for (index, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
            let key = self.key(&layout::chunk_key(blob, index));
            ask(self.kv.put(key, chunk, None)).await?;
        }
        Ok(())
    }

    /// Replaces the head of `current` with `next`, and returns the new version.
    ///
    /// Returns `None` if `current` has been replaced meanwhile. Either way, the same transaction deletes
    /// the blobs that are left unused: those that only the old head names, or those that only `next` does.
    pub async fn swap_head(&mut self, current: &Published, next: Head) -> Result<Option<u64>, Error> {
        let is_unchanged = Compare::mod_revision(self.key(POLICY), CompareOp::Equal, current.revision);
        let mut on_success = self.blob_deletions(&current.head, &next);
        on_success.push(TxnOp::put(self.key(POLICY), encode(&next), None));
        let on_failure = self.blob_deletions(&next, &current.head);

        let transaction = Txn::new().when([is_unchanged]).and_then(on_success).or_else(on_failure);
        let swapped = self.transact(transaction).await?;
        Ok(swapped.then_some(next.version))
    }

    /// The operations that delete each blob which `discarded` names and `kept` does not.
    fn blob_deletions(&self, discarded: &Head, kept: &Head) -> Vec<TxnOp> {
        let is_unused = |blob: &&str| kept.blobs().all(|kept_blob| kept_blob != *blob);
        let delete = |blob| {
            TxnOp::delete(self.key(&layout::blob_prefix(blob)), Some(DeleteOptions::new().with_prefix()))
        };
        discarded.blobs().filter(is_unused).map(delete).collect()
    }

    /// The processes that are alive, and those of a unit that went silent without leaving, by id.
    pub async fn members(&mut self) -> Result<Vec<Member>, Error> {
        let mut by_id = BTreeMap::new();
        // A live process has a record under both prefixes, and the later one replaces the earlier.
        for prefix in [MEMBERS, ALIVE] {
            for entry in self.list(prefix).await?.entries {
                let member = Member { alive: prefix == ALIVE, ..decode(&entry)? };
                by_id.insert(member.id.clone(), member);
            }
        }
        Ok(by_id.into_values().collect())
    }

    /// Removes the record of a process that is known to be gone. Returns whether there was one.
    pub async fn forget(&mut self, id: &str) -> Result<bool, Error> {
        let key = self.key(&format!("{MEMBERS}{id}"));
        Ok(ask(self.kv.delete(key, None)).await?.deleted() > 0)
    }
}
