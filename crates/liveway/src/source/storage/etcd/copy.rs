//! The file in which a process keeps what it has read from etcd.

use std::collections::BTreeMap;
use std::path::Path;

use liveway_policy::Document;
use serde::{Deserialize, Serialize};

use super::layout::{StoredDocument, encode};
use super::lineage::Publication;
use crate::source::storage::disk::replace_file;
use crate::source::storage::journal::Journal;

/// The only format of the file so far.
const FORMAT: u32 = 1;

/// The content of the file. This is a stored format, which `docs/etcd.md` describes.
#[derive(Deserialize, Serialize)]
pub struct DiskCopy {
    format: u32,
    /// Its version is 0 if the documents are of no known publication.
    #[serde(flatten)]
    pub publication: Publication,
    /// The shift that was under way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shift: Option<Journal>,
    documents: Vec<StoredDocument>,
    /// By key, as they are in etcd.
    pub(crate) instances: BTreeMap<String, serde_json::Value>,
}

impl DiskCopy {
    pub(crate) fn new(
        publication: Publication,
        shift: Option<Journal>,
        documents: &[Document],
        instances: BTreeMap<String, serde_json::Value>,
    ) -> Self {
        let documents = documents.iter().map(StoredDocument::from).collect();
        Self { format: FORMAT, publication, shift, documents, instances }
    }

    /// Reads the file. The error names it.
    pub fn read(path: &Path) -> Result<Self, String> {
        let unusable = |cause: String| format!("{}: {cause}", path.display());

        let bytes = std::fs::read(path).map_err(|error| unusable(error.to_string()))?;
        let copy: Self = serde_json::from_slice(&bytes).map_err(|error| unusable(error.to_string()))?;
        if copy.format != FORMAT {
            return Err(unusable(format!("its format, {}, is unknown", copy.format)));
        }
        Ok(copy)
    }

    /// The policy.
    pub fn documents(&self) -> Vec<Document> {
        self.documents.iter().cloned().map(Document::from).collect()
    }

    /// Replaces the file. This blocks.
    pub(crate) fn write(&self, path: &Path) -> Result<(), String> {
        replace_file(path, &encode(self))
            .map_err(|error| format!("the copy on disk cannot be written: {}: {error}", path.display()))
    }
}
