//! Setting up a `Governance`.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use liveway_policy::keys::Forms;
use liveway_policy::load::{Loader, Options};
use liveway_policy::space::UnitFunction;
use liveway_policy::{Document, Instance, Location};
use tokio::task::JoinSet;
use tower::BoxError;

use crate::clock::{Clock, NEVER};
use crate::error::Error;
use crate::governance::{CODE, Core, Governance};
use crate::runtime::Runtime;
use crate::runtime::settings::{GovernanceId, Settings};
use crate::runtime::store::Store;
use crate::source::files::Files;
use crate::source::{Feed, Opening, Source, opening};
use crate::transport::{Connector, Transport};

/// The settings of a [`Governance`]. One that cannot be used is reported by [`build`](Self::build).
#[must_use]
pub struct Builder {
    settings: Settings,
    options: Options,
    documents: Vec<Document>,
    instances: Vec<Arc<Instance>>,
    sources: Vec<Opening>,
    connector: Connector,
    faults: Vec<String>,
}

macro_rules! switches {
    ($($(#[$doc:meta])* $name:ident => $($field:ident).+;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, on: bool) -> Self {
            self.settings.$($field).+ = on;
            self
        }
    )*};
}

impl Builder {
    pub(crate) fn new(name: &str) -> Self {
        let clock = Clock::new();
        let settings = Settings {
            id: GovernanceId::next(),
            name: name.into(),
            location: Location::new(),
            forms: Forms::BOTH,
            tagging: Default::default(),
            bridged: true,
            outside_keys: Arc::default(),
            limits_calls: false,
            body_limit: 64 << 10,
            exempt: Vec::new(),
            proxies: Vec::new(),
            variable_functions: Default::default(),
            descriptors: Default::default(),
            #[cfg(feature = "redis")]
            redis: Default::default(),
            clock,
            sticky_key: fastrand::u64(..),
            fenced_at: NEVER.into(),
            counters: crate::runtime::counters::Counters::new(name, clock),
        };
        let (documents, instances, sources, faults) = Default::default();
        Self {
            settings,
            options: Options::default(),
            documents,
            instances,
            sources,
            connector: Connector::default(),
            faults,
        }
    }

    /// Where this process runs. By default it is in no unit, and serves any user.
    pub fn location(mut self, location: Location) -> Self {
        self.settings.location = location;
        self
    }

    /// Reads a folder of policy files, or one file, and then watches it. May be called again for more.
    pub fn policy_dir(self, path: impl AsRef<Path>) -> Self {
        self.source(Files::new(path.as_ref()))
    }

    /// Adds a policy document. [`Governance::set_policy`] replaces those added here.
    pub fn policy(mut self, document: Document) -> Self {
        self.documents.push(document);
        self
    }

    /// Adds instances. [`Governance::set_instances`] replaces those added here.
    pub fn instances(mut self, instances: impl IntoIterator<Item = Instance>) -> Self {
        self.instances.extend(instances.into_iter().map(Arc::new));
        self
    }

    /// Adds a source of documents or instances. What all the sources hold is one policy.
    pub fn source(mut self, source: impl Source) -> Self {
        self.sources.push(opening(source));
        self
    }

    /// Lets requests for this very path, such as a health check's, past permissions, limits and the
    /// unit guard.
    pub fn exempt_path(mut self, path: impl Into<String>) -> Self {
        self.settings.exempt.push(path.into());
        self
    }

    /// Believes the `X-Forwarded-*` headers of peers with this address, or in this range (`10.0.0.0/8`).
    pub fn trusted_proxy(mut self, range: &str) -> Self {
        match range.parse().or_else(|_| range.parse::<IpAddr>().map(Into::into)) {
            Ok(range) => self.settings.proxies.push(range),
            Err(_) => {
                self.faults.push(format!("the trusted proxy {range:?} is neither an IP address nor a range"))
            }
        }
        self
    }

    /// Registers a source's `func`, which turns a value such as a session id into the user.
    ///
    /// `None` means that there is no user. After an error, or 5 seconds, the request is refused.
    pub fn variable_function<F, R, E>(mut self, name: &str, function: F) -> Self
    where
        F: Fn(String) -> R + Send + Sync + 'static,
        R: Future<Output = Result<Option<String>, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.options.variable_functions.push(name.into());
        let boxed = move |value| {
            let found = function(value);
            Box::pin(async move { found.await.map_err(Into::into) }) as _
        };
        self.settings.variable_functions.insert(name.into(), Arc::new(boxed));
        self
    }

    /// Registers a rule's `variableFunction`. A user's slot is the remainder of its result by the
    /// rule's modulo, so it must give the same result in every process.
    pub fn unit_function(
        mut self,
        name: &str,
        function: impl Fn(&str) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.options.unit_functions.insert(name.into(), UnitFunction(Arc::new(function)));
        self
    }

    switches! {
        /// Whether routing keys are read from and written to plain headers, as JoyLive's are by
        /// default. On by default.
        plain_headers => forms.headers;
        /// Whether routing keys are read from and written to the `baggage` header. On by default.
        baggage => forms.baggage;
        /// Whether routing keys show as OpenTelemetry baggage in a handler, and baggage set through
        /// that API goes out with calls. On by default; it needs the `opentelemetry` feature.
        opentelemetry_baggage => bridged;
        /// Whether a lane rule's `ratio` picks the same users every time. Off by default.
        stable_ratios => tagging.stable_ratios;
        /// Whether requests and calls that have no lane take this process's own. Off by default.
        own_lane => tagging.own_lane;
        /// Whether calls obey the rate limits of the service called, counted in this process alone.
        /// Off by default.
        limit_calls => limits_calls;
    }

    /// How much of a body is kept for a retry, or read for a user or an error code. 64 KiB by default.
    pub fn body_limit(mut self, bytes: usize) -> Self {
        self.settings.body_limit = bytes;
        self
    }

    /// How long [`Governance::client`] waits for a connection, TLS included. 2 seconds by default.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connector.timeout = timeout;
        self
    }

    /// How long an HTTP/2 connection of [`Governance::client`] that has streams may be silent before it is
    /// pinged. 330 seconds by default, as gRPC servers close one that pings more often than every 5 minutes.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.connector.ping = interval.clamp(Duration::from_millis(10), Duration::from_secs(86_400));
        self
    }

    /// Has [`Governance::client`] trust these PEM certificates besides the system's.
    #[cfg(feature = "tls")]
    pub fn trust_certificates(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.faults.extend(self.connector.tls.trust(pem.as_ref()).err());
        self
    }

    /// Registers an encoded `FileDescriptorSet`, by which `variableExpression`, `codePolicy` and
    /// `degradeConfig` read and write gRPC messages.
    #[cfg(feature = "descriptors")]
    pub fn descriptors(mut self, set: impl AsRef<[u8]>) -> Self {
        let added = self.settings.descriptors.pool.decode_file_descriptor_set(set.as_ref());
        self.faults.extend(added.err().map(|error| format!("the descriptors cannot be read: {error}")));
        self
    }

    /// The server (`redis://host:port`) of the `Redis` limits that name no `address`.
    #[cfg(feature = "redis")]
    pub fn redis(mut self, url: &str) -> Self {
        match redis::IntoConnectionInfo::into_connection_info(url) {
            Ok(server) => self.settings.redis.default = Some(server),
            Err(error) => self.faults.push(format!("the Redis URL cannot be used: {error}")),
        }
        self
    }

    /// Reads every source, loads the policy and starts to watch for changes.
    pub async fn build(mut self) -> Result<Governance, Error> {
        if self.settings.name.is_empty() {
            self.faults.push("the service's name is empty".to_owned());
        }
        if !self.faults.is_empty() {
            return Err(Error::Setting(self.faults.join("; ")));
        }
        let store =
            Arc::new(Store::new(Arc::new(self.settings), Loader::new(self.options), self.sources.len() + 1));
        store.set_documents(CODE, self.documents)?;
        for (service, instances) in liveway_policy::load::Policy::default().by_service(&self.instances) {
            store.set_instances(CODE, &service, instances);
        }
        let writable = Arc::default();
        let mut watches = Vec::new();
        let started = async {
            for (index, open) in self.sources.into_iter().enumerate() {
                watches.push(open(Feed::new(&store, &writable, index + 1)).await?);
            }
            store.start()?;
            let snapshot = &store.view.load().snapshot;
            snapshot.here.fault(&snapshot.policy).map_or(Ok(()), |fault| Err(Error::Setting(fault)))
        };
        let started = started.await;
        let (transport, mut tasks) = (Transport::new(self.connector), JoinSet::from_iter(watches));
        tasks.spawn(transport.clone().sweep());
        let governance = Governance(Arc::new(Core {
            runtime: Arc::new(Runtime::new(store, tasks)),
            writable,
            transport,
            leaving: false.into(),
        }));
        if let Err(error) = started {
            // A record that is left in etcd would hold up every shift.
            governance.deregister().await;
            return Err(error);
        }
        #[cfg(feature = "opentelemetry")]
        crate::telemetry::observe(&governance.0.runtime.store);
        Ok(governance)
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("name", &self.settings.name).finish_non_exhaustive()
    }
}
