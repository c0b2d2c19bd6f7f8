//! What the `liveway` command does to a stored policy. Not part of the public API.

#[cfg(feature = "etcd")]
mod answers;
mod folder;
mod shift;

use liveway_policy::shift::{Holding, Shift};
use liveway_policy::space::Access;
use serde::{Deserialize, Serialize};

pub use self::shift::{Evacuation, PolicyStore};
#[cfg(feature = "etcd")]
pub use crate::source::etcd::registry::{Member, Published, Registry};

use liveway_policy::Document;

use crate::error::Error;

/// The policy that is in force.
pub fn policy(governance: &crate::Governance) -> std::sync::Arc<liveway_policy::load::Policy> {
    governance.0.runtime.store.view.load().snapshot.policy.clone()
}

/// What is remembered of a shift from when writes are stopped until it has ended.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Journal {
    /// The unit that users leave.
    pub from: String,
    /// The unit that they go to.
    pub to: String,
    /// How many of them.
    pub percent: f64,
    /// The spaces in which the old unit accepted writes, and will again.
    reopen: Vec<String>,
    /// What the old unit owned before, to tell whether the move has been made.
    holding: Holding,
}

impl Journal {
    /// The documents as they are once this shift is given up: no one has moved, and writes go on.
    pub fn given_up(&self, documents: &[Document]) -> Result<Vec<Document>, Error> {
        let shift = Shift { from: self.from.clone(), to: self.to.clone(), percent: self.percent };
        shift.with_access(documents, &self.reopen, Access::ReadWrite).map_err(Error::Setting)
    }
}
