//! A fleet's keys in etcd, and reading and writing them.

pub(crate) mod cluster;
pub(crate) mod failure;
pub(crate) mod keys;
pub(crate) mod layout;
mod records;
pub(crate) mod registry;
