//! Keeping up the copy on disk that a process starts from when etcd is down.

use std::path::PathBuf;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::instance_watch::InstanceWatch;
use super::policy::AppliedPolicy;

/// How long a change of instances, or a copy that could not be written, waits to be saved.
const SAVE_DELAY: Duration = Duration::from_secs(1);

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
    pub(super) async fn save(&mut self, policy: &AppliedPolicy, instances: &InstanceWatch) {
        self.due_at = None;
        let Some(path) = self.path.clone() else {
            self.policy = SavedPolicy::Current;
            return;
        };

        let copy = policy.to_copy(instances.to_json());
        let written = spawn_blocking(move || copy.write(&path)).await;
        match written.unwrap_or_else(|error| Err(error.to_string())) {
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
