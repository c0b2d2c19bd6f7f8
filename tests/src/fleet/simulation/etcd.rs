//! The simulated etcd. A clone of it is a snapshot.

use std::collections::BTreeMap;
use std::rc::Rc;

use liveway::internal::{Journal, Lineage, Member, Publication};

use super::policy::{Rules, Version};

#[derive(Clone)]
pub(super) struct Etcd {
    pub(super) head: Rc<Version>,
    pub(super) offer: Option<Offer>,
    /// The record of each process, by its id. It stays when the lease ends, and is then not `alive`.
    pub(super) members: BTreeMap<String, Member>,
}

#[derive(Clone)]
pub(super) struct Offer {
    pub(super) version: Rc<Version>,
    pub(super) by: String,
    /// Whether its documents have been written.
    pub(super) is_complete: bool,
}

impl Etcd {
    /// One to which `rules` were first pushed at this time.
    pub(super) fn new(rules: Rules, now: u64) -> Self {
        let publication =
            Publication { version: 1, blob: format!("first-{now}"), lineage: Lineage::beginning_at(now) };
        Self {
            head: Rc::new(Version { rules, journal: None, publication }),
            offer: None,
            members: BTreeMap::new(),
        }
    }

    /// The offer of a policy that is newer than the head.
    pub(super) fn newer(&self) -> Option<&Offer> {
        self.offer.as_ref().filter(|offer| !self.head.publication.continues(&offer.version.publication))
    }

    /// Returns the new version, or `None` if the head is no longer the one that was `read`.
    pub(super) fn publish(
        &mut self,
        read: &Rc<Version>,
        rules: Rules,
        journal: Option<Journal>,
        now: u64,
    ) -> Option<u64> {
        if !Rc::ptr_eq(read, &self.head) || self.newer().is_some() {
            return None;
        }

        let version = read.publication.version + 1;
        let blob = format!("{version}-{now}");
        let mut lineage = read.publication.lineage.clone();
        if read.journal.is_some() && journal.is_none() {
            lineage = lineage.with_turn(&blob);
        }
        self.head = Rc::new(Version { rules, journal, publication: Publication { version, blob, lineage } });
        Some(version)
    }

    /// What `liveway recover` does with a policy that was `kept`.
    pub(super) fn recover(&mut self, kept: &Version, now: u64) {
        let current = &self.head.publication;
        let version = current.version.max(kept.publication.version) + 1;
        let blob = format!("{version}-{now}");
        let lineage = Lineage::of_recovery(&blob, now, [&current.lineage, &kept.publication.lineage]);

        self.head = Rc::new(Version { publication: Publication { version, blob, lineage }, ..kept.clone() });
        self.offer = None;
    }

    pub(super) fn end_lease(&mut self, id: &str) {
        if let Some(member) = self.members.get_mut(id) {
            member.alive = false;
        }
        self.offer.take_if(|offer| offer.by == id && !offer.is_complete);
    }
}
