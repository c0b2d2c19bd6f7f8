//! The two places in which a shift can edit a policy.

use std::path::PathBuf;

use liveway::Error;
#[cfg(feature = "etcd")]
use liveway::internal::{Published, Registry};

use super::folder;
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

    /// Replaces `old`, which the last read returned, with `new`. Fails if someone else has replaced it.
    pub(super) async fn replace(&mut self, old: &StoredPolicy, new: &StoredPolicy) -> Result<(), Error> {
        let replaced = match self {
            Self::Folder(path) => folder::replace(path, old, new)?,
            #[cfg(feature = "etcd")]
            Self::Etcd { registry, last_read } => {
                registry.publish(last_read, &new.documents, new.journal.clone()).await?.is_some()
            }
        };

        if !replaced {
            let message = "someone else changed the policy meanwhile: run this again";
            return Err(Error::Setting(message.to_owned()));
        }
        Ok(())
    }
}
