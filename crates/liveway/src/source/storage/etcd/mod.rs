//! A fleet's keys in etcd, and reading and writing them.

pub(crate) mod exchange;
pub(crate) mod layout;
pub(crate) mod registry;
