//! The policy that one process has taken from etcd.

use liveway_policy::Document;
use tokio::task::spawn_blocking;

use crate::error::Error;
use crate::source::feed::Feed;
use crate::source::storage::etcd::layout::{Head, StoredDocument};
use crate::source::storage::etcd::registry::Published;

/// What this source has put in force, and whether that is the latest that etcd has shown it.
#[derive(Default)]
pub(super) struct AppliedPolicy {
    /// The head of `documents`. `None` if they are not of this etcd, or there are none yet.
    head: Option<Head>,
    documents: Vec<Document>,
    /// Why the latest head is not in force.
    load_error: Option<String>,
}

impl AppliedPolicy {
    pub(super) fn documents(&self) -> &[Document] {
        &self.documents
    }

    /// Why the latest head is not in force.
    pub(super) fn load_error(&self) -> Option<&str> {
        self.load_error.as_deref()
    }

    /// Whether the policy in force was read from etcd.
    pub(super) fn is_from_etcd(&self) -> bool {
        self.head.is_some()
    }

    /// Whether `head` is in force, and no other head has failed to load since.
    pub(super) fn is_up_to_date_with(&self, head: &Head) -> bool {
        self.load_error.is_none() && self.head.as_ref().is_some_and(|own| own.is_same_publication(head))
    }

    /// Notes that etcd holds no policy. The documents stay in force.
    pub(super) fn forget_head(&mut self) {
        self.head = None;
        self.load_error = None;
    }

    /// Puts a published policy in force, and returns whether it loaded. If not, the last one stays.
    pub(super) async fn apply(&mut self, published: Published, feed: &Feed) -> Result<bool, Error> {
        let feed = feed.clone();
        let documents = published.documents.clone();
        let loaded = spawn_blocking(move || feed.documents(documents)).await.map_err(Error::of_source)?;

        if let Err(diagnostics) = loaded {
            self.load_error = Some(diagnostics.errors().to_string());
            return Ok(false);
        }
        *self = Self { head: Some(published.head), documents: published.documents, load_error: None };
        Ok(true)
    }

    /// Puts the documents of the copy on disk in force.
    pub(super) fn restore(&mut self, stored: Vec<StoredDocument>, feed: &Feed) -> Result<(), Error> {
        self.documents = stored.into_iter().map(Document::from).collect();
        Ok(feed.documents(self.documents.clone())?)
    }
}
