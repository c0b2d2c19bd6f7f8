//! The keys that say which policy is in force, as they are at one moment.

use std::collections::HashMap;

use etcd_client::GetOptions;

use super::cluster::Size;
use super::keys::Keys;
use super::layout::{Head, LINEAGE, OFFER, POLICY, ROLL_CALLS, decode};
use super::lineage::{Lineage, Publication};
use super::offer::Offer;
use crate::error::Error;

/// What one read has found. A key that is missing has the default value, and the revision 0.
#[derive(Clone, Debug, Default)]
pub(crate) struct PolicyKeys {
    pub(crate) head: Head,
    pub(super) head_revision: i64,
    pub(super) lineage: Lineage,
    pub(super) offer: Option<Offer>,
    pub(super) offer_revision: i64,
    /// The revision of each unit's last roll call.
    roll_calls: HashMap<Vec<u8>, i64>,
}

impl PolicyKeys {
    /// The read is linearizable: nothing newer had been written when it began.
    pub(crate) async fn read(keys: &Keys) -> Result<Self, Error> {
        let prefix = keys.whole(POLICY);
        let prefix = prefix.as_str();
        let reading = keys.cluster.ask(Size::Small, |mut etcd| async move {
            etcd.kv.get(prefix, Some(GetOptions::new().with_prefix())).await
        });

        let mut found = Self::default();
        for entry in reading.await?.kvs() {
            let is_named = |name| entry.key() == keys.whole(name).as_bytes();
            if is_named(POLICY) {
                found.head = decode(entry)?;
                found.head_revision = entry.mod_revision();
            } else if is_named(LINEAGE) {
                found.lineage = decode(entry)?;
            } else if is_named(OFFER) {
                found.offer = Some(decode(entry)?);
                found.offer_revision = entry.mod_revision();
            } else if let Some(unit) = entry.key().strip_prefix(keys.whole(ROLL_CALLS).as_bytes()) {
                found.roll_calls.insert(unit.to_vec(), entry.mod_revision());
            }
        }
        Ok(found)
    }

    /// What the head publishes.
    pub(crate) fn publication(&self) -> Publication {
        Publication {
            version: self.head.version,
            blob: self.head.blob.clone(),
            lineage: self.lineage.clone(),
        }
    }

    /// The offer of a policy that is newer than the published one.
    pub(crate) fn newer(&self) -> Option<&Offer> {
        self.offer.as_ref().filter(|offer| !self.publication().continues(&offer.publication))
    }

    /// Whether the head and the offer are the same in both.
    pub(crate) fn names_same_blobs(&self, other: &Self) -> bool {
        self.head_revision == other.head_revision && self.offer_revision == other.offer_revision
    }

    /// The revision of this unit's last roll call.
    pub(crate) fn roll_call_for(&self, unit: &str) -> Option<i64> {
        self.roll_calls.get(unit.as_bytes()).copied()
    }
}
