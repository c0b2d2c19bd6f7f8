//! The layer that takes any set of the server's steps, and its service.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use liveway_policy::request::is_grpc;
use tower::{BoxError, Layer, Service};

use super::admission::{Admission, Verdict, Waited};
use super::future::{Progress, ServerFuture, Waiting};
use super::shared::OuterLayers;
use super::span::ServerSpan;
use super::{Steps, stack};
use crate::protocol::body::Body;
use crate::runtime::Runtime;
use crate::telemetry::trace::has_tracer;

/// The server stack, from [`Governance::server_layer`](crate::Governance::server_layer), or some
/// [parts](crate::layer) of it.
///
/// It reads the request's [`Context`](crate::Context), then applies authentication, permissions, load
/// limits, concurrency limits, rate limits and the unit guard. A refusal is a response, so the service's
/// error type stays as it is.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
/// # let governance = liveway::Governance::builder("storefront").build().await?;
/// let inner: axum::Router = axum::Router::new().layer(governance.server_layer());
/// let public: axum::Router = axum::Router::new().layer(governance.server_layer().edge());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ServerLayer {
    runtime: Arc<Runtime>,
    steps: Steps,
}

impl ServerLayer {
    pub(crate) fn new(runtime: &Arc<Runtime>, steps: Steps) -> Self {
        Self { runtime: runtime.clone(), steps }
    }

    /// For a service that outside clients reach: it removes the routing keys that they send, finds
    /// the user by the live domains and tags the lane.
    ///
    /// An edge's calls take each user to the right unit. So its unit guard sees only the requests that
    /// its own policy marks as writes; [`and`](Self::and) adds a whole guard.
    ///
    /// A tracing layer outside the edge may have read the client's baggage into its span. Calls through
    /// this governance leave those keys out, even from a task that was spawned in that span.
    #[must_use]
    pub fn edge(mut self) -> Self {
        if self.steps.contains(Steps::UNIT_GUARD) {
            self.steps.remove(Steps::UNIT_GUARD);
            self.steps.insert(Steps::WRITE_GUARD);
        }
        self.steps.insert(Steps::EDGE | Steps::MAKING_CONTEXT);
        self
    }

    /// For a gateway, which provides none of the services that its requests are for.
    #[cfg(feature = "gateway")]
    pub(crate) fn before_proxy(self) -> Self {
        Self { steps: self.steps | Steps::PROXY, ..self }
    }

    /// One layer that takes the steps of both, in the stack's order, under this one's governance.
    /// It is cheaper than stacking them.
    #[must_use]
    pub fn and(self, other: impl Into<Self>) -> Self {
        Self { steps: self.steps | other.into().steps, ..self }
    }
}

impl<S> Layer<S> for ServerLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        ServerService { layer: self.clone(), inner }
    }
}

/// The service that a [`ServerLayer`] makes.
#[derive(Clone, Debug)]
pub struct ServerService<S> {
    layer: ServerLayer,
    inner: S,
}

impl<S> ServerService<S> {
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

impl<S, B, R> Service<Request<B>> for ServerService<S>
where
    S: Service<Request<B>, Response = Response<R>> + Clone,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ServerFuture<S, B>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let steps = self.layer.steps;
        let store = &self.layer.runtime.store;
        let current = store.view.load();
        let outer = OuterLayers::of(&request, current.settings.id).cloned();
        let view = outer.as_ref().map_or(&*current, |outer| &outer.view);

        let mut admission =
            Admission::new(steps, !request.headers().is_empty() && is_grpc(request.headers()));
        let is_counted_outside = outer.as_ref().is_some_and(|outer| outer.is_counted);
        let mut span = ServerSpan::None;
        if steps.contains(Steps::CONTEXT) && !is_counted_outside {
            let now = view.settings.clock.now();
            admission.now = Some(now);
            admission.timer = Some(view.settings.counters.served.start(now));
            if has_tracer(&view.settings, now) {
                span = ServerSpan::on_arrival(&request, view.settings.starts_server_spans);
                admission.is_traced = true;
            }
        }
        // The whole stack leaves nothing for another layer to do, and so spares itself the extension.
        if steps != Steps::WHOLE_STACK {
            let is_counted = is_counted_outside || admission.timer.is_some();
            request.extensions_mut().insert(OuterLayers { view: view.clone(), is_counted });
        }

        let verdict = match span {
            ServerSpan::Undecided => Ok(Verdict::Wait(Box::pin(std::future::ready(Ok(Waited::Turn))))),
            _ => stack::advance(&mut admission, &mut request, view, store),
        };
        let progress = match verdict {
            Ok(Verdict::Pass) => Progress::admitted(admission, request, &mut self.inner, view),
            Ok(Verdict::Wait(wait)) => {
                // The instance of the inner service that was readied goes with the request.
                let fresh = self.inner.clone();
                let inner = std::mem::replace(&mut self.inner, fresh);
                Progress::waiting(Waiting {
                    wait,
                    admission,
                    request,
                    inner,
                    view: view.clone(),
                    store: store.clone(),
                })
            }
            Err(refusal) => Progress::refused(admission, &request, refusal, view),
        };
        ServerFuture::new(progress, span)
    }
}

#[cfg(feature = "tonic")]
impl<S: tonic::server::NamedService> tonic::server::NamedService for ServerService<S> {
    const NAME: &'static str = S::NAME;
}
