//! Where a shared rate limit is counted.

use std::fmt;
use std::time::Duration;

use crate::Text;

/// The Redis that holds a limit's counters.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct RedisServer {
    /// One node or a list of them. An empty address means the application's default.
    pub address: Text,
    /// `None` if the limit does not say. Several nodes are then a Cluster, as they are in JoyLive.
    pub topology: Option<Topology>,
    pub user: Text,
    pub password: Text,
    pub database: u32,
    pub timeout: Option<Duration>,
}

/// What the nodes of an address are.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Topology {
    /// The first is the primary.
    Single,
    /// One of them is the primary, and that may change.
    Replicated,
    /// They are sentinels, which know the primary.
    Sentinel(Box<Sentinels>),
    /// They are some of the nodes of a Cluster.
    Cluster,
}

/// What sentinels are asked for, and with which credentials.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Sentinels {
    /// An empty name means the only master that they monitor.
    pub master_name: Text,
    pub user: Text,
    pub password: Text,
}

/// The credentials are left out, and so is the address, which may contain them.
impl fmt::Debug for RedisServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisServer")
            .field("topology", &self.topology)
            .field("database", &self.database)
            .finish_non_exhaustive()
    }
}

/// The credentials are left out.
impl fmt::Debug for Sentinels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sentinels").field("master_name", &self.master_name).finish_non_exhaustive()
    }
}
