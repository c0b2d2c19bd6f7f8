//! The policy that one process has taken from etcd.

use std::collections::BTreeMap;

use liveway_policy::Document;
use liveway_policy::diff::Diff;
use liveway_policy::load::load;
use tokio::task::spawn_blocking;

use crate::error::Error;
use crate::source::feed::Feed;
use crate::source::storage::etcd::copy::DiskCopy;
use crate::source::storage::etcd::lineage::{Choice, Publication};
use crate::source::storage::etcd::offer::Offer;
use crate::source::storage::etcd::policy_keys::PolicyKeys;
use crate::source::storage::etcd::registry::Registry;
use crate::source::storage::journal::Journal;

/// What this source has put in force, and how that stands to what etcd has last shown it.
#[derive(Default)]
pub(super) struct AppliedPolicy {
    in_force: Version,
    standing: Standing,
    /// Why the policy that should be in force is not.
    load_error: Option<String>,
    /// The last policy of a rebuilt etcd that was found to move users.
    rejected: Option<Publication>,
    has_unsaved_change: bool,
}

/// One version of the policy, with all that was published in it.
#[derive(Clone, Default)]
struct Version {
    /// `None` if there are no documents yet, or they are from a copy that does not say which version it holds.
    publication: Option<Publication>,
    shift: Option<Journal>,
    documents: Vec<Document>,
}

/// How the policy in force stands to the one in etcd.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Standing {
    /// etcd has not been reached, or neither it nor the process has a known version.
    #[default]
    Unpublished,
    /// It is etcd's, or was until a version that does not load.
    Published,
    /// It is newer than etcd's.
    Kept,
    /// Another process has a newer one, and has not finished offering it.
    Outdated,
}

impl AppliedPolicy {
    pub(super) fn standing(&self) -> Standing {
        self.standing
    }

    /// The version in force, or 0 if that is unknown.
    pub(super) fn version(&self) -> u64 {
        self.in_force.publication.as_ref().map_or(0, |publication| publication.version)
    }

    pub(super) fn shift(&self) -> Option<&Journal> {
        self.in_force.shift.as_ref()
    }

    pub(super) fn documents(&self) -> &[Document] {
        &self.in_force.documents
    }

    /// Why the policy in force is not the one in etcd.
    pub(super) fn problem(&self) -> Option<String> {
        let version = self.version();
        self.load_error.clone().or_else(|| match self.standing {
            Standing::Unpublished | Standing::Published => None,
            Standing::Kept => Some(format!(
                "etcd holds no policy as new as version {version}, which stays in force: see `liveway recover`"
            )),
            Standing::Outdated => {
                Some("writes are refused until another process has handed over its newer policy".to_owned())
            }
        })
    }

    /// Whether another version has been put in force since this was last asked.
    pub(super) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_unsaved_change)
    }

    /// Puts the policy of the copy on disk in force.
    pub(super) fn restore(&mut self, copy: &DiskCopy, feed: &Feed) -> Result<(), Error> {
        let publication = Some(copy.publication.clone()).filter(|publication| publication.version > 0);
        self.in_force = Version { publication, shift: copy.shift.clone(), documents: copy.documents() };
        Ok(feed.documents_with_shift(copy.documents(), copy.shift.as_ref())?)
    }

    pub(super) fn to_copy(&self, instances: BTreeMap<String, serde_json::Value>) -> DiskCopy {
        let Version { publication, shift, documents } = &self.in_force;
        DiskCopy::new(publication.clone().unwrap_or_default(), shift.clone(), documents, instances)
    }

    /// What the process `by` must offer to the fleet, if etcd lacks its policy and has no offer that is as good.
    pub(super) fn offer(&self, keys: &PolicyKeys, by: &str) -> Option<Offer> {
        let publication = self.in_force.publication.clone().filter(|_| self.standing == Standing::Kept)?;
        // An offer of this process's that is not complete was cut off.
        let offered = keys.newer().filter(|offer| offer.blob.is_some() || offer.by != by);
        publication.outdoes(offered.map(|offer| &offer.publication)).then(|| Offer {
            publication,
            shift: self.in_force.shift.clone(),
            by: by.to_owned(),
            blob: None,
        })
    }

    /// Puts the newest policy in force, and returns the keys by which it was chosen.
    pub(super) async fn catch_up(&mut self, registry: &Registry, feed: &Feed) -> Result<PolicyKeys, Error> {
        let mut keys = PolicyKeys::read(&registry.keys).await?;
        while let Err(error) = self.follow(&keys, registry, feed).await {
            // Replacing a head or an offer may delete its blob.
            let latest = PolicyKeys::read(&registry.keys).await?;
            if latest.names_same_blobs(&keys) {
                return Err(error);
            }
            keys = latest;
        }
        Ok(keys)
    }

    async fn follow(&mut self, keys: &PolicyKeys, registry: &Registry, feed: &Feed) -> Result<(), Error> {
        let published = keys.publication();
        let is_etcd_empty = published.version == 0;
        let offer = keys.newer();
        let own = self.in_force.publication.as_ref();
        match (Choice::among(own, &published, offer.map(|offer| &offer.publication)), offer) {
            (Choice::Offered, Some(offer)) => self.follow_offer(offer, keys, registry, feed).await?,
            (Choice::Published, _) if is_etcd_empty => self.settle(Standing::Unpublished),
            (Choice::Published, _) if own == Some(&published) => self.settle(Standing::Published),
            // A policy that did not load is tried again each time, as the fault may be in another source.
            (Choice::Published, _) => {
                self.apply(Version::published(keys, registry).await?, Standing::Published, feed).await?
            }
            (Choice::PublishedIfNobodyMoves, _) if self.rejected.as_ref() != Some(&published) => {
                self.follow_new_history(Version::published(keys, registry).await?, feed).await?
            }
            // The process's own policy is the newest, or etcd's would undo a shift.
            _ => self.settle(Standing::Kept),
        }
        Ok(())
    }

    async fn follow_offer(
        &mut self,
        offer: &Offer,
        keys: &PolicyKeys,
        registry: &Registry,
        feed: &Feed,
    ) -> Result<(), Error> {
        if let Some(blob) = &offer.blob {
            let documents = registry.read_blob(blob).await?;
            let publication = Some(offer.publication.clone());
            let offered = Version { publication, shift: offer.shift.clone(), documents };
            // If the offered policy does not load, the process stays outdated.
            self.standing = Standing::Outdated;
            return self.apply(offered, Standing::Kept, feed).await;
        }

        // Only a policy says which requests are writes. This one must not count as the process's own.
        if self.in_force.documents.is_empty() && keys.head.version > 0 {
            let stand_in = Version { publication: None, ..Version::published(keys, registry).await? };
            self.apply(stand_in, Standing::Outdated, feed).await?;
        }
        self.settle(Standing::Outdated);
        Ok(())
    }

    /// Takes the first policies of an etcd that was rebuilt, unless they would undo a shift.
    async fn follow_new_history(&mut self, published: Version, feed: &Feed) -> Result<(), Error> {
        let own = self.in_force.clone();
        let next = published.documents.clone();
        let undoes_shift = spawn_blocking(move || own.shift.is_some() || moves_users(&own.documents, &next));

        if undoes_shift.await.map_err(Error::of_source)? {
            self.rejected = published.publication;
            self.settle(Standing::Kept);
            return Ok(());
        }
        self.apply(published, Standing::Published, feed).await
    }

    /// Notes that the policy in force stays.
    fn settle(&mut self, standing: Standing) {
        self.standing = standing;
        self.load_error = None;
    }

    /// Puts a version in force, which then has this `standing`. If it does not load, the last one stays.
    async fn apply(&mut self, version: Version, standing: Standing, feed: &Feed) -> Result<(), Error> {
        let feed = feed.clone();
        let Version { documents, shift, .. } = version.clone();
        let loading = spawn_blocking(move || feed.documents_with_shift(documents, shift.as_ref()));

        match loading.await.map_err(Error::of_source)? {
            Ok(()) => {
                *self = Self { in_force: version, standing, has_unsaved_change: true, ..Self::default() }
            }
            Err(diagnostics) => self.load_error = Some(diagnostics.errors().to_string()),
        }
        Ok(())
    }
}

impl Version {
    async fn published(keys: &PolicyKeys, registry: &Registry) -> Result<Self, Error> {
        let documents = registry.read_blob(&keys.head.blob).await?;
        Ok(Self { publication: Some(keys.publication()), shift: keys.head.shift.clone(), documents })
    }
}

/// Whether a user has one unit in `before` and another in `after`. Documents that do not load alone show no move.
fn moves_users(before: &[Document], after: &[Document]) -> bool {
    let (Ok(before), Ok(after)) = (load(before), load(after)) else { return false };
    Diff::new(&before, &after).moves.iter().any(|moved| moved.from.is_some() && moved.to.is_some())
}
