//! From the parameters of a limit to the Redis that they name.

use std::sync::Arc;
use std::time::Duration;

use liveway_policy::Map;
use liveway_policy::service::{RedisServer, Topology};
use parking_lot::Mutex;
use redis::RedisConnectionInfo;

use super::address::Address;
use super::dial::TlsSettings;
use super::directory::Directory;
use super::log::Log;
use super::node::{Access, Node};
use super::server::Server;

/// How long a request waits for one round trip to Redis, unless its limit says otherwise.
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(50);
/// The most servers that are remembered. Past that, all are forgotten and connected to again.
const MAX_SERVERS: usize = 64;

/// The Redis servers that limits have named so far.
#[derive(Default)]
pub(crate) struct Servers {
    /// The address of the limits that name none.
    pub(crate) default: Option<Address>,
    /// The settings of every `rediss://` address.
    pub(crate) tls: Option<TlsSettings>,
    /// `None` stands for parameters that cannot be used.
    known: Mutex<Map<RedisServer, Option<Arc<Server>>>>,
}

impl Servers {
    /// The server that a limit names, unless its address cannot be used. `limit` is the limit's key, for the log.
    pub(super) fn get(&self, named: &RedisServer, limit: &str) -> Option<Arc<Server>> {
        let mut known = self.known.lock();
        if let Some(server) = known.get(named) {
            return server.clone();
        }
        if known.len() >= MAX_SERVERS {
            known.clear();
        }

        let server = self.describe(named);
        if let Err(error) = &server {
            tracing::error!(
                limit,
                error,
                "a Redis limit has no usable address, and is applied by each process alone"
            );
        }
        let server = server.ok().map(Arc::new);
        known.insert(named.clone(), server.clone());
        server
    }

    /// Nothing is connected to until the server is asked.
    fn describe(&self, named: &RedisServer) -> Result<Server, String> {
        let address = match named.address.as_str() {
            "" => self
                .default
                .clone()
                .ok_or("give it `parameters.address`, or name a server with `Builder::redis` or `--redis`")?,
            written => Address::parse(written)?,
        };
        let topology = match &named.topology {
            Some(topology) => topology.clone(),
            None if address.nodes.len() > 1 => Topology::Cluster,
            None => Topology::Single,
        };

        let tls = if address.is_tls { Some(self.tls.clone().ok_or("TLS is not set up")?) } else { None };
        let log = Arc::new(Log::new());
        let access = Access {
            login: primary_login(&address, named, &topology),
            tls,
            timeout: named.timeout.unwrap_or(DEFAULT_TIMEOUT),
            log: log.clone(),
        };

        let mut seed_access = access.clone();
        if let Topology::Sentinel(sentinels) = &topology {
            let login = address.login.set_db(0);
            seed_access.login = with_credentials(login, &sentinels.user, &sentinels.password);
        }
        let seeds = address.nodes.into_iter().map(|node| Arc::new(Node::new(node, seed_access.clone())));
        Ok(Server::new(Directory::new(topology, seeds.collect(), access), log))
    }
}

/// A user, password or database that the limit gives overrides the one in the address.
fn primary_login(address: &Address, named: &RedisServer, topology: &Topology) -> RedisConnectionInfo {
    let database = match named.database {
        0 => address.login.db(),
        given => given.into(),
    };
    let login = match topology {
        // The credentials in the address are the sentinels'.
        Topology::Sentinel(_) => RedisConnectionInfo::default().set_db(database),
        Topology::Cluster => address.login.clone().set_db(0),
        Topology::Single | Topology::Replicated => address.login.clone().set_db(database),
    };
    with_credentials(login, &named.user, &named.password)
}

/// Sets those of the two that are not empty.
fn with_credentials(mut login: RedisConnectionInfo, user: &str, password: &str) -> RedisConnectionInfo {
    if !user.is_empty() {
        login = login.set_username(user);
    }
    if !password.is_empty() {
        login = login.set_password(password);
    }
    login
}
