//! One connection to etcd, with its lease and its watch. After any failure, a new session replaces it.

use std::time::Duration;

use etcd_client::{LeaseKeepAliveStream, LeaseKeeper, WatchOptions, WatchResponse, WatchStream};
use tokio::time::Instant;

use crate::error::Error;
use crate::source::storage::etcd::exchange::{MAX_ANSWER_BYTES, ask, etcd_error};
use crate::source::storage::etcd::layout::{LIVE, Member};
use crate::source::storage::etcd::registry::Registry;

/// The id of a lease in etcd.
pub(super) type LeaseId = i64;

/// A connection over which this process is registered and hears of changes.
pub(super) struct Session {
    pub(super) registry: Registry,
    pub(super) lease: LeaseId,
    /// The record that this session last reported. An unchanged record is not written again.
    pub(super) reported: Member,
    pub(super) next_heartbeat: Instant,
    renewal_requests: LeaseKeeper,
    renewal_answers: LeaseKeepAliveStream,
    changes: WatchStream,
}

/// Asks etcd for a lease that lasts this long, in whole seconds, unless it is renewed.
pub(super) async fn grant_lease(registry: &mut Registry, duration: Duration) -> Result<LeaseId, Error> {
    let granted = ask(registry.client.lease_grant(duration.as_secs() as i64, None)).await?;
    Ok(granted.id())
}

impl Session {
    /// Starts to watch the policy and the instances for all that changes after `revision`.
    pub(super) async fn open(mut registry: Registry, lease: LeaseId, revision: i64) -> Result<Self, Error> {
        let options = WatchOptions::new().with_prefix().with_start_revision(revision + 1);
        let mut watcher = registry.client.watch_client().max_decoding_message_size(MAX_ANSWER_BYTES);
        let changes = ask(watcher.watch(registry.key(LIVE), Some(options))).await?;
        let (renewal_requests, renewal_answers) = ask(registry.client.lease_keep_alive(lease)).await?;

        Ok(Self {
            registry,
            lease,
            reported: Member::default(),
            next_heartbeat: Instant::now(),
            renewal_requests,
            renewal_answers,
            changes,
        })
    }

    /// Waits for the next batch of changes. No batch is lost if the future is dropped.
    ///
    /// etcd cancels the watch after a compaction. That ends the session, and the next one reads everything.
    pub(super) async fn next_changes(&mut self) -> Result<WatchResponse, Error> {
        match self.changes.message().await.map_err(etcd_error)? {
            Some(changes) if !changes.canceled() => Ok(changes),
            _ => Err(Error::of_source("etcd ended the watch")),
        }
    }

    /// Renews the lease, and fails if it has run out already.
    pub(super) async fn renew_lease(&mut self) -> Result<(), Error> {
        ask(self.renewal_requests.keep_alive()).await?;
        match ask(self.renewal_answers.message()).await? {
            Some(renewed) if renewed.ttl() > 0 => Ok(()),
            _ => Err(Error::of_source("the lease in etcd ran out")),
        }
    }

    /// Ends the lease, which deletes every key that is under it.
    pub(super) async fn revoke_lease(&mut self) -> Result<(), Error> {
        ask(self.registry.client.lease_revoke(self.lease)).await?;
        Ok(())
    }
}
