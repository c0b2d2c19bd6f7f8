//! Reading the address of a Redis, which may list several nodes.

use std::fmt;
use std::path::PathBuf;

use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};

/// The most nodes in one address.
const MAX_LISTED: usize = 64;
/// The most bytes in one address.
const MAX_LENGTH: usize = 16 * 1_024;
const SEPARATORS: [char; 2] = [',', ';'];

/// Where one node listens. It holds no credentials, so it may be logged.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum NodeAddress {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

/// The nodes that a limit or the application names, and how to log in to them.
#[derive(Clone)]
pub(crate) struct Address {
    /// There is at least one.
    pub(super) nodes: Vec<NodeAddress>,
    /// If any of the nodes asks for TLS, all are reached with it.
    pub(super) is_tls: bool,
    /// The user, password and database of the first node. They hold for all.
    pub(super) login: RedisConnectionInfo,
}

impl NodeAddress {
    /// The address of a node that this one has told of. Redis leaves out a host that is the same as its own.
    pub(super) fn peer(&self, host: &str, port: u16) -> Self {
        let host = match self {
            Self::Tcp { host: own, .. } if host.is_empty() => own,
            _ => host.trim_matches(['[', ']']),
        };
        Self::Tcp { host: host.to_owned(), port }
    }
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
    /// Reads a list of URLs or `host:port`. The error quotes none of it, as it may hold a password.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_LENGTH {
            return Err(format!("it is longer than {MAX_LENGTH} bytes"));
        }
        // A socket's path and password may have separators in them.
        if is_unix_socket(text.trim()) {
            return Self::of_one_node(text.trim());
        }

        let entries = entries(text);
        if entries.iter().any(|entry| is_unix_socket(entry)) {
            return Err("a Unix socket cannot be in a list".to_owned());
        }
        if entries.len() > MAX_LISTED {
            return Err(format!("it lists more than {MAX_LISTED} nodes"));
        }

        let mut listed = entries.iter().enumerate().map(|(index, entry)| {
            Self::of_one_node(entry).map_err(|cause| match entries.len() {
                1 => cause,
                _ => format!("node {}: {cause}", index + 1),
            })
        });
        let mut address = listed.next().ok_or("it is empty")??;
        for further in listed {
            let further = further?;
            address.nodes.extend(further.nodes);
            address.is_tls |= further.is_tls;
        }
        Ok(address)
    }

    fn of_one_node(entry: &str) -> Result<Self, String> {
        let (url, is_tls) = match entry.split_once("://") {
            // The `redis` crate is given a stream that is encrypted already, and does not know these schemes.
            Some((scheme, rest)) if ["rediss", "valkeys"].contains(&&*scheme.to_ascii_lowercase()) => {
                (format!("redis://{rest}"), true)
            }
            None if !is_unix_socket(entry) => (format!("redis://{entry}"), false),
            _ => (entry.to_owned(), false),
        };
        let info = url.as_str().into_connection_info().map_err(|error| error.to_string())?;

        let node = match info.addr() {
            ConnectionAddr::Tcp(host, port) => NodeAddress::Tcp { host: host.clone(), port: *port },
            ConnectionAddr::Unix(path) => NodeAddress::Unix(path.clone()),
            _ => return Err("its scheme is not supported".to_owned()),
        };
        Ok(Self { nodes: vec![node], is_tls, login: info.redis_settings().clone() })
    }
}

fn is_unix_socket(entry: &str) -> bool {
    entry.split_once(':').is_some_and(|(scheme, _)| ["unix", "redis+unix", "valkey+unix"].contains(&scheme))
}

/// Splits a list at its separators, except for those in a user or password.
fn entries(text: &str) -> Vec<&str> {
    let mut entries = Vec::new();
    let mut start = 0;
    for (position, separator) in text.match_indices(SEPARATORS) {
        let before_next_url = text[position..].split("://").next().unwrap_or_default();
        let is_in_credentials = before_next_url.contains('@');
        if !is_in_credentials {
            entries.push(text[start..position].trim());
            start = position + separator.len();
        }
    }
    entries.push(text[start..].trim());
    entries.retain(|entry| !entry.is_empty());
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes_of(address: &Address) -> Vec<String> {
        address.nodes.iter().map(NodeAddress::to_string).collect()
    }

    #[test]
    fn a_list_is_split_between_nodes_and_not_inside_a_password() {
        let address = Address::parse("redis://me:a,b;c@one/2, rediss://:x,y@two:7000;[::1]:7001,").unwrap();

        assert_eq!(nodes_of(&address), ["one:6379", "two:7000", "[::1]:7001"]);
        assert_eq!(address.login.password(), Some("a,b;c"));
        assert_eq!(address.login.db(), 2);
        assert!(address.is_tls);
    }

    #[test]
    fn no_part_of_a_sockets_password_is_taken_for_a_node() {
        let address = Address::parse("unix:///run/a;b.sock?pass=open,sesame").unwrap();

        assert_eq!(nodes_of(&address), ["/run/a;b.sock"]);
        assert_eq!(address.login.password(), Some("open,sesame"));
        assert!(Address::parse("one:1,unix:///run/a.sock?pass=open,sesame").is_err());
    }

    #[test]
    fn an_address_is_bounded() {
        assert_eq!(Address::parse(&"a,".repeat(64)).unwrap().nodes.len(), 64);
        assert_eq!(Address::parse(&"a,".repeat(65)).err().unwrap(), "it lists more than 64 nodes");
        assert_eq!(Address::parse(&",".repeat(20_000)).err().unwrap(), "it is longer than 16384 bytes");
    }

    #[test]
    fn an_error_names_the_node_and_quotes_nothing() {
        let error = Address::parse("one:1,redis://:sesame@two:port").err().unwrap();

        assert!(error.starts_with("node 2: ") && !error.contains("sesame"), "{error}");
        assert_eq!(Address::parse(" , ").err().unwrap(), "it is empty");
    }
}
