//! Reading and publishing the policy in etcd.
//!
//! A policy may be larger than one request, so it is published in two steps. The documents are written
//! as a blob that nothing points at yet. Then one transaction swaps the head.

use etcd_client::{Compare, CompareOp, DeleteOptions, KeyValue, Txn, TxnOp};
use liveway_policy::Document;

use super::cluster::Size;
use super::keys::Keys;
use super::layout::{self, Head, LINEAGE, OFFER, POLICY, StoredDocument, encode, new_blob_name};
use super::lineage::{Lineage, Publication};
use super::offer::Offer;
use super::policy_keys::PolicyKeys;
use crate::clock::wall;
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
    pub(crate) keys: PolicyKeys,
}

impl Published {
    /// This policy's place in the history.
    pub fn publication(&self) -> Publication {
        self.keys.publication()
    }

    /// A policy that a process has kept, because it is newer than this one.
    pub fn newer(&self) -> Option<&Offer> {
        self.keys.newer()
    }

    /// Fails if a process has a newer policy. An edit of this one would then undo what it lacks.
    pub fn check_is_newest(&self) -> Result<(), Error> {
        let Some(Offer { publication, by, .. }) = self.newer() else { return Ok(()) };
        Err(Error::Setting(format!(
            "etcd has lost version {} of the policy, which {by} has kept: see `liveway recover`",
            publication.version
        )))
    }

    /// As [`Self::check_is_newest`], but an empty etcd takes any policy. The processes then judge whether it undoes
    /// a shift.
    pub fn check_may_be_replaced(&self) -> Result<(), Error> {
        if self.head.version == 0 { Ok(()) } else { self.check_is_newest() }
    }
}

/// A connection to one fleet's keys.
#[derive(Clone)]
pub struct Registry {
    pub(crate) keys: Keys,
}

impl Registry {
    /// Reads the policy that is published now.
    pub async fn read(&self) -> Result<Published, Error> {
        let mut keys = PolicyKeys::read(&self.keys).await?;
        loop {
            let head = keys.head.clone();
            let read = if head.version > 0 { self.read_blob(&head.blob).await } else { Ok(Vec::new()) };
            let error = match read {
                Ok(documents) => return Ok(Published { head, documents, keys }),
                Err(error) => error,
            };

            // Replacing a head may delete its blob. In that case the new head is read.
            let latest = PolicyKeys::read(&self.keys).await?;
            if latest.head_revision == keys.head_revision {
                return Err(error);
            }
            keys = latest;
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
        current.check_may_be_replaced()?;
        let version = current.head.version + 1;
        let blob = new_blob_name(version);
        self.write_blob(&blob, documents).await?;

        let mut history = current.head.history.clone();
        // The policy that stopped a shift's writes is not kept: a rollback must not stop at it.
        if current.head.version > 0 && current.head.shift.is_none() {
            history.push(current.head.blob.clone());
        }
        history.drain(..history.len().saturating_sub(HISTORY_LENGTH));

        self.swap_head(current, Head { version, blob, history, shift }).await
    }

    pub(super) async fn write_blob(&self, blob: &str, documents: &[Document]) -> Result<(), Error> {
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
    /// Returns `None` if `current` has been replaced meanwhile.
    pub async fn swap_head(&self, current: &Published, next: Head) -> Result<Option<u64>, Error> {
        current.check_may_be_replaced()?;
        if current.head.version == 0 {
            let lineage = Lineage::beginning_at(milliseconds_since_1970());
            return self.replace_head(current, next, &lineage, self.end_of_offer(&current.keys)).await;
        }

        let mut lineage = current.keys.lineage.clone();
        let ends_a_shift = current.head.shift.is_some() && next.shift.is_none();
        if ends_a_shift {
            lineage = lineage.with_turn(&next.blob);
        }
        self.replace_head(current, next, &lineage, Vec::new()).await
    }

    /// Writes the head and the lineage together with the other `operations`, unless `current` has been replaced.
    ///
    /// Either way, the blobs that are left unused are deleted: those that only the old head names, or those that
    /// only `next` does.
    pub(super) async fn replace_head(
        &self,
        current: &Published,
        next: Head,
        lineage: &Lineage,
        mut operations: Vec<TxnOp>,
    ) -> Result<Option<u64>, Error> {
        operations.extend(self.blob_deletions(&current.head, &next));
        operations.push(TxnOp::put(self.keys.whole(POLICY), encode(&next), None));
        if *lineage != current.keys.lineage {
            operations.push(TxnOp::put(self.keys.whole(LINEAGE), encode(lineage), None));
        }

        let [same_head, same_offer] = self.is_unchanged(&current.keys);
        // An offer that is made meanwhile does not keep the first push out.
        let is_first_push = next.version == 1;
        let conditions = if is_first_push { vec![same_head] } else { vec![same_head, same_offer] };
        let swap = Txn::new().when(conditions).and_then(operations);
        if self.keys.transact(Size::Small, swap).await?.succeeded() {
            return Ok(Some(next.version));
        }

        // The swap may have been sent to two members, and have been made through the other.
        let found = PolicyKeys::read(&self.keys).await?.head;
        let is_new_blob = current.head.blobs().all(|blob| blob != next.blob);
        if found.is_same_publication(&next) || is_new_blob && found.history.contains(&next.blob) {
            return Ok(Some(next.version));
        }
        let deletions = self.blob_deletions(&next, &current.head);
        self.keys.transact(Size::Small, Txn::new().and_then(deletions)).await?;
        Ok(None)
    }

    /// The conditions that the head and the offer are as they were `seen`.
    pub(super) fn is_unchanged(&self, seen: &PolicyKeys) -> [Compare; 2] {
        [
            Compare::mod_revision(self.keys.whole(POLICY), CompareOp::Equal, seen.head_revision),
            Compare::mod_revision(self.keys.whole(OFFER), CompareOp::Equal, seen.offer_revision),
        ]
    }

    /// The operations that delete each blob which `discarded` names and `kept` does not.
    fn blob_deletions(&self, discarded: &Head, kept: &Head) -> Vec<TxnOp> {
        let is_unused = |blob: &&str| kept.blobs().all(|kept_blob| kept_blob != *blob);
        discarded.blobs().filter(is_unused).map(|blob| self.blob_deletion(blob)).collect()
    }

    pub(super) fn blob_deletion(&self, blob: &str) -> TxnOp {
        TxnOp::delete(self.keys.whole(&layout::blob_prefix(blob)), Some(DeleteOptions::new().with_prefix()))
    }
}

pub(super) fn milliseconds_since_1970() -> u64 {
    wall().as_millis() as u64
}
