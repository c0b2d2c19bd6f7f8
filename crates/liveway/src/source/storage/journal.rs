//! The stored record of a shift that has not ended.

use liveway_policy::shift::Holding;
use serde::{Deserialize, Serialize};

/// What is remembered of a shift from when writes are stopped until it has ended.
///
/// This is a stored format: the `shift` of the head in etcd, and the file `.liveway-shift` in a policy
/// folder. Only the command acts on a journal. The routes API carries it over when it publishes.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Journal {
    /// The unit that users leave.
    pub from: String,
    /// The unit that they go to.
    pub to: String,
    /// The share of the old unit's slots that moves.
    pub percent: f64,
    /// The spaces in which the old unit accepted writes, and will again.
    pub reopen: Vec<String>,
    /// What the old unit owned before, to tell whether the move has been made.
    pub holding: Holding,
}
