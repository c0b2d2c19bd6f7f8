//! The keys that one process writes about itself.

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};
use liveway_policy::Instance;

use super::settings::EtcdSettings;
use crate::clock::wall;
use crate::error::Error;
use crate::runtime::settings::Settings;
use crate::source::storage::etcd::cluster::{Connection, Size};
use crate::source::storage::etcd::keys::{Keys, revision};
use crate::source::storage::etcd::layout::{ALIVE, INSTANCES, MEMBERS, Member, PROTOCOL, encode};

/// The id of a lease in etcd.
pub(super) type LeaseId = i64;

/// etcd's lease id for a key that never expires.
const NO_LEASE: LeaseId = 0;
/// How often a record is tried. The first try fails if an earlier run of the process has left the record, and a
/// further one if a copy of an earlier try arrives late through another member.
const WRITE_ATTEMPTS: usize = 4;

/// What this process tells the fleet about itself.
pub(super) struct Registration {
    keys: Keys,
    /// What `liveway fleet` lists and `liveway shift` waits for.
    pub(super) record: Member,
    /// For a process that was given a name, the id to take if another process turns out to have that name too.
    spare_id: Option<String>,
    /// Where callers reach this process, if it advertises an address.
    instance: Option<Instance>,
    lease_seconds: i64,
    lease: Option<LeaseId>,
    /// The record as etcd has it. It is `None` while the process must register, or register again.
    written: Option<Member>,
    /// A revision of etcd at which the record had last been written.
    written_at_revision: i64,
}

impl Registration {
    pub(super) fn new(keys: Keys, settings: &Settings, etcd: &EtcdSettings) -> Result<Self, Error> {
        let instance = match &etcd.advertised_address {
            Some(address) => Some(advertised_instance(settings, address)?),
            None => None,
        };
        let given_name = etcd.name.clone().filter(|_| instance.is_none());
        let spare_id = given_name.is_some().then(|| format!("{}/{}", settings.name, unique_process_name()));
        let own_name = match &instance {
            Some(instance) => instance.address().to_owned(),
            None => given_name.unwrap_or_else(unique_process_name),
        };

        let location_part = |key| settings.location.get(key).unwrap_or_default().to_owned();
        let record = Member {
            id: format!("{}/{own_name}", settings.name),
            unit: location_part("x-live-unit"),
            cell: location_part("x-live-cell"),
            lane: location_part("x-lane-code"),
            fence_ms: etcd.fence.map(|fence| fence.as_millis() as u64),
            protocol: PROTOCOL,
            ..Member::default()
        };
        let lease_seconds = etcd.lease.as_secs() as i64;
        Ok(Self {
            keys,
            record,
            spare_id,
            instance,
            lease_seconds,
            lease: None,
            written: None,
            written_at_revision: 0,
        })
    }

    /// This process's instance as etcd holds it, with its key.
    pub(super) fn instance(&self) -> Option<(String, serde_json::Value)> {
        self.instance.as_ref().map(|instance| (self.record.id.clone(), instance.to_json()))
    }

    pub(super) fn is_registered(&self) -> bool {
        self.written.is_some()
    }

    pub(super) fn lease(&self) -> Option<LeaseId> {
        self.lease
    }

    /// Takes another id if a process of the same name has started since. With one record for both, a shift would
    /// wait for only one of them.
    pub(super) async fn give_way_to_namesake(&mut self) -> Result<(), Error> {
        let (Some(spare_id), Some(lease), true) = (&self.spare_id, self.lease, self.is_registered()) else {
            return Ok(());
        };
        let record = self.keys.get(&format!("{ALIVE}{}", self.record.id)).await?;
        if record.is_some_and(|record| record.lease() != lease) {
            tracing::warn!(
                id = self.record.id,
                new_id = spare_id,
                "another process has this one's name in etcd"
            );
            self.record.id = self.spare_id.take().unwrap_or_default();
            self.register_again();
        }
        Ok(())
    }

    /// Has the next renewal write this process's keys again, because etcd may have lost them.
    pub(super) fn register_again(&mut self) {
        self.written = None;
    }

    /// Renews the lease. If that has run out, the process is no longer registered.
    pub(super) async fn renew_lease(&mut self) -> Result<(), Error> {
        let Some(lease) = self.lease else { return Ok(()) };
        let renewal = self.keys.cluster.ask(Size::Small, |mut etcd| async move {
            match etcd.client.lease_keep_alive(lease).await {
                Ok(_) => Ok(true),
                Err(etcd_client::Error::LeaseKeepAliveError(_)) => Ok(false),
                Err(error) => Err(error),
            }
        });

        let is_alive = renewal.await?;
        if !is_alive {
            self.lease = None;
            self.written = None;
        }
        Ok(())
    }

    /// Writes the record and the instance, under a new lease if there is none.
    pub(super) async fn register(&mut self) -> Result<(), Error> {
        let seconds = self.lease_seconds;
        let lease = match self.lease {
            Some(lease) => lease,
            None => {
                // If several members grant a lease, the spare ones run out unused.
                let grant =
                    |mut etcd: Connection| async move { etcd.client.lease_grant(seconds, None).await };
                *self.lease.insert(self.keys.cluster.ask(Size::Small, grant).await?.id())
            }
        };

        if let Some(instance) = &self.instance {
            // Every process of the fleet hears of this put, so it is not made without need.
            let is_not_ours = Compare::lease(self.key(INSTANCES), CompareOp::NotEqual, lease);
            let put = put(self.key(INSTANCES), encode(&instance.to_json()), lease);
            self.keys.transact(Size::Small, Txn::new().when([is_not_ours]).and_then([put])).await?;
        }
        self.write_record(lease).await
    }

    /// Writes the record of a registered process, if it has changed.
    pub(super) async fn report(&mut self) -> Result<(), Error> {
        match (self.lease, &self.written) {
            (Some(lease), Some(written)) if *written != self.record => self.write_record(lease).await,
            _ => Ok(()),
        }
    }

    async fn write_record(&mut self, lease: LeaseId) -> Result<(), Error> {
        let mut puts = vec![put(self.key(ALIVE), encode(&self.record), lease)];
        // A process in a unit also leaves a record with no lease. A shift then still waits for the
        // process when it is cut off from etcd.
        if !self.record.unit.is_empty() {
            puts.push(put(self.key(MEMBERS), encode(&self.record), NO_LEASE));
        }

        for _ in 0..WRITE_ATTEMPTS {
            // A member that has hung may make this write much later. It must not replace a newer record then.
            let is_in_order =
                Compare::mod_revision(self.key(ALIVE), CompareOp::Less, self.written_at_revision + 1);
            let write = Txn::new().when([is_in_order]).and_then(puts.clone());
            let answer = self.keys.transact(Size::Small, write).await?;

            self.written_at_revision = revision(answer.header());
            if answer.succeeded() {
                self.written = Some(self.record.clone());
                return Ok(());
            }
        }
        Err(Error::of_source(format!("another process keeps writing the record {}", self.record.id)))
    }

    /// Whether a shift would wait for this process, or has no need to. An earlier run may have left its record.
    pub(super) async fn is_known_to_shifts(&self) -> Result<bool, Error> {
        if self.is_registered() || self.record.unit.is_empty() {
            return Ok(true);
        }
        Ok(self.keys.get(&format!("{MEMBERS}{}", self.record.id)).await?.is_some())
    }

    /// Deletes the instance, so that callers stop picking this process.
    pub(super) async fn delete_instance(&self) -> Result<(), Error> {
        self.delete(INSTANCES).await
    }

    /// Deletes the record that has no lease, so that no shift waits for this process. Then it ends the lease, which
    /// deletes every other key.
    pub(super) async fn delete_all(&self) -> Result<(), Error> {
        let lease = self.lease.ok_or_else(|| Error::of_source("the process has no lease"))?;
        self.delete(MEMBERS).await?;

        let revoke = |mut etcd: Connection| async move { etcd.client.lease_revoke(lease).await };
        // Whatever this leaves ends with the lease.
        let _ = self.keys.cluster.ask(Size::Small, revoke).await;
        Ok(())
    }

    /// Deletes one of this process's keys, unless another process at the same address has taken them over.
    async fn delete(&self, prefix: &str) -> Result<(), Error> {
        let Some(lease) = self.lease else { return Ok(()) };
        let is_ours = Compare::lease(self.key(ALIVE), CompareOp::Equal, lease);
        let delete = TxnOp::delete(self.key(prefix), None);
        self.keys.transact(Size::Small, Txn::new().when([is_ours]).and_then([delete])).await?;
        Ok(())
    }

    /// This process's key under a prefix of the layout.
    fn key(&self, prefix: &str) -> String {
        self.keys.whole(&format!("{prefix}{}", self.record.id))
    }
}

fn put(key: String, value: Vec<u8>, lease: LeaseId) -> TxnOp {
    TxnOp::put(key, value, Some(PutOptions::new().with_lease(lease)))
}

/// This process as its callers see it.
fn advertised_instance(settings: &Settings, address: &str) -> Result<Instance, Error> {
    let mut instance = Instance::new(&settings.name, address)
        .map_err(|error| Error::Setting(error.to_string()))?
        .located(settings.location.clone());

    // Callers count the warm-up from this time.
    if settings.location.get("warmup").is_some() {
        instance = instance.label("timestamp", wall().as_millis().to_string());
    }
    Ok(instance)
}

/// A name for a process that has no address to be known by.
fn unique_process_name() -> String {
    let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "pid".to_owned());
    format!("{host}-{}-{:04x}", std::process::id(), fastrand::u16(..))
}
