//! Reading and publishing the policy in etcd.
//!
//! A policy may be larger than one request, so it is published in two steps. The documents are written
//! as a blob that nothing points at yet. Then one transaction swaps the head.

use etcd_client::{Compare, CompareOp, DeleteOptions, KeyValue, Txn, TxnOp};
use liveway_policy::Document;

use super::cluster::Size;
use super::keys::Keys;
use super::layout::{self, Head, POLICY, StoredDocument, decode, encode};
use crate::error::Error;
use crate::source::storage::journal::Journal;

/// The size of a blob's chunks: well under the 1.5 MiB that etcd takes in one request.
const CHUNK_BYTES: usize = 512 << 10;
/// The size of the largest blob. 0.1.0 reads a blob in one answer, of at most twice this size.
const MAX_POLICY_BYTES: usize = 64 << 20;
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

/// A connection to one fleet's keys.
#[derive(Clone)]
pub struct Registry {
    pub(crate) keys: Keys,
}

impl Registry {
    /// Reads the policy that is published now.
    pub async fn read(&self) -> Result<Published, Error> {
        loop {
            let Some(entry) = self.keys.get(POLICY).await? else { return Ok(Published::default()) };
            let revision = entry.mod_revision();
            let head: Head = decode(&entry)?;

            let error = match self.read_blob(&head.blob).await {
                Ok(documents) => return Ok(Published { head, documents, revision }),
                Err(error) => error,
            };

            // Replacing a head may delete its blob. In that case the new head is read.
            let latest = self.keys.get(POLICY).await?;
            let was_replaced = latest.is_some_and(|latest| latest.mod_revision() != revision);
            if !was_replaced {
                return Err(error);
            }
        }
    }

    /// Reads the documents of a blob that a [`Head`] names.
    pub async fn read_blob(&self, blob: &str) -> Result<Vec<Document>, Error> {
        let prefix = layout::blob_prefix(blob);
        let entries = self.keys.list(&prefix, 1).collect().await?;
        let chunks: Vec<&[u8]> = entries.iter().map(KeyValue::value).collect();

        let stored: Vec<StoredDocument> = serde_json::from_slice(&chunks.concat())
            .map_err(|error| Error::of_source(format!("etcd key {}: {error}", self.keys.whole(&prefix))))?;
        Ok(stored.into_iter().map(Document::from).collect())
    }

    /// Publishes `documents` as the next version, and returns that version.
    ///
    /// Returns `None` and changes nothing if `current` has been replaced meanwhile.
    pub async fn publish(
        &self,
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

    async fn write_blob(&self, blob: &str, documents: &[Document]) -> Result<(), Error> {
        let stored: Vec<_> = documents.iter().map(StoredDocument::from).collect();
        let bytes = encode(&stored);
        if bytes.len() > MAX_POLICY_BYTES {
            return Err(Error::Setting(format!("the policy is larger than {} MiB", MAX_POLICY_BYTES >> 20)));
        }

        for (index, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
            let key = self.keys.whole(&layout::chunk_key(blob, index));
            self.keys.transact(Size::Large, Txn::new().and_then([TxnOp::put(key, chunk, None)])).await?;
        }
        Ok(())
    }

    /// Replaces the head of `current` with `next`, and returns the new version.
    ///
    /// Returns `None` if `current` has been replaced meanwhile. Either way, the blobs that are left unused are
    /// deleted: those that only the old head names, or those that only `next` does.
    pub async fn swap_head(&self, current: &Published, next: Head) -> Result<Option<u64>, Error> {
        let key = self.keys.whole(POLICY);
        let is_unchanged = Compare::mod_revision(key.clone(), CompareOp::Equal, current.revision);
        let mut operations = self.blob_deletions(&current.head, &next);
        operations.push(TxnOp::put(key, encode(&next), None));

        let swap = Txn::new().when([is_unchanged]).and_then(operations);
        if self.keys.transact(Size::Small, swap).await?.succeeded() {
            return Ok(Some(next.version));
        }

        // The swap may have been sent to two members, and have been made through the other.
        let found: Head = self.keys.get(POLICY).await?.as_ref().map(decode).transpose()?.unwrap_or_default();
        let is_new_blob = current.head.blobs().all(|blob| blob != next.blob);
        if found.is_same_publication(&next) || is_new_blob && found.history.contains(&next.blob) {
            return Ok(Some(next.version));
        }
        let deletions = self.blob_deletions(&next, &current.head);
        self.keys.transact(Size::Small, Txn::new().and_then(deletions)).await?;
        Ok(None)
    }

    /// The operations that delete each blob which `discarded` names and `kept` does not.
    fn blob_deletions(&self, discarded: &Head, kept: &Head) -> Vec<TxnOp> {
        let is_unused = |blob: &&str| kept.blobs().all(|kept_blob| kept_blob != *blob);
        let delete = |blob| {
            TxnOp::delete(
                self.keys.whole(&layout::blob_prefix(blob)),
                Some(DeleteOptions::new().with_prefix()),
            )
        };
        discarded.blobs().filter(is_unused).map(delete).collect()
    }
}
