//! The handle from which all layers are made.

mod builder;
mod layers;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use liveway_policy::{Diagnostics, Document, Instance};

pub use self::builder::Builder;
use crate::client::Steps as ClientSteps;
use crate::client::{Channel, Client, ClientLayer};
use crate::runtime::Runtime;
use crate::server::ServerLayer;
use crate::server::Steps as ServerSteps;
use crate::source::WritableSources;
use crate::telemetry::history::Recorder;
use crate::transport::Transport;

/// The source that stands for what is given in code.
pub(crate) const CODE: usize = 0;

/// One service's policies and all their state: limiters, breakers, budgets and connections.
///
/// Clones and all layers share that state. The sources are watched until the last of them is dropped.
///
/// ```no_run
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let governance = liveway::Governance::builder("storefront")
///     .location(liveway::Location::from_env()?)
///     .policy_dir("policy")
///     .build()
///     .await?;
/// let app: axum::Router = axum::Router::new().layer(governance.server_layer());
/// let client = governance.client();
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Governance(pub(crate) Arc<Core>);

pub(crate) struct Core {
    pub(crate) runtime: Arc<Runtime>,
    pub(crate) writable: Arc<WritableSources>,
    pub(crate) transport: Transport,
    /// Whether the process has begun to shut down.
    pub(crate) leaving: AtomicBool,
    /// The last minutes of traffic, once there is a status page.
    pub(crate) recorder: Recorder,
}

impl Governance {
    /// Starts on the governance of the service `name`: its own policy governs the server stack, and
    /// calls name it as their consumer.
    pub fn builder(name: impl AsRef<str>) -> Builder {
        Builder::new(name.as_ref())
    }

    /// The whole server stack, for an axum router, a tonic server or any other HTTP service.
    pub fn server_layer(&self) -> ServerLayer {
        self.server_steps(ServerSteps::WHOLE_STACK)
    }

    /// The whole client stack, to put around a transport of your own.
    pub fn client_layer(&self) -> ClientLayer {
        self.client_steps(ClientSteps::all())
    }

    /// The whole client stack with a transport for HTTP/1.1, HTTP/2 and TLS.
    pub fn client(&self) -> Client {
        Client::new(&self.0.runtime, self.transport())
    }

    /// [`client`](Self::client), bound to one service, for a tonic client's `new` or `with_interceptor`.
    ///
    /// `service` is a name such as `orders`, or a URL such as `https://api.example.com:8443`. With anything else,
    /// each call fails.
    pub fn channel(&self, service: &str) -> Channel {
        self.client().channel(service)
    }

    /// What [`client`](Self::client) and the gateway send their attempts through: their connections, inside
    /// any [attempt layers](Builder::attempt_layer).
    pub fn transport(&self) -> Transport {
        self.0.transport.clone()
    }

    /// Replaces the documents that were given in code. If the policy would not load, it stays as it is.
    ///
    /// This compiles the policy on the calling thread.
    pub fn set_policy(&self, documents: impl IntoIterator<Item = Document>) -> Result<(), Diagnostics> {
        self.0.runtime.store.set_documents(CODE, documents.into_iter().collect(), None)
    }

    /// Replaces the instances of `service` that were given in code.
    pub fn set_instances(&self, service: &str, instances: impl IntoIterator<Item = Instance>) {
        self.0.runtime.store.set_instances(CODE, service, instances.into_iter().map(Arc::new).collect());
    }

    /// A number that grows whenever a change of policy or instances takes effect.
    pub fn version(&self) -> u64 {
        self.0.runtime.store.view.load().version
    }

    /// The warnings of the policy that is in force. They are logged too.
    pub fn warnings(&self) -> Diagnostics {
        self.0.runtime.store.reloads.lock().warnings.clone()
    }

    /// Advice on the policy that is in force, given this process's name and the instances that it knows now.
    /// Each load logs its new notes too.
    pub fn notes(&self) -> Diagnostics {
        liveway_policy::notes::notes(&self.0.runtime.store.view.load_full().snapshot)
    }

    /// Why a source's latest state is not in force, if one's is not.
    pub fn reload_error(&self) -> Option<String> {
        let mut errors: Vec<_> = self.0.runtime.store.reloads.lock().errors.values().cloned().collect();
        errors.sort();
        let text = errors.join("\n");
        (!text.is_empty()).then_some(text)
    }

    /// All metrics, in Prometheus's text format.
    pub fn metrics(&self) -> String {
        crate::telemetry::prometheus(&self.0.runtime.store)
    }

    /// Makes a gateway's `/readyz` fail from now on, and changes nothing else. Give a load balancer the time to
    /// notice before you [`deregister`](Self::deregister).
    pub fn announce_shutdown(&self) {
        self.0.leaving.store(true, Ordering::Relaxed);
    }

    /// Call it before the server starts to drain. With etcd, it withdraws this instance, waits a
    /// moment for callers to hear of it, refuses further writes and waits up to 30 seconds for those
    /// that run. A gateway's `/readyz` fails from now on.
    pub async fn deregister(&self) {
        self.announce_shutdown();
        self.0.writable.deregister().await;
    }
}

impl fmt::Debug for Governance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.runtime.fmt(f)
    }
}
