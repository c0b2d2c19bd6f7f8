//! Reading the address of a Redis.

use std::fmt;
use std::path::PathBuf;

use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};

/// Where one node listens. It holds no credentials, so it may be logged.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum NodeAddress {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

/// The node that a limit or the application names, and how to log in to it.
#[derive(Clone)]
pub(crate) struct Address {
    pub(super) node: NodeAddress,
    pub(super) login: RedisConnectionInfo,
}

impl fmt::Display for NodeAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

impl Address {
    /// Reads a URL or `host:port`. The error quotes none of it, as it may hold a password.
    pub(crate) fn parse(entry: &str) -> Result<Self, String> {
        let is_url = entry.contains("://") || is_unix_socket(entry);
        let url = if is_url { entry.to_owned() } else { format!("redis://{entry}") };
        let info = url.as_str().into_connection_info().map_err(|error| error.to_string())?;

        let node = match info.addr() {
            ConnectionAddr::Tcp(host, port) => NodeAddress::Tcp { host: host.clone(), port: *port },
            ConnectionAddr::Unix(path) => NodeAddress::Unix(path.clone()),
            _ => return Err("its scheme is not supported".to_owned()),
        };
        Ok(Self { node, login: info.redis_settings().clone() })
    }
}

fn is_unix_socket(entry: &str) -> bool {
    entry.split_once(':').is_some_and(|(scheme, _)| ["unix", "redis+unix", "valkey+unix"].contains(&scheme))
}
