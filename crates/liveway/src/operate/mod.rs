//! What the `liveway` command does to a stored policy. Not part of the public API.

mod folder;
mod shift;

use serde::{Deserialize, Serialize};

pub use self::shift::{Evacuation, Shelf};
#[cfg(feature = "etcd")]
pub use crate::source::etcd::registry::{Member, Published, Registry};

/// The policy that is in force.
pub fn policy(governance: &crate::Governance) -> std::sync::Arc<liveway_policy::load::Policy> {
    governance.0.store.view.load().snapshot.policy.clone()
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
    holding: String,
}
