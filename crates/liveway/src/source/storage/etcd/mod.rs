//! A fleet's keys in etcd, and reading and writing them.

pub(crate) mod cluster;
pub(crate) mod copy;
pub(crate) mod failure;
pub(crate) mod keys;
pub(crate) mod layout;
pub(crate) mod lineage;
pub(crate) mod offer;
pub(crate) mod policy_keys;
mod records;
mod recovery;
pub(crate) mod registry;
mod steps;
