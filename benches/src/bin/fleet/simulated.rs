//! A process that makes the exchanges of a real one that is given one endpoint, on a connection of its own.
//!
//! It compiles no policy and runs no write. It neither lists nor watches the instances: that costs the square of
//! the fleet's size, and the run with real processes measures it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use etcd_client::{Client, GetOptions, PutOptions, Txn, TxnOp, WatchOptions};
use liveway::internal::{Head, Member, PROTOCOL};
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tower::BoxError;

use super::Identity;

const ROOT: &str = "/liveway/v1/";
const POLICY: &str = "/liveway/v1/live/policy";
const RENEWALS_PER_LEASE: u32 = 4;
const RETRY_DELAY: Duration = Duration::from_millis(200);

static FAILURES: AtomicU64 = AtomicU64::new(0);

struct Process {
    client: Client,
    instance: serde_json::Value,
    lease_time: Duration,
    lease: i64,
    record: Member,
    /// The record as etcd has it.
    written: Member,
}

pub(crate) fn failures() -> u64 {
    FAILURES.load(Relaxed)
}

/// Joins the fleet, and goes on following etcd in a task.
pub(crate) async fn start(url: &str, identity: Identity, lease_time: Duration) -> Result<(), BoxError> {
    let Identity { service, address, unit } = identity;
    let mut process = Process {
        client: Client::connect([url], None).await?,
        instance: serde_json::json!({ "service": service, "address": address, "weight": 100, "unit": unit }),
        lease_time,
        lease: 0,
        record: Member {
            id: format!("{service}/{address}"),
            unit: unit.into(),
            protocol: PROTOCOL,
            ..Member::default()
        },
        written: Member::default(),
    };
    process.register().await?;
    process.read_policy().await?;

    tokio::spawn(async move {
        if let Err(error) = process.follow().await {
            eprintln!("{} has lost its watch: {error}", process.record.id);
        }
    });
    Ok(())
}

async fn pause_after_failure() {
    FAILURES.fetch_add(1, Relaxed);
    tokio::time::sleep(RETRY_DELAY).await;
}

impl Process {
    async fn register(&mut self) -> Result<(), BoxError> {
        self.lease = self.client.lease_grant(self.lease_time.as_secs() as i64, None).await?.id();
        let put = self.put("live/instances", self.instance.to_string(), self.lease);
        self.client.txn(Txn::new().and_then([put])).await?;
        self.write_record().await
    }

    async fn follow(&mut self) -> Result<(), BoxError> {
        let mut changes = self.client.watch(POLICY, Some(WatchOptions::new().with_prefix())).await?;
        // The first message says that the watch has begun.
        changes.message().await?;

        let interval = self.lease_time / RENEWALS_PER_LEASE;
        let mut renewals = interval_at(Instant::now() + interval, interval);
        renewals.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                change = changes.message() => drop(change?.ok_or("the watch has ended")?),
                _ = renewals.tick() => while self.renew().await.is_err() {
                    pause_after_failure().await;
                },
            }
            while self.read_policy().await.is_err() {
                pause_after_failure().await;
            }
        }
    }

    async fn renew(&mut self) -> Result<(), BoxError> {
        match self.client.lease_keep_alive(self.lease).await {
            Ok(_) => Ok(()),
            Err(etcd_client::Error::LeaseKeepAliveError(_)) => self.register().await,
            Err(error) => Err(error.into()),
        }
    }

    /// Reads the policy's keys and a new version's documents, and reports what has changed.
    async fn read_policy(&mut self) -> Result<(), BoxError> {
        let with_prefix = || Some(GetOptions::new().with_prefix());
        for entry in self.client.get(POLICY, with_prefix()).await?.kvs() {
            if entry.key() == format!("{POLICY}-call/{}", self.record.unit).as_bytes() {
                self.record.answered = entry.mod_revision();
            } else if entry.key() == POLICY.as_bytes() {
                let head: Head = serde_json::from_slice(entry.value())?;
                if head.version != self.record.applied {
                    self.client.get(format!("{ROOT}blobs/{}/", head.blob), with_prefix()).await?;
                }
                self.record.applied = head.version;
                self.record.drained = head.version;
            }
        }

        if self.record != self.written {
            self.write_record().await?;
        }
        Ok(())
    }

    async fn write_record(&mut self) -> Result<(), BoxError> {
        let record = serde_json::to_string(&self.record)?;
        let puts = [self.put("alive", record.clone(), self.lease), self.put("members", record, 0)];
        self.client.txn(Txn::new().and_then(puts)).await?;
        self.written = self.record.clone();
        Ok(())
    }

    fn put(&self, prefix: &str, value: String, lease: i64) -> TxnOp {
        TxnOp::put(
            format!("{ROOT}{prefix}/{}", self.record.id),
            value,
            Some(PutOptions::new().with_lease(lease)),
        )
    }
}
