//! What the rest of the process asks of its etcd source: to leave the fleet, and to store an edit.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::timeout;

use super::leaving::LEAVE_TIMEOUT;
use super::settings::EtcdSettings;
use crate::BoxFuture;
use crate::source::writable::Writable;
#[cfg(feature = "gateway")]
use crate::{error::Error, source::storage::etcd::cluster::EXCHANGE_TIMEOUT, source::writable::Edit};

/// How often an edit is made again because someone else has published first.
#[cfg(feature = "gateway")]
const EDIT_ATTEMPTS: usize = 16;

/// What the follower's task shares with the governance.
pub(super) struct Handle {
    pub(super) settings: EtcdSettings,
    /// Set to have the follower leave the fleet. The follower drops its receiver when it has left.
    pub(super) should_leave: watch::Sender<bool>,
    /// The version that the follower has put in force.
    pub(super) applied: watch::Sender<u64>,
}

impl Handle {
    pub(super) fn new(settings: EtcdSettings) -> Self {
        Self { settings, should_leave: watch::Sender::new(false), applied: watch::Sender::new(0) }
    }

    /// Publishes an edit of the latest policy, and returns its version. A shift that is under way stays so.
    #[cfg(feature = "gateway")]
    async fn publish(&self, edit: &Edit) -> Result<u64, Error> {
        let registry = self.settings.registry();
        for _ in 0..EDIT_ATTEMPTS {
            let current = registry.read().await?;
            let edited = edit(&current.documents)?;
            if let Some(version) = registry.publish(&current, &edited, current.head.shift.clone()).await? {
                return Ok(version);
            }
        }
        Err(Error::of_source("others keep publishing meanwhile"))
    }
}

impl Writable for Handle {
    fn deregister(self: Arc<Self>) -> BoxFuture<()> {
        Box::pin(async move {
            self.should_leave.send_replace(true);
            let _ = timeout(LEAVE_TIMEOUT, self.should_leave.closed()).await;
        })
    }

    #[cfg(feature = "gateway")]
    fn edit(self: Arc<Self>, edit: Edit) -> BoxFuture<Result<(), Error>> {
        Box::pin(async move {
            let version = self.publish(&edit).await?;

            // The edit is stored, so it has succeeded even if this process is slow to apply it.
            let mut applied = self.applied.subscribe();
            let _ = timeout(EXCHANGE_TIMEOUT, applied.wait_for(|&applied| applied >= version)).await;
            Ok(())
        })
    }
}
