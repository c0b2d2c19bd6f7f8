//! Leaving the fleet.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::fence::Fence;
use super::registration::Registration;
use crate::error::Error;
use crate::source::feed::Feed;

/// How long leaving may take, running writes included.
pub(super) const LEAVE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long callers are given to hear that an instance has left.
const NOTICE_TIME: Duration = Duration::from_millis(500);
/// How often a process that is leaving looks whether its writes have finished.
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Takes this process out of the fleet.
///
/// No shift waits for a process that has left. So the process first stops taking writes and lets the
/// running ones finish, with or without etcd. After an error, the process's record is still in etcd.
pub(super) async fn leave(registration: &mut Registration, fence: &Fence, feed: &Feed) -> Result<(), Error> {
    withdraw_instance(registration).await;

    fence.raise();
    timeout(LEAVE_TIMEOUT, drain_writes(feed, registration))
        .await
        .map_err(|_| Error::of_source("writes are still running"))?;

    registration.delete_all().await
}

/// Deletes the instance, and gives callers time to hear of it. A failure does not stop the leaving.
async fn withdraw_instance(registration: &Registration) {
    if registration.instance().is_none() || !registration.is_registered() {
        return;
    }
    let deleted = registration.delete_instance().await;
    if deleted.is_ok() {
        sleep(NOTICE_TIME).await;
    }
}

/// Waits until no write is running. The lease is renewed meanwhile, because a write may outlast it.
async fn drain_writes(feed: &Feed, registration: &mut Registration) {
    while has_running_writes(feed) {
        if registration.is_registered() {
            let _ = registration.renew_lease().await;
        }
        sleep(DRAIN_POLL_INTERVAL).await;
    }
}

/// Whether a write is running, under the policy in force or an earlier one.
fn has_running_writes(feed: &Feed) -> bool {
    feed.store().is_some_and(|store| store.has_earlier_writes() || store.view.load().write_epoch.has_writes())
}
