//! What is written after etcd has gone back to an older policy: first an offer, and then the recovery.

use etcd_client::{PutOptions, Txn, TxnOp};
use liveway_policy::Document;

use super::cluster::Size;
use super::keys::revision;
use super::layout::{Head, OFFER, encode, new_blob_name};
use super::lineage::{Lineage, Publication};
use super::offer::Offer;
use super::policy_keys::PolicyKeys;
use super::registry::{Published, Registry, milliseconds_since_1970};
use crate::error::Error;
use crate::source::storage::journal::Journal;

impl Registry {
    /// Offers a policy, unless the keys have changed since they were `seen`.
    ///
    /// A whole fleet may want to, so the key is claimed before the documents are written. The claim ends with
    /// the process's `lease`, and the complete offer stays.
    pub(crate) async fn offer(
        &self,
        seen: &PolicyKeys,
        mut offer: Offer,
        documents: &[Document],
        lease: i64,
    ) -> Result<(), Error> {
        let key = self.keys.whole(OFFER);
        let mut claim = self.offer_deletions(seen);
        claim.push(TxnOp::put(key.clone(), encode(&offer), Some(PutOptions::new().with_lease(lease))));
        let claiming = Txn::new().when(self.is_unchanged(seen)).and_then(claim);
        let claimed = self.keys.transact(Size::Small, claiming).await?;
        if !claimed.succeeded() {
            return Ok(());
        }

        let blob = new_blob_name(offer.publication.version);
        self.write_blob(&blob, documents).await?;
        offer.blob = Some(blob.clone());

        let mut as_claimed = seen.clone();
        as_claimed.offer_revision = revision(claimed.header());
        let completion = Txn::new().when(self.is_unchanged(&as_claimed));
        let completion = completion.and_then([TxnOp::put(key, encode(&offer), None)]);
        if !self.keys.transact(Size::Small, completion).await?.succeeded() {
            self.delete_unless_offered(&blob).await?;
        }
        Ok(())
    }

    /// A transaction that seems to have failed may have been made through another member.
    async fn delete_unless_offered(&self, blob: &str) -> Result<(), Error> {
        let offered = PolicyKeys::read(&self.keys).await?.offer.and_then(|offer| offer.blob);
        if offered.as_deref() != Some(blob) {
            self.keys.transact(Size::Small, Txn::new().and_then([self.blob_deletion(blob)])).await?;
        }
        Ok(())
    }

    /// Publishes `documents` as the start of a new history, which every process follows, and ends the offer.
    /// `newest` is the newest publication that is known.
    ///
    /// Returns the version, or `None` if `current` has been replaced meanwhile.
    pub async fn recover(
        &self,
        current: &Published,
        newest: &Publication,
        documents: &[Document],
        shift: Option<Journal>,
    ) -> Result<Option<u64>, Error> {
        let version = current.head.version.max(newest.version).saturating_add(1);
        let blob = new_blob_name(version);
        self.write_blob(&blob, documents).await?;

        let earlier = [&current.keys.lineage, &newest.lineage];
        let lineage = Lineage::of_recovery(&blob, milliseconds_since_1970(), earlier);
        // The earlier versions are dropped: a rollback to one could undo a shift.
        let head = Head { version, blob, history: Vec::new(), shift };

        self.replace_head(current, head, &lineage, self.end_of_offer(&current.keys)).await
    }

    /// The operations that delete the offer that was `seen`, with its documents.
    pub(super) fn end_of_offer(&self, seen: &PolicyKeys) -> Vec<TxnOp> {
        let mut operations = self.offer_deletions(seen);
        operations.push(TxnOp::delete(self.keys.whole(OFFER), None));
        operations
    }

    /// The operations that delete the documents of the offer that was `seen`.
    fn offer_deletions(&self, seen: &PolicyKeys) -> Vec<TxnOp> {
        let blob = seen.offer.as_ref().and_then(|offer| offer.blob.as_deref());
        blob.map(|blob| self.blob_deletion(blob)).into_iter().collect()
    }
}
