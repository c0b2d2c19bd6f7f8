//! What an `Etcd` source is set up with, and connecting by it.

use std::path::PathBuf;
use std::time::Duration;

use etcd_client::{ConnectOptions, TlsOptions};

use crate::error::Error;
use crate::source::storage::etcd::exchange::EXCHANGE_TIMEOUT;
use crate::source::storage::etcd::registry::Registry;

const DEFAULT_PREFIX: &str = "/liveway";
const DEFAULT_LEASE: Duration = Duration::from_secs(10);
/// The lease is renewed, and the fence put off, this many times before either would run out.
const HEARTBEATS_PER_PERIOD: u32 = 4;

/// The settings of an `Etcd` source, whose methods document them.
#[derive(Clone)]
pub(super) struct EtcdSettings {
    pub(super) endpoints: Vec<String>,
    pub(super) prefix: String,
    pub(super) login: Option<Login>,
    pub(super) tls: Option<TlsOptions>,
    pub(super) advertised_address: Option<String>,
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
            copy_path: None,
            lease: DEFAULT_LEASE,
            fence: None,
        }
    }

    /// The time from one heartbeat to the next.
    pub(super) fn heartbeat_interval(&self) -> Duration {
        let shortest_period = self.fence.map_or(self.lease, |fence| fence.min(self.lease));
        shortest_period / HEARTBEATS_PER_PERIOD
    }

    /// Connects to the first endpoint that answers, going round the list from the index `first`.
    ///
    /// A connection has one endpoint, because a channel that balances would send a share of all requests
    /// to a dead member.
    pub(super) async fn connect(&self, first: usize) -> Result<Registry, Error> {
        let count = self.endpoints.len();
        let mut last_failure = "no endpoint is given".to_owned();
        for offset in 0..count {
            let endpoint = &self.endpoints[(first + offset) % count];
            match Registry::connect(endpoint, self.connect_options(endpoint), &self.prefix).await {
                Ok(registry) => return Ok(registry),
                Err(error) => last_failure = format!("{endpoint}: {error}"),
            }
        }
        Err(Error::of_source(last_failure))
    }

    fn connect_options(&self, endpoint: &str) -> ConnectOptions {
        // A member with no leader may be cut off from the others, and its watches would fall silent.
        let mut options = ConnectOptions::new()
            .with_connect_timeout(EXCHANGE_TIMEOUT / 2)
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
