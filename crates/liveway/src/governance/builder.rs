//! Setting up a `Governance`.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use liveway_policy::load::{Loader, Options, Policy};
use liveway_policy::space::UnitFunction;
use liveway_policy::{Document, Instance, Location};
use tower::{BoxError, Layer, Service};

use crate::client::health_check;
use crate::error::Error;
use crate::governance::{CODE, Core, Governance};
use crate::protocol::body::Body;
use crate::runtime::Runtime;
use crate::runtime::settings::Settings;
use crate::runtime::source_control::SourceControl;
use crate::runtime::store::Store;
use crate::source::files::Files;
use crate::source::{Feed, Opening, Source, WritableSources, run_blocking};
#[cfg(feature = "redis")]
use crate::transport::redis_tls::{IdentityFiles, RedisTls};
use crate::transport::{Connector, Pool, Transport};

/// The settings of a [`Governance`]. One that cannot be used is reported by [`build`](Self::build).
#[must_use]
pub struct Builder {
    settings: Settings,
    options: Options,
    documents: Vec<Document>,
    instances: Vec<Arc<Instance>>,
    sources: Vec<Opening>,
    connector: Connector,
    #[cfg(feature = "redis")]
    redis_tls: RedisTls,
    /// The outermost first.
    attempt_layers: Vec<AttemptLayer>,
    /// What is wrong with the settings so far.
    faults: Vec<String>,
}

/// A layer of any type: given the transport, it wraps it.
type AttemptLayer = Box<dyn FnOnce(Transport) -> Transport + Send>;

impl Builder {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            settings: Settings::new(name),
            options: Options::default(),
            documents: Vec::new(),
            instances: Vec::new(),
            sources: Vec::new(),
            connector: Connector::default(),
            #[cfg(feature = "redis")]
            redis_tls: RedisTls::default(),
            attempt_layers: Vec::new(),
            faults: Vec::new(),
        }
    }

    /// Where this process runs. By default it is in no unit, and serves any user.
    pub fn location(mut self, location: Location) -> Self {
        self.settings.location = location;
        self
    }

    /// Reads a folder of policy files, or one file, and then watches it. May be called again for more.
    pub fn policy_dir(mut self, path: impl AsRef<Path>) -> Self {
        self.settings.policy_folders.extend(Some(path.as_ref()).filter(|path| path.is_dir()).map(Into::into));
        self.source(Files::new(path.as_ref()))
    }

    /// Adds a policy document. [`Governance::set_policy`] replaces those added here.
    pub fn policy(mut self, document: Document) -> Self {
        self.documents.push(document);
        self
    }

    /// Adds a service's [policies in Rust](crate::policy), as the document that they make.
    pub fn service(self, service: crate::policy::Service) -> Self {
        self.policy(service.into())
    }

    /// Adds instances. [`Governance::set_instances`] replaces those added here.
    pub fn instances(mut self, instances: impl IntoIterator<Item = Instance>) -> Self {
        self.instances.extend(instances.into_iter().map(Arc::new));
        self
    }

    /// Adds a source of documents or instances. What all the sources hold is one policy.
    pub fn source(mut self, source: impl Source) -> Self {
        self.sources.push(Opening::new(source));
        self
    }

    /// Lets requests for this very path, such as a health check's, past authentication, permissions, limits
    /// and the unit guard.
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

    /// Whether routing keys are read from and written to plain headers, as JoyLive's are by
    /// default. On by default.
    pub fn plain_headers(mut self, on: bool) -> Self {
        self.settings.forms.headers = on;
        self
    }

    /// Whether routing keys are read from and written to the `baggage` header. On by default.
    pub fn baggage(mut self, on: bool) -> Self {
        self.settings.forms.baggage = on;
        self
    }

    /// Whether routing keys show as OpenTelemetry baggage in a handler, and baggage set through
    /// that API goes out with calls. On by default; it needs the `opentelemetry` feature.
    pub fn opentelemetry_baggage(mut self, on: bool) -> Self {
        self.settings.bridged = on;
        self
    }

    /// Whether the server layer starts a server span for a request that has none. On by default; it needs a
    /// tracer and the `opentelemetry` feature.
    ///
    /// The layer sees a span that a layer around it has made. Switch this off if yours is made further in.
    pub fn server_spans(mut self, on: bool) -> Self {
        self.settings.starts_server_spans = on;
        self
    }

    /// Whether a lane rule's `ratio` picks the same users every time. Off by default.
    pub fn stable_ratios(mut self, on: bool) -> Self {
        self.settings.tagging.stable_ratios = on;
        self
    }

    /// Whether requests and calls that have no lane take this process's own. Off by default.
    pub fn own_lane(mut self, on: bool) -> Self {
        self.settings.tagging.own_lane = on;
        self
    }

    /// Whether calls obey the rate limits of the service called, counted in this process alone.
    /// Off by default. Calls to an `external` service always do.
    pub fn limit_calls(mut self, on: bool) -> Self {
        self.settings.limits_calls = on;
        self
    }

    /// How much of a body is kept for a retry, or read for a user or an error code. 64 KiB by default.
    pub fn body_limit(mut self, bytes: usize) -> Self {
        self.settings.body_limit = bytes;
        self
    }

    /// Puts a Tower layer around each attempt of [`Governance::client`] and of the gateway. As with
    /// `ServiceBuilder`, the layer that is added first is the outermost.
    ///
    /// The layer runs after the instance is picked. It sees the request as it will be sent, with an
    /// [`Endpoint`](crate::Endpoint) in its extensions. A request to an `external` service or to an unknown host
    /// passes through it too, with no `Endpoint`: look for that before you add a credential.
    /// Health checks pass through it as well, with an `Endpoint`.
    ///
    /// The request has its routing keys by now. So a layer that follows redirects belongs outside the client,
    /// where a redirect to another host does not take them along.
    ///
    /// The layer's time counts as the instance's, and its response is judged as the instance's. An error of
    /// its own goes to the caller and counts against nobody: see [`CallError`](crate::CallError).
    ///
    /// Its service is made once and cloned for each call. Join a layer whose service cannot be cloned
    /// with a buffer, as in `attempt_layer(ServiceBuilder::new().buffer(64).rate_limit(100, second))`.
    ///
    /// ```
    /// use liveway::{Body, Endpoint, Governance};
    /// use tower::util::MapRequestLayer;
    ///
    /// let builder = Governance::builder("storefront")
    ///     .attempt_layer(tower_http::trace::TraceLayer::new_for_http())
    ///     .attempt_layer(MapRequestLayer::new(|mut request: http::Request<Body>| {
    ///         if let Some(attempt) = request.extensions().get().map(Endpoint::attempt) {
    ///             request.headers_mut().insert("x-attempt", attempt.into());
    ///         }
    ///         request
    ///     }));
    /// ```
    ///
    /// A layer that never calls its inner service replaces the network, for the gateway too. For a client alone,
    /// [`Client::answered_by`](crate::Client::answered_by) is shorter.
    pub fn attempt_layer<L, R>(mut self, layer: L) -> Self
    where
        L: Layer<Transport> + Send + 'static,
        L::Service:
            Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send + 'static>,
        L::Service: Clone + Send + Sync + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        self.attempt_layers.push(Box::new(move |transport| Transport::of_service(layer.layer(transport))));
        self
    }

    /// How long [`Governance::client`] waits for a connection, with the handshakes of TLS and HTTP/2.
    /// 2 seconds by default.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connector.timeout = timeout;
        self
    }

    /// How long an HTTP/2 connection of [`Governance::client`] that has streams may be silent before it is
    /// pinged. 330 seconds by default, as gRPC servers close one that pings more often than every 5 minutes.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.connector.ping_interval = interval.clamp(Duration::from_millis(10), Duration::from_secs(86_400));
        self
    }

    /// Has [`Governance::client`] trust these PEM certificates besides the system's.
    #[cfg(feature = "tls")]
    pub fn trust_certificates(mut self, pem: impl AsRef<[u8]>) -> Self {
        if let Err(fault) = self.connector.tls.trust(pem.as_ref()) {
            self.faults.push(fault);
        }
        self
    }

    /// Like [`trust_certificates`](Self::trust_certificates), from a file. When the file is replaced, new
    /// connections follow it within a second.
    #[cfg(feature = "tls")]
    pub fn trust_certificate_file(mut self, path: impl AsRef<Path>) -> Self {
        if let Err(fault) = self.connector.tls.trust_file(path.as_ref()) {
            self.faults.push(fault);
        }
        self
    }

    /// The PEM certificate chain and its key that [`Governance::client`] shows to any server that asks for one.
    #[cfg(feature = "tls")]
    pub fn client_certificate(mut self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.faults.extend(self.connector.tls.show(chain.as_ref(), key.as_ref()).err());
        self
    }

    /// Like [`client_certificate`](Self::client_certificate), from files. When they are replaced, new connections
    /// follow them within a second.
    #[cfg(feature = "tls")]
    pub fn client_certificate_files(mut self, chain: impl AsRef<Path>, key: impl AsRef<Path>) -> Self {
        self.faults.extend(self.connector.tls.show_files(chain.as_ref(), key.as_ref()).err());
        self
    }

    /// Has [`Governance::client`] use this configuration of rustls 0.23, in place of its own certificates to trust and
    /// to show. Only the protocols of ALPN are replaced.
    #[cfg(feature = "tls")]
    pub fn tls_config(mut self, config: tokio_rustls::rustls::ClientConfig) -> Self {
        self.connector.tls.own_config = Some(config);
        self
    }

    /// Registers an encoded `FileDescriptorSet`, by which `variableExpression`, `codePolicy` and
    /// `degradeConfig` read and write gRPC messages.
    #[cfg(feature = "descriptors")]
    pub fn descriptors(mut self, set: impl AsRef<[u8]>) -> Self {
        if let Err(error) = self.settings.descriptors.pool.decode_file_descriptor_set(set.as_ref()) {
            self.faults.push(format!("the descriptors cannot be read: {error}"));
        }
        self
    }

    /// The server of the `Redis` limits that name no `address`: `redis://host:port`, or `rediss://host:port`
    /// for TLS. The nodes of a Cluster, or some sentinels, are listed with commas between them.
    #[cfg(feature = "redis")]
    pub fn redis(mut self, url: &str) -> Self {
        match crate::runtime::redis::Address::parse(url) {
            Ok(address) => self.settings.redis.default = Some(address),
            Err(error) => self.faults.push(format!("the Redis URL cannot be used: {error}")),
        }
        self
    }

    /// Trusts the PEM certificates in this file for Redis, besides the system's. May be called again for more.
    ///
    /// The file is read for each new connection, so it may be replaced.
    #[cfg(feature = "redis")]
    pub fn redis_ca_file(mut self, path: impl AsRef<Path>) -> Self {
        self.redis_tls.authorities.push(path.as_ref().into());
        self
    }

    /// The PEM files of a certificate chain and its key, for a Redis that asks its clients for one.
    ///
    /// The files are read for each new connection, so they may be replaced.
    #[cfg(feature = "redis")]
    pub fn redis_certificate_files(mut self, certificate: impl AsRef<Path>, key: impl AsRef<Path>) -> Self {
        self.redis_tls.identity =
            Some(IdentityFiles { certificate: certificate.as_ref().into(), key: key.as_ref().into() });
        self
    }

    /// Reads every source, loads the policy and starts to watch for changes.
    pub async fn build(mut self) -> Result<Governance, Error> {
        if self.settings.name.is_empty() {
            self.faults.push("the service's name is empty".to_owned());
        }
        #[cfg(feature = "tls")]
        self.faults.extend(self.connector.tls.check().err());
        #[cfg(feature = "redis")]
        match self.redis_tls.check() {
            Ok(()) => self.settings.redis.tls = Some(Arc::new(move || self.redis_tls.connector())),
            Err(fault) => self.faults.push(format!("TLS for Redis cannot be set up: {fault}")),
        }
        if !self.faults.is_empty() {
            return Err(Error::Setting(self.faults.join("; ")));
        }

        let (sender, services_to_check) = tokio::sync::mpsc::unbounded_channel();
        self.settings.services_to_check = Some(sender);
        let source_count = 1 + self.sources.len();
        let store = Store::new(self.settings, Loader::new(self.options), source_count);
        store.set_documents(CODE, self.documents, None)?;
        for (service, instances) in Policy::default().by_service(&self.instances) {
            store.set_instances(CODE, &service, instances);
        }

        let writable = Arc::default();
        let control = SourceControl::default();
        let started = start(&store, &writable, self.sources, &control).await;
        // Even after a failure the sources that have loaded are watched, or etcd's could not deregister.
        control.start_watching();

        let network = Transport::new(Pool::start(self.connector));
        let transport = self.attempt_layers.into_iter().rfold(network, |inner, wrap| wrap(inner));
        tokio::spawn(health_check::run(services_to_check, Arc::downgrade(&store), transport.clone()));
        let runtime = Arc::new(Runtime::new(store, control));
        let core = Core { runtime, writable, transport, leaving: false.into(), recorder: Default::default() };
        let governance = Governance(Arc::new(core));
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

/// Loads each source, and then the policy that they make together.
async fn start(
    store: &Arc<Store>,
    writable: &Arc<WritableSources>,
    sources: Vec<Opening>,
    control: &SourceControl,
) -> Result<(), Error> {
    if sources.is_empty() {
        // What is given in code is compiled on the caller's thread, as it is by `set_policy`.
        store.start()?;
    } else {
        for (position, source) in (CODE + 1..).zip(sources) {
            source.load(Feed::new(store, writable, position), control.signals()).await?;
        }
        let store = store.clone();
        run_blocking(move || store.start()).await.map_err(Error::of_source)??;
    }

    let snapshot = &store.view.load().snapshot;
    match snapshot.here.fault(&snapshot.policy) {
        Some(fault) => Err(Error::Setting(fault)),
        None => Ok(()),
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("name", &self.settings.name).finish_non_exhaustive()
    }
}
