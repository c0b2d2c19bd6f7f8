//! What an `Etcd` source is set up with, and connecting by it.

use std::path::PathBuf;
use std::time::Duration;

use etcd_client::{ConnectOptions, TlsOptions};

use crate::source::storage::etcd::cluster::{Cluster, Endpoint};
use crate::source::storage::etcd::keys::Keys;
use crate::source::storage::etcd::registry::Registry;

const DEFAULT_PREFIX: &str = "/liveway";
const DEFAULT_LEASE: Duration = Duration::from_secs(10);
/// The lease is renewed, and the fence put off, this many times before either would run out.
const HEARTBEATS_PER_PERIOD: u32 = 4;
/// The longest time between two reads of the head if etcd has several members. A read is what finds out that
/// the member in use has hung.
const LONGEST_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1_500);

/// The settings of an `Etcd` source, whose methods document them.
#[derive(Clone)]
pub(super) struct EtcdSettings {
    pub(super) endpoints: Vec<String>,
    pub(super) prefix: String,
    pub(super) login: Option<Login>,
    pub(super) tls: Option<TlsOptions>,
    pub(super) advertised_address: Option<String>,
    pub(super) name: Option<String>,
    pub(super) copy_path: Option<PathBuf>,
    pub(super) lease: Duration,
    pub(super) fence: Option<Duration>,
}

/// A user of etcd.
#[derive(Clone)]
pub(super) struct Login {
    pub(super) name: String,
    pub(super) password: String,
}

impl EtcdSettings {
    pub(super) fn new(endpoints: Vec<String>) -> Self {
        Self {
            endpoints,
            prefix: DEFAULT_PREFIX.to_owned(),
            login: None,
            tls: None,
            advertised_address: None,
            name: None,
            copy_path: None,
            lease: DEFAULT_LEASE,
            fence: None,
        }
    }

    /// The time from one renewal of the lease to the next.
    pub(super) fn renewal_interval(&self) -> Duration {
        self.lease / HEARTBEATS_PER_PERIOD
    }

    /// The time from one read of the head to the next.
    pub(super) fn heartbeat_interval(&self) -> Duration {
        let shortest_period = self.fence.map_or(self.lease, |fence| fence.min(self.lease));
        let interval = shortest_period / HEARTBEATS_PER_PERIOD;
        if self.endpoints.len() > 1 { interval.min(LONGEST_HEARTBEAT_INTERVAL) } else { interval }
    }

    /// The fleet's keys. The first exchange makes the connection.
    pub(super) fn registry(&self) -> Registry {
        let endpoint = |url: &String| Endpoint { url: url.clone(), options: self.connect_options(url) };
        let cluster = Cluster::new(self.endpoints.iter().map(endpoint).collect());
        Registry { keys: Keys::new(cluster, &self.prefix) }
    }

    fn connect_options(&self, endpoint: &str) -> ConnectOptions {
        // A member with no leader may be cut off from the others, and its watches would fall silent.
        let mut options = ConnectOptions::new()
            .with_connect_timeout(CONNECT_TIMEOUT)
            .with_require_leader(true)
            .with_auto_token_refresh(true);

        if let Some(Login { name, password }) = &self.login {
            options = options.with_user(name, password);
        }

        if let Some(tls) = &self.tls {
            options = options.with_tls(tls.clone());
        } else if endpoint.starts_with("https://") {
            options = options.with_tls(TlsOptions::new().with_native_roots());
        }
        options
    }
}
