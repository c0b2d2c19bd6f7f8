//! What the `liveway` command shares with this crate. Not part of the public API.
//!
//! The command edits stored policies with the code that the sources use, so that each stored format
//! is written down once. Anything here may change in any release.

use std::sync::Arc;

use liveway_policy::load::Policy;

use crate::governance::Governance;
pub use crate::source::storage::disk::{PolicyLock, replace_changed_files, replace_file};
#[cfg(feature = "etcd")]
pub use crate::source::storage::etcd::{
    copy::DiskCopy,
    layout::{Head, Member, PROTOCOL},
    lineage::{Choice, Lineage, Publication},
    registry::{Published, Registry},
};
pub use crate::source::storage::journal::Journal;

/// The policy that all sources together have put in force. `liveway gateway` checks `--product` against it.
pub fn policy_in_force(governance: &Governance) -> Arc<Policy> {
    governance.0.runtime.store.view.load().snapshot.policy.clone()
}
