//! The two places in which a shift can edit a policy.

use std::path::PathBuf;

use liveway::Error;
#[cfg(feature = "etcd")]
use liveway::internal::{Published, Registry};
use liveway_policy::space::Slots;

use super::folder;
use super::protocol::Event;
use super::stored::StoredPolicy;

/// Where the policy is stored.
pub enum PolicyStore {
    /// A policy folder or file.
    Folder(PathBuf),
    /// A fleet's keys in etcd.
    #[cfg(feature = "etcd")]
    Etcd {
        /// The connection.
        registry: Box<Registry>,
        /// What the last read found. A write succeeds only if this is still what is published.
        last_read: Box<Published>,
    },
}

impl PolicyStore {
    /// The policy that is published through this connection.
    #[cfg(feature = "etcd")]
    pub fn etcd(registry: Registry) -> Self {
        Self::Etcd { registry: Box::new(registry), last_read: Box::default() }
    }

    /// Whether the store is across a network, where a write may take effect although it reports an error.
    pub(super) fn is_remote(&self) -> bool {
        !matches!(self, Self::Folder(_))
    }

    pub(super) async fn read(&mut self) -> Result<StoredPolicy, Error> {
        match self {
            Self::Folder(path) => folder::read(path),
            #[cfg(feature = "etcd")]
            Self::Etcd { registry, last_read } => {
                **last_read = registry.read().await?;
                Ok(StoredPolicy {
                    documents: last_read.documents.clone(),
                    journal: last_read.head.shift.clone(),
                })
            }
        }
    }

    /// The version that the last read found. A folder has none, and gives 0.
    pub(super) fn version(&self) -> u64 {
        match self {
            Self::Folder(_) => 0,
            #[cfg(feature = "etcd")]
            Self::Etcd { last_read, .. } => last_read.head.version,
        }
    }

    /// Replaces `old`, which the last read returned, with `new`, unless someone else has replaced it.
    pub(super) async fn replace(&mut self, old: &StoredPolicy, new: &StoredPolicy) -> Result<Event, Error> {
        let version = match self {
            Self::Folder(path) => folder::replace(path, old, new)?.then_some(0),
            #[cfg(feature = "etcd")]
            Self::Etcd { registry, last_read } => {
                registry.publish(last_read, &new.documents, new.journal.clone()).await?
            }
        };
        Ok(version.map_or(Event::Conflict, Event::Stored))
    }

    /// The slots that `from` had before its first step to `to`. It is empty if there has been none.
    pub(super) async fn baseline(&self, from: &str, to: &str) -> Result<Slots, Error> {
        match self {
            Self::Folder(path) => folder::baseline(path, from, to),
            #[cfg(feature = "etcd")]
            Self::Etcd { registry, .. } => registry.baseline(from, to).await,
        }
    }

    pub(super) async fn set_baseline(&self, from: &str, to: &str, baseline: &Slots) -> Result<(), Error> {
        match self {
            Self::Folder(path) => folder::set_baseline(path, from, to, baseline),
            #[cfg(feature = "etcd")]
            Self::Etcd { registry, .. } => registry.set_baseline(from, to, baseline).await,
        }
    }
}
