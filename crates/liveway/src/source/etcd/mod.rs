//! Policies and instances from etcd.
//!
//! [`Etcd`] only gathers the settings. Loading it starts a [`Follower`], which does the work with the
//! other files of this folder. The keys themselves are in `storage/etcd/layout.rs`.

mod copy;
mod fence;
mod follower;
mod handle;
mod instance_watch;
mod instances;
mod leaving;
mod policy;
mod problems;
mod registration;
mod settings;
mod watch;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use etcd_client::{Certificate, Identity};
use tower::BoxError;

use self::follower::Follower;
use self::settings::{EtcdSettings, Login};
use super::feed::Feed;
use super::interface::Source;
use super::storage::etcd::layout::POLICY;
use super::storage::etcd::registry::Registry;
use crate::error::Error;

const MIN_LEASE: Duration = Duration::from_secs(2);
const MAX_LEASE: Duration = Duration::from_secs(3_600);
const MIN_FENCE: Duration = Duration::from_millis(100);
const MAX_FENCE: Duration = Duration::from_secs(86_400);

/// The policy that `liveway push` publishes, and the instances that register themselves.
///
/// The process reports the version that it applies, which `liveway fleet` lists and `liveway shift`
/// waits for. While etcd is down it keeps its last policy and instances.
///
/// ```no_run
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// use liveway::{Governance, source::Etcd};
///
/// let etcd = Etcd::new(["http://etcd-1:2379", "http://etcd-2:2379"])
///     .advertise("10.0.0.7:9001")
///     .copy_on_disk("/var/lib/orders/liveway.json");
/// let governance = Governance::builder("orders").source(etcd).build().await?;
/// // On SIGTERM, before the server drains:
/// governance.deregister().await;
/// # Ok(()) }
/// ```
#[must_use]
pub struct Etcd {
    settings: EtcdSettings,
    /// Made by `load`, and run by `watch`.
    follower: Option<Follower>,
}

impl Etcd {
    /// The members of one etcd cluster, as URLs.
    pub fn new(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let endpoints = endpoints.into_iter().map(Into::into).collect();
        Self { settings: EtcdSettings::new(endpoints), follower: None }
    }

    /// What all keys start with, to keep fleets apart. `/liveway` by default.
    pub fn prefix(mut self, prefix: &str) -> Self {
        self.settings.prefix = prefix.trim_end_matches('/').to_owned();
        self
    }

    /// Logs in with a password.
    pub fn user(mut self, name: impl Into<String>, password: impl Into<String>) -> Self {
        self.settings.login = Some(Login { name: name.into(), password: password.into() });
        self
    }

    /// Trusts this PEM certificate for `https` endpoints, in place of the system's.
    pub fn trust_certificates(mut self, pem: impl AsRef<[u8]>) -> Self {
        let tls = self.settings.tls.unwrap_or_default();
        self.settings.tls = Some(tls.ca_certificate(Certificate::from_pem(pem)));
        self
    }

    /// Shows this PEM certificate and key to etcd.
    pub fn client_certificate(mut self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        let tls = self.settings.tls.unwrap_or_default();
        self.settings.tls = Some(tls.identity(Identity::from_pem(certificate, key)));
        self
    }

    /// Registers this process, with its location, as an instance at `host:port` or a URL. Bind the
    /// port first: callers hear of it at once.
    pub fn advertise(mut self, address: impl Into<String>) -> Self {
        self.settings.advertised_address = Some(address.into());
        self
    }

    /// Names a process that advertises no address, as `liveway fleet` lists it.
    ///
    /// Give a name that no other running process of the service has, and that a restart keeps. The restarted
    /// process then takes its record over. Otherwise the record of one that was killed blocks a shift.
    pub fn process_name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = Some(name.into());
        self
    }

    /// Keeps the policy and the instances in this file, to start from when etcd is down.
    pub fn copy_on_disk(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.copy_path = Some(path.into());
        self
    }

    /// How long the registration outlives a process that dies. 10 seconds by default, and at least 2.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = lease.clamp(MIN_LEASE, MAX_LEASE);
        self
    }

    /// Refuses writes whenever etcd has not confirmed for this long that the policy is current. A shift
    /// can then go on without this process; the price is that an etcd outage stops its writes.
    pub fn fence(mut self, after: Duration) -> Self {
        self.settings.fence = Some(after.clamp(MIN_FENCE, MAX_FENCE));
        self
    }

    /// A connection for the commands that publish and shift. Not part of the public API.
    #[doc(hidden)]
    pub async fn registry(&self) -> Result<Registry, Error> {
        let registry = self.settings.registry();
        registry.keys.get(POLICY).await?;
        Ok(registry)
    }
}

impl Source for Etcd {
    async fn load(&mut self, feed: &Feed) -> Result<(), BoxError> {
        self.follower = Some(Follower::start(self.settings.clone(), feed).await?);
        Ok(())
    }

    async fn watch(self, _: Feed) {
        if let Some(follower) = self.follower {
            follower.follow().await;
        }
    }
}

impl fmt::Debug for Etcd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Etcd").field("endpoints", &self.settings.endpoints).finish_non_exhaustive()
    }
}
