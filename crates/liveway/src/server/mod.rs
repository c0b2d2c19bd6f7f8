//! The server stack:
//!
//! ```text
//! context -> [edge: strip] -> find user, tag lane -> permission -> concurrency limit -> rate limit -> unit guard -> app
//! ```
//!
//! `admission.rs` takes these steps in this order.

mod admission;
mod connection;
mod future;

use std::task::{self, Poll};

use http::{Request, Response};
use tower::{BoxError, Layer, Service};

use self::admission::Admission;
pub(crate) use self::connection::{connection, seen};
#[cfg(feature = "gateway")]
pub(crate) use self::future::OwnRefusal;
pub use self::future::ServerFuture;
use crate::governance::Governance;
use crate::protocol::body::Body;

bitflags::bitflags! {
    /// The steps that a layer takes.
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct Step: u16 {
        const CONTEXT = 1;
        const TAG = 1 << 1;
        const PERMISSION = 1 << 2;
        const CONCURRENCY = 1 << 3;
        const RATE = 1 << 4;
        const GUARD = 1 << 5;
        const ALL = (1 << 6) - 1;
        const EDGE = 1 << 6;
        /// The request's calls use its snapshot.
        const GATEWAY = 1 << 7;
        /// The guard, for writes only.
        const WRITES = 1 << 8;
    }
}

/// The server stack, from [`Governance::server_layer`], or some [parts](crate::layer) of it.
///
/// It reads the request's [`Context`](crate::Context), then applies permissions, concurrency limits,
/// rate limits and the unit guard. A refusal is a response, so the service's error type stays as it is.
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
    governance: Governance,
    steps: Step,
}

impl ServerLayer {
    pub(crate) fn new(governance: &Governance, steps: Step) -> Self {
        Self { governance: governance.clone(), steps }
    }

    /// For a service that outside clients reach: it removes the routing keys that they send, finds
    /// the user by the live domains and tags the lane. Its calls take each user to the right unit, so
    /// its unit guard sees only what its own policy marks as writes; [`and`](Self::and) adds a whole one.
    #[must_use]
    pub fn edge(self) -> Self {
        let writes = if self.steps.contains(Step::GUARD) { Step::WRITES } else { Step::empty() };
        Self { steps: (self.steps | Step::EDGE | Step::CONTEXT | Step::TAG | writes) - Step::GUARD, ..self }
    }

    /// One layer that takes the steps of both, in the stack's order, under this one's governance.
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
    pub(crate) inner: S,
}

impl<S, B, R> Service<Request<B>> for ServerService<S>
where
    S: Service<Request<B>, Response = Response<R>> + Clone,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ServerFuture<S, B>;

    fn poll_ready(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let (store, steps) = (&self.layer.governance.0.runtime.store, self.layer.steps);
        let view = store.view.load();
        let mut admission = Admission::new(steps, &request, &view);
        match admission.advance(&mut request, &view, store) {
            Ok(None) => ServerFuture::admitted(admission, request, &mut self.inner),
            Ok(Some(wait)) => {
                // The instance that was readied goes with the request.
                let fresh = self.inner.clone();
                let inner = std::mem::replace(&mut self.inner, fresh);
                ServerFuture::waiting(future::Waiting {
                    wait,
                    admission,
                    request,
                    inner,
                    view: view.clone(),
                    store: store.clone(),
                })
            }
            Err(refusal) => ServerFuture::refused(admission.refuse(refusal, &request, &view)),
        }
    }
}

#[cfg(feature = "tonic")]
impl<S: tonic::server::NamedService> tonic::server::NamedService for ServerService<S> {
    const NAME: &'static str = S::NAME;
}
