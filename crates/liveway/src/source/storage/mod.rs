//! How a policy is stored, in files and in etcd.
//!
//! The sources and the `liveway` command both read and write through this module, so each stored
//! format is written down once. The module knows nothing of a running governance.

pub(crate) mod disk;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
pub(crate) mod journal;
