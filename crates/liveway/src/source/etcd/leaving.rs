//! Leaving the fleet.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::fence::Fence;
use super::registration::Registration;
use super::session::Session;
use crate::error::Error;
use crate::source::feed::Feed;

/// How long leaving may take, running writes included.
pub(super) const LEAVE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long callers are given to hear that an instance has left.
const NOTICE_TIME: Duration = Duration::from_millis(500);
/// How often a process that is leaving looks whether its writes have finished.
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Takes this process out of the fleet. `session` is `None` if etcd cannot be reached.
///
/// No shift waits for a process that has left. So the process first stops taking writes and lets the
/// running ones finish, with or without etcd. After an error, the process's record is still in etcd.
pub(super) async fn leave(
    registration: &Registration,
    fence: &Fence,
    feed: &Feed,
    mut session: Option<&mut Session>,
) -> Result<(), Error> {
    if let Some(session) = &mut session {
        withdraw_instance(registration, session).await;
    }

    fence.raise();
    timeout(LEAVE_TIMEOUT, drain_writes(feed, session.as_deref_mut()))
        .await
        .map_err(|_| Error::of_source("writes are still running"))?;

    let session = session.ok_or_else(|| Error::of_source("etcd cannot be reached"))?;
    registration.delete_record(session).await?;
    session.revoke_lease().await
}

/// Deletes the instance, and gives callers time to hear of it. A failure does not stop the leaving.
async fn withdraw_instance(registration: &Registration, session: &mut Session) {
    if !registration.has_instance() {
        return;
    }
    let deleted = registration.delete_instance(session).await;
    if deleted.is_ok() {
        sleep(NOTICE_TIME).await;
    }
}

/// Waits until no write is running. The lease is renewed meanwhile, because a write may outlast it.
async fn drain_writes(feed: &Feed, mut session: Option<&mut Session>) {
    while has_running_writes(feed) {
        if let Some(session) = &mut session {
            let _ = session.renew_lease().await;
        }
        sleep(DRAIN_POLL_INTERVAL).await;
    }
}

/// Whether a write is running, under the policy in force or an earlier one.
fn has_running_writes(feed: &Feed) -> bool {
    feed.store().is_some_and(|store| store.is_draining() || store.view.load().write_epoch.has_writes())
}
