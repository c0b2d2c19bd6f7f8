//! What a shift reads and replaces.

use liveway::Document;
use liveway::internal::Journal;

/// A policy as it is stored, in a folder or in etcd.
#[derive(PartialEq)]
pub(super) struct StoredPolicy {
    pub(super) documents: Vec<Document>,
    /// The record of a shift that has begun and not ended.
    pub(super) journal: Option<Journal>,
}
