//! The keys that one process writes about itself.

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};
use liveway_policy::Instance;

use super::session::{LeaseId, Session};
use super::settings::EtcdSettings;
use crate::clock::wall;
use crate::error::Error;
use crate::runtime::settings::Settings;
use crate::source::storage::etcd::layout::{ALIVE, INSTANCES, MEMBERS, Member, encode};
use crate::source::storage::etcd::registry::Registry;

/// etcd's lease id for a key that never expires.
const NO_LEASE: LeaseId = 0;

/// What this process tells the fleet about itself.
pub(super) struct Registration {
    /// What `liveway fleet` lists and `liveway shift` waits for.
    pub(super) record: Member,
    /// Where callers reach this process, if it advertises an address.
    instance: Option<Instance>,
}

impl Registration {
    pub(super) fn new(settings: &Settings, etcd: &EtcdSettings) -> Result<Self, Error> {
        let instance = match &etcd.advertised_address {
            Some(address) => Some(advertised_instance(settings, address)?),
            None => None,
        };
        let own_name = match &instance {
            Some(instance) => instance.address().to_owned(),
            None => unique_process_name(),
        };

        let location_part = |key| settings.location.get(key).unwrap_or_default().to_owned();
        let record = Member {
            id: format!("{}/{own_name}", settings.name),
            unit: location_part("x-live-unit"),
            cell: location_part("x-live-cell"),
            lane: location_part("x-lane-code"),
            fence_ms: etcd.fence.map(|fence| fence.as_millis() as u64),
            ..Member::default()
        };
        Ok(Self { record, instance })
    }

    pub(super) fn has_instance(&self) -> bool {
        self.instance.is_some()
    }

    /// Writes the record and the instance, in one transaction.
    pub(super) async fn register(&self, registry: &mut Registry, lease: LeaseId) -> Result<(), Error> {
        let mut puts = self.record_puts(registry, lease);
        if let Some(instance) = &self.instance {
            puts.push(put(self.key(registry, INSTANCES), encode(&instance.to_json()), lease));
        }
        registry.transact(Txn::new().and_then(puts)).await?;
        Ok(())
    }

    /// Writes the record, if it has changed since this session last reported it.
    pub(super) async fn report(&self, session: &mut Session) -> Result<(), Error> {
        if session.reported != self.record {
            let puts = self.record_puts(&session.registry, session.lease);
            session.registry.transact(Txn::new().and_then(puts)).await?;
            session.reported = self.record.clone();
        }
        Ok(())
    }

    /// Deletes the instance, so that callers stop picking this process.
    pub(super) async fn delete_instance(&self, session: &mut Session) -> Result<(), Error> {
        self.delete(session, INSTANCES).await
    }

    /// Deletes the record that has no lease, so that no shift waits for this process.
    pub(super) async fn delete_record(&self, session: &mut Session) -> Result<(), Error> {
        self.delete(session, MEMBERS).await
    }

    fn record_puts(&self, registry: &Registry, lease: LeaseId) -> Vec<TxnOp> {
        let mut puts = vec![put(self.key(registry, ALIVE), encode(&self.record), lease)];
        // A process in a unit also leaves a record with no lease. A shift then still waits for the
        // process when it is cut off from etcd.
        if !self.record.unit.is_empty() {
            puts.push(put(self.key(registry, MEMBERS), encode(&self.record), NO_LEASE));
        }
        puts
    }

    /// Deletes one of this process's keys, unless another process at the same address has taken them over.
    async fn delete(&self, session: &mut Session, prefix: &str) -> Result<(), Error> {
        let is_ours = Compare::lease(self.key(&session.registry, ALIVE), CompareOp::Equal, session.lease);
        let delete = TxnOp::delete(self.key(&session.registry, prefix), None);
        session.registry.transact(Txn::new().when([is_ours]).and_then([delete])).await?;
        Ok(())
    }

    /// This process's key under a prefix of the layout.
    fn key(&self, registry: &Registry, prefix: &str) -> String {
        registry.key(&format!("{prefix}{}", self.record.id))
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
