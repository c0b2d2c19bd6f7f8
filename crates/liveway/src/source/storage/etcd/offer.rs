//! A policy that a process has kept because etcd's is older. It is offered to the fleet, and to `liveway recover`.

use serde::{Deserialize, Serialize};

use super::lineage::Publication;
use crate::source::storage::journal::Journal;

/// This is a stored format. While etcd holds an offer, nothing is published but by a recovery.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Offer {
    /// The policy as it was once published.
    pub publication: Publication,
    /// The shift that was under way in it.
    pub shift: Option<Journal>,
    /// The id of the process that has kept it.
    pub by: String,
    /// The blob that holds its documents now. It is `None` until that process has written them.
    pub blob: Option<String>,
}
