//! The copy on disk that a process starts from when etcd is down.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use liveway_policy::Document;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::instance_watch::InstanceWatch;
use crate::source::storage::disk::replace_file;
use crate::source::storage::etcd::layout::{StoredDocument, encode};

/// The only format of the file so far.
const FORMAT: u32 = 1;
/// How long a change of instances, or a copy that could not be written, waits to be saved.
const SAVE_DELAY: Duration = Duration::from_secs(1);

/// The content of the file. This is a stored format, which `docs/fleet.md` describes.
#[derive(Deserialize, Serialize)]
pub(super) struct DiskCopy {
    format: u32,
    version: u64,
    pub(super) documents: Vec<StoredDocument>,
    /// By key, as they are in etcd.
    pub(super) instances: BTreeMap<String, serde_json::Value>,
}

impl DiskCopy {
    /// Reads the file. The error names it.
    pub(super) fn read(path: &Path) -> Result<Self, String> {
        let unusable = |cause: String| format!("{}: {cause}", path.display());

        let bytes = std::fs::read(path).map_err(|error| unusable(error.to_string()))?;
        let copy: Self = serde_json::from_slice(&bytes).map_err(|error| unusable(error.to_string()))?;
        if copy.format != FORMAT {
            return Err(unusable(format!("its format, {}, is unknown", copy.format)));
        }
        Ok(copy)
    }

    /// Replaces the file, on a thread that may block.
    async fn write(self, path: PathBuf) -> Result<(), String> {
        let writing = spawn_blocking(move || {
            replace_file(&path, &encode(&self))
                .map_err(|error| format!("the copy on disk cannot be written: {}: {error}", path.display()))
        });
        writing.await.map_err(|error| error.to_string())?
    }
}

/// Decides when the copy is written, and knows whether it holds the policy in force.
pub(super) struct CopyWriter {
    /// With `None` the process keeps no copy, and saving succeeds without writing.
    path: Option<PathBuf>,
    /// When the copy is next to be written, if anything has changed.
    due_at: Option<Instant>,
    policy: SavedPolicy,
}

/// How the policy in the copy stands to the one in force.
#[derive(PartialEq)]
enum SavedPolicy {
    Current,
    /// The copy has an earlier policy, and writing has not been tried yet.
    Behind,
    /// The copy has an earlier policy, because writing failed with this error.
    Failed(String),
}

impl CopyWriter {
    pub(super) fn new(path: Option<PathBuf>) -> Self {
        Self { path, due_at: None, policy: SavedPolicy::Current }
    }

    /// Has the copy written at once, because a shift waits for it.
    pub(super) fn policy_changed(&mut self) {
        self.due_at = Some(Instant::now());
        self.policy = SavedPolicy::Behind;
    }

    /// Has the copy written soon, so that one write takes in many changes.
    pub(super) fn instances_changed(&mut self) {
        if self.due_at.is_none() {
            self.due_at = Some(Instant::now() + SAVE_DELAY);
        }
    }

    pub(super) fn is_due(&self, now: Instant) -> bool {
        self.due_at.is_some_and(|due_at| now >= due_at)
    }

    /// Whether the copy holds an earlier policy than the one in force.
    pub(super) fn is_behind(&self) -> bool {
        self.policy != SavedPolicy::Current
    }

    /// Why the policy in force could not be written.
    pub(super) fn error(&self) -> Option<&str> {
        match &self.policy {
            SavedPolicy::Failed(error) => Some(error),
            SavedPolicy::Current | SavedPolicy::Behind => None,
        }
    }

    /// Writes the copy. A failure is logged, and the copy is due again after a delay.
    pub(super) async fn save(&mut self, version: u64, documents: &[Document], instances: &InstanceWatch) {
        self.due_at = None;
        let Some(path) = self.path.clone() else {
            self.policy = SavedPolicy::Current;
            return;
        };

        let documents = documents.iter().map(StoredDocument::from).collect();
        let copy = DiskCopy { format: FORMAT, version, documents, instances: instances.to_json() };
        match copy.write(path).await {
            Ok(()) => self.policy = SavedPolicy::Current,
            Err(error) => {
                tracing::warn!("{error}");
                self.due_at = Some(Instant::now() + SAVE_DELAY);
                // If only the instances are out of date, the copy still holds the policy in force.
                if self.is_behind() {
                    self.policy = SavedPolicy::Failed(error);
                }
            }
        }
    }
}
