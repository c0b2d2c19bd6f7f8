//! Leaving the fleet.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use etcd_client::{Compare, CompareOp, Txn, TxnOp};
use tokio::time::{sleep, timeout};

use super::registry::{ALIVE, INSTANCES, MEMBERS, ask};
use super::session::{Follower, Session, TICK};
use crate::error::Error;

/// How long callers are given to hear that an instance has left.
const NOTICE: Duration = Duration::from_millis(500);
/// How long leaving may take, running writes included.
pub(super) const LEAVING: Duration = Duration::from_secs(30);

impl Follower {
    /// Withdraws the instance. No shift will wait for this process once it has left, so before that it
    /// stops taking writes and lets those that run finish. It does that without etcd too.
    pub(super) async fn leave(&self, mut session: Option<&mut Session>) -> Result<(), Error> {
        if let (Some(session), Some(_)) = (&mut session, &self.own)
            && self.delete(session, INSTANCES).await.is_ok()
        {
            sleep(NOTICE).await;
        }
        self.process.fenced_at.store(0, SeqCst);
        let drained = async {
            while self
                .feed
                .store
                .upgrade()
                .is_some_and(|store| store.is_draining() || store.view.load().write_epoch.has_writes())
            {
                if let Some(session) = &mut session {
                    let _ = ask(session.renewal.0.keep_alive()).await;
                    let _ = ask(session.renewal.1.message()).await;
                }
                sleep(TICK).await;
            }
        };
        timeout(LEAVING, drained).await.map_err(|_| Error::of_source("writes are still running"))?;
        let session = session.ok_or_else(|| Error::of_source("etcd cannot be reached"))?;
        self.delete(session, MEMBERS).await?;
        ask(session.registry.client.lease_revoke(session.lease)).await.map(drop)
    }

    /// Deletes one of this process's keys, unless another at the same address has taken them over.
    async fn delete(&self, session: &mut Session, prefix: &str) -> Result<(), Error> {
        let [alive, key] =
            [ALIVE, prefix].map(|prefix| session.registry.key(&format!("{prefix}{}", self.member.id)));
        let is_ours = Compare::lease(alive, CompareOp::Equal, session.lease);
        ask(session.registry.kv.txn(Txn::new().when([is_ours]).and_then([TxnOp::delete(key, None)])))
            .await
            .map(drop)
    }
}
