//! What a shift in steps remembers from one run to the next.

use etcd_client::{Txn, TxnOp};
use liveway_policy::space::Slots;

use super::cluster::Size;
use super::layout::{baseline_key, decode, encode};
use super::registry::Registry;
use crate::error::Error;

impl Registry {
    /// The slots that `from` had before its first step to `to`. It is empty if there has been none.
    pub async fn baseline(&self, from: &str, to: &str) -> Result<Slots, Error> {
        let entry = self.keys.get(&baseline_key(from, to)).await?;
        Ok(entry.as_ref().map(decode).transpose()?.unwrap_or_default())
    }

    /// Replaces the [baseline](Self::baseline).
    pub async fn set_baseline(&self, from: &str, to: &str, baseline: &Slots) -> Result<(), Error> {
        let put = TxnOp::put(self.keys.whole(&baseline_key(from, to)), encode(baseline), None);
        self.keys.transact(Size::Small, Txn::new().and_then([put])).await?;
        Ok(())
    }
}
