//! Choosing a request's cluster by BFE's forwarding tables.

use std::borrow::Cow;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::Request;
use liveway_policy::Refusal;
use liveway_policy::request::Request as PolicyRequest;
use liveway_policy::route::edge;
use liveway_policy::space::Entry;
use tower::{Layer, Service};

use crate::governance::Governance;
use crate::runtime::view::View;
use crate::server::{connection, policy_request, view_of};

/// In a request's extensions, the service that a [`Proxy`](super::Proxy) is to call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster(Arc<str>);

impl Cluster {
    /// The service with this name.
    pub fn new(name: &str) -> Self {
        Self(name.into())
    }

    /// The service's name.
    pub fn name(&self) -> &str {
        &self.0
    }
}

/// Puts in a request's extensions the [`Cluster`] that the forwarding tables choose or, with no
/// tables, its host. A request that no rule matches gets none.
///
/// A [`Proxy`](super::Proxy) decides by itself when it finds none, so this layer is for those who
/// want to see or change the choice on the way.
///
/// ```
/// use liveway::gateway::{ForwardLayer, Proxy};
///
/// # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
/// # let governance = liveway::Governance::builder("gateway").build().await?;
/// let app: axum::Router = axum::Router::new()
///     .fallback_service(Proxy::new(&governance))
///     .layer(ForwardLayer::new(&governance))
///     .layer(governance.server_layer().edge());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ForwardLayer {
    pub(super) governance: Governance,
    product: Option<Arc<str>>,
}

impl ForwardLayer {
    /// By the tables of the policy's only product.
    pub fn new(governance: &Governance) -> Self {
        Self { governance: governance.clone(), product: None }
    }

    /// By the tables of this product.
    #[must_use]
    pub fn product(self, name: &str) -> Self {
        Self { product: Some(name.into()), ..self }
    }

    /// The name of the service that the tables choose. No choice among them is random.
    pub(super) fn cluster<'a>(
        &self,
        view: &'a View,
        request: &PolicyRequest<'a>,
        entry: Option<&Entry<'a>>,
    ) -> Result<Cow<'a, str>, Refusal> {
        let now = || crate::clock::wall().as_secs() as i64;
        edge::cluster(
            &view.snapshot,
            self.product.as_deref(),
            request,
            entry,
            &now,
            &mut fastrand::Rng::with_seed(0),
        )
    }
}

impl<S> Layer<S> for ForwardLayer {
    type Service = ForwardService<S>;

    fn layer(&self, inner: S) -> ForwardService<S> {
        ForwardService { layer: self.clone(), inner }
    }
}

/// The service that a [`ForwardLayer`] makes.
#[derive(Clone, Debug)]
pub struct ForwardService<S> {
    layer: ForwardLayer,
    inner: S,
}

impl<S> ForwardService<S> {
    /// The inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// The inner service, to be changed.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// The inner service, without the layer.
    pub fn into_inner(self) -> S {
        self.inner
    }
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for ForwardService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        let view = view_of(&request, &self.layer.governance.0.runtime.store);
        let connection = connection(&request, &view.settings);
        let policy_request = policy_request(&request, &connection);
        let entry = view.snapshot.policy.spaces.entry(&policy_request);

        if let Ok(name) = self.layer.cluster(&view, &policy_request, entry.as_ref()) {
            let cluster = Cluster::new(&name);
            request.extensions_mut().insert(cluster);
        }
        self.inner.call(request)
    }
}
