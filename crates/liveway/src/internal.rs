//! What the `liveway` command shares with this crate. Not part of the public API.
//!
//! The command edits stored policies with the code that the sources use, so that each stored format
//! is written down once. Anything here may change in any release.

use std::path::PathBuf;
use std::sync::Arc;

use liveway_policy::load::Policy;
use liveway_policy::{Diagnostics, Severity};

use crate::clock::wall;
use crate::governance::Governance;
use crate::runtime::keyring::{KeyOpener, Keyring};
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

/// The key files that would keep the process `name` from loading the policy on this machine. With no name, there is
/// a note on each service whose own keys cannot be used.
pub fn check_keys(policy: &Policy, name: Option<&str>, folders: &[PathBuf]) -> Diagnostics {
    if let Some(name) = name {
        return Keyring::open(policy, name, KeyOpener::new(folders, wall(), Severity::Error))
            .err()
            .unwrap_or_default();
    }
    let mut opener = KeyOpener::new(folders, wall(), Severity::Note);
    for service in policy.services.list.iter().filter(|service| !service.is_external) {
        opener.verifiers(service, true);
    }
    opener.faults
}
