//! The records that processes keep of themselves, as the commands see them.

use std::collections::BTreeMap;

use etcd_client::{Compare, CompareOp, Txn, TxnOp};

use super::cluster::Size;
use super::failure::Cause;
use super::keys::{PAGE_ENTRIES, revision};
use super::layout::{ALIVE, MEMBERS, Member, ROLL_CALLS, decode};
use super::registry::Registry;
use crate::error::Error;

impl Registry {
    /// The processes that are alive, and those of a unit that went silent without leaving, by id.
    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        let mut by_id = BTreeMap::new();
        // A live process has a record under both prefixes, and the later one replaces the earlier.
        for prefix in [MEMBERS, ALIVE] {
            for entry in self.keys.list(prefix, PAGE_ENTRIES).collect().await? {
                let member = Member { alive: prefix == ALIVE, ..decode(&entry)? };
                by_id.insert(member.id.clone(), member);
            }
        }
        Ok(by_id.into_values().collect())
    }

    /// Asks the processes of a unit to answer. Those that have show the returned revision, or a later one, as
    /// [`Member::answered`].
    pub async fn call_roll(&self, unit: &str) -> Result<i64, Error> {
        let call =
            Txn::new().and_then([TxnOp::put(self.keys.whole(&format!("{ROLL_CALLS}{unit}")), "{}", None)]);
        Ok(revision(self.keys.transact(Size::Small, call).await?.header()))
    }

    /// Fails if etcd is at its quota, without writing to it. An etcd that does not tell passes.
    pub async fn check_has_space(&self) -> Result<(), Error> {
        let status = self.keys.cluster.ask(Size::Small, |mut etcd| async move { etcd.client.status().await });
        let is_full =
            status.await.is_ok_and(|status| status.errors().iter().any(|alarm| alarm.contains("NOSPACE")));
        if is_full { Err(Error::of_source(format!("etcd: {}", Cause::Full))) } else { Ok(()) }
    }

    /// Removes the record of a process that is known to be gone. Returns whether there was one.
    pub async fn forget(&self, id: &str) -> Result<bool, Error> {
        let name = format!("{MEMBERS}{id}");
        let Some(record) = self.keys.get(&name).await? else { return Ok(false) };

        // A process that has written its record since is not gone.
        let is_unchanged = Compare::mod_revision(record.key(), CompareOp::Equal, record.mod_revision());
        let deletion = Txn::new().when([is_unchanged]).and_then([TxnOp::delete(record.key(), None)]);
        self.keys.transact(Size::Small, deletion).await?;
        Ok(true)
    }
}
