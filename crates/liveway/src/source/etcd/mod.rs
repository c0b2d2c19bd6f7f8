//! Policies and instances from etcd.

mod copy;
mod instances;
mod leaving;
pub(crate) mod registry;
mod session;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use etcd_client::{Certificate, ConnectOptions, Identity, TlsOptions};
use tokio::sync::watch;
use tower::BoxError;

use self::registry::Registry;
use self::session::Follower;
use super::{Feed, Source};
use crate::error::Error;

/// How long one exchange with etcd may take.
const PATIENCE: Duration = Duration::from_secs(3);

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
    follower: Option<Follower>,
}

#[derive(Clone)]
struct EtcdSettings {
    endpoints: Vec<String>,
    prefix: String,
    user: Option<(String, String)>,
    tls: Option<TlsOptions>,
    address: Option<String>,
    copy: Option<PathBuf>,
    lease: Duration,
    fence: Option<Duration>,
}

impl Etcd {
    /// The members of one etcd cluster, as URLs.
    pub fn new(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let (endpoints, prefix) = (endpoints.into_iter().map(Into::into).collect(), "/liveway".to_owned());
        let settings = EtcdSettings {
            endpoints,
            prefix,
            user: None,
            tls: None,
            address: None,
            copy: None,
            lease: Duration::from_secs(10),
            fence: None,
        };
        Self { settings, follower: None }
    }

    /// What all keys start with, to keep fleets apart. `/liveway` by default.
    pub fn prefix(mut self, prefix: &str) -> Self {
        self.settings.prefix = prefix.trim_end_matches('/').to_owned();
        self
    }

    /// Logs in with a password.
    pub fn user(mut self, name: impl Into<String>, password: impl Into<String>) -> Self {
        self.settings.user = Some((name.into(), password.into()));
        self
    }

    /// Trusts this PEM certificate for `https` endpoints, in place of the system's.
    pub fn trust_certificates(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.settings.tls =
            Some(self.settings.tls.unwrap_or_default().ca_certificate(Certificate::from_pem(pem)));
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
        self.settings.address = Some(address.into());
        self
    }

    /// Keeps the policy and the instances in this file, to start from when etcd is down.
    pub fn copy_on_disk(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.copy = Some(path.into());
        self
    }

    /// How long the registration outlives a process that dies. 10 seconds by default, and at least 2.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = lease.clamp(Duration::from_secs(2), Duration::from_secs(3_600));
        self
    }

    /// Refuses writes whenever etcd has not confirmed for this long that the policy is current. A shift
    /// can then go on without this process; the price is that an etcd outage stops its writes.
    pub fn fence(mut self, after: Duration) -> Self {
        self.settings.fence = Some(after.clamp(Duration::from_millis(100), Duration::from_secs(86_400)));
        self
    }

    /// A connection for the commands that publish and shift.
    #[doc(hidden)]
    pub async fn registry(&self) -> Result<Registry, Error> {
        self.settings.connect(0).await
    }
}

impl EtcdSettings {
    /// Connects to the first endpoint that answers, starting at `first`. One endpoint at a time, since
    /// a channel that balances would send a share of all requests to a dead member.
    async fn connect(&self, first: usize) -> Result<Registry, Error> {
        let mut failure = "no endpoint is given".to_owned();
        for endpoint in
            self.endpoints.iter().cycle().skip(first % self.endpoints.len().max(1)).take(self.endpoints.len())
        {
            // Without a leader a member may be cut off from the others, and its watches would fall silent.
            let mut options = ConnectOptions::new()
                .with_connect_timeout(PATIENCE / 2)
                .with_require_leader(true)
                .with_auto_token_refresh(true);
            if let Some((name, password)) = &self.user {
                options = options.with_user(name, password);
            }
            if let Some(tls) = self
                .tls
                .clone()
                .or_else(|| endpoint.starts_with("https://").then(|| TlsOptions::new().with_native_roots()))
            {
                options = options.with_tls(tls);
            }
            match Registry::connect(endpoint, options, &self.prefix).await {
                Ok(registry) => return Ok(registry),
                Err(error) => failure = format!("{endpoint}: {error}"),
            }
        }
        Err(Error::of_source(failure))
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

/// What the rest of the process asks of its follower.
pub(crate) struct Handle {
    settings: EtcdSettings,
    /// Set to leave the fleet. The follower drops its receiver when it has.
    leaving: watch::Sender<bool>,
    /// The version in force.
    applied: watch::Sender<u64>,
}

impl Handle {
    pub(super) async fn deregister(&self) {
        self.leaving.send_replace(true);
        let _ = tokio::time::timeout(leaving::LEAVING, self.leaving.closed()).await;
    }

    #[cfg(feature = "gateway")]
    pub(super) async fn edit(
        &self,
        edit: impl Fn(&[crate::Document]) -> Result<Vec<crate::Document>, Error>,
    ) -> Result<(), Error> {
        const TRIES: usize = 16;
        let mut registry = self.settings.connect(0).await?;
        for _ in 0..TRIES {
            let current = registry.read().await?;
            if let Some(version) =
                registry.publish(&current, &edit(&current.documents)?, current.head.shift.clone()).await?
            {
                let _ = tokio::time::timeout(
                    PATIENCE,
                    self.applied.subscribe().wait_for(|&applied| applied >= version),
                )
                .await;
                return Ok(());
            }
        }
        Err(Error::of_source("others keep publishing meanwhile"))
    }
}
