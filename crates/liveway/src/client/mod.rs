//! The client stack:
//!
//! ```text
//! context -> failover( service breaker -> unit -> tag route -> lane -> cell -> instance breaker -> balance -> propagate ) -> transport
//! ```
//!
//! `stack.rs` takes these steps in this order.

mod answer;
mod attempt;
mod failover;
mod job;
mod pick;
mod relay;
#[cfg(feature = "reqwest")]
pub(crate) mod reqwest;
mod send;
mod stack;
mod watched;

use std::fmt;
use std::pin::Pin;
use std::task::{self, Poll};

use http::{Request, Response};
use tower::{BoxError, Layer, Service};

#[cfg(feature = "gateway")]
pub(crate) use self::job::Job;
use crate::governance::Governance;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::transport::Transport;
use crate::{BoxFuture, context};

bitflags::bitflags! {
    /// The steps that a layer takes.
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct Step: u16 {
        const FAILOVER = 1;
        const BREAKER = 1 << 1;
        const UNIT = 1 << 2;
        const ROUTE = 1 << 3;
        const LANE = 1 << 4;
        const BALANCE = 1 << 5;
        const FAULT = 1 << 6;
        const RATE = 1 << 7;
        const PROPAGATE = 1 << 8;
        const ALL = (1 << 9) - 1;
        /// Other client layers may be inside this one.
        const OPEN = 1 << 9;
    }
}

/// What the client layers call: a transport, or another layer.
pub(crate) trait Inner: Send {
    type Body: http_body::Body<Error: Into<BoxError>> + Send + 'static;
    type Error: Into<BoxError>;

    fn poll_ready(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<(), CallError>>;

    fn call(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Self::Body>, Self::Error>> + Send;
}

impl<S, R> Inner for S
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send> + Send,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Body = R;
    type Error = S::Error;

    #[inline]
    fn poll_ready(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<(), CallError>> {
        Service::poll_ready(self, cx).map_err(CallError::of_service)
    }

    #[inline]
    fn call(&mut self, request: Request<Body>) -> impl Future<Output = Result<Response<R>, S::Error>> + Send {
        Service::call(self, request)
    }
}

/// The client stack, from [`Governance::client_layer`], or some [parts](crate::layer) of it.
///
/// The host of a request's URL is a service's name, and the layer sends it to one of that service's
/// instances. Any other host is called as it is, without routing keys. The inner service gets
/// requests with a [`Body`], and is cloned and readied for each call.
///
/// ```
/// # use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
/// # let governance = liveway::Governance::builder("storefront").build().await?;
/// let transport = Client::builder(TokioExecutor::new()).build_http::<liveway::Body>();
/// let client = tower::ServiceBuilder::new().layer(governance.client_layer()).service(transport);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ClientLayer {
    governance: Governance,
    steps: Step,
}

impl ClientLayer {
    pub(crate) fn new(governance: &Governance, steps: Step) -> Self {
        Self { governance: governance.clone(), steps }
    }

    /// One layer that takes the steps of both, in the stack's order, under this one's governance.
    /// It is cheaper than stacking them, and it is complete: put no other client layer inside it.
    #[must_use]
    pub fn and(self, other: impl Into<Self>) -> Self {
        Self { steps: (self.steps | other.into().steps) - Step::OPEN, ..self }
    }
}

impl<S> Layer<S> for ClientLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        ClientService { layer: self.clone(), inner }
    }
}

/// The service that a [`ClientLayer`] makes. It is always ready: each call waits for the inner
/// service by itself, under its own deadline.
#[derive(Clone, Debug)]
pub struct ClientService<S> {
    layer: ClientLayer,
    inner: S,
}

impl<S, B, R> Service<Request<B>> for ClientService<S>
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = CallError;
    type Future = ClientFuture;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, request: Request<B>) -> ClientFuture {
        let view = self.layer.governance.0.runtime.store.view.load_full();
        let context = context::for_call(
            request.extensions().get().cloned(),
            view.settings.bridged,
            &view.settings.outside_keys,
        );
        ClientFuture(Box::pin(stack::call(
            view,
            self.layer.steps,
            context,
            self.inner.clone(),
            request.map(Body::new),
        )))
    }
}

/// The future of a [`Client`] or a [`ClientService`]. Dropping it ends the call and its retries.
pub struct ClientFuture(BoxFuture<Result<Response<Body>, CallError>>);

impl Future for ClientFuture {
    type Output = Result<Response<Body>, CallError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx)
    }
}

impl fmt::Debug for ClientFuture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientFuture").finish_non_exhaustive()
    }
}

/// The client stack with its own connections, from [`Governance::client`]. Clones share them.
///
/// It speaks HTTP/2 for gRPC, for requests whose version says so and to instances labelled
/// `protocol: h2`, and otherwise HTTP/1.1. It follows no redirect and decompresses nothing.
///
/// ```no_run
/// # use tower::ServiceExt;
/// # async fn run(governance: liveway::Governance) -> Result<(), Box<dyn std::error::Error>> {
/// let request = http::Request::get("http://stock/items/7").body(liveway::Body::empty())?;
/// let response = governance.client().oneshot(request).await?;
/// if let Some(refusal) = response.extensions().get::<liveway::Refusal>() {
///     println!("not sent: {refusal}");
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Client(ClientService<Transport>);

impl Client {
    pub(crate) fn new(governance: &Governance) -> Self {
        Self(governance.client_layer().layer(governance.0.transport.clone()))
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Client {
    type Response = Response<Body>;
    type Error = CallError;
    type Future = ClientFuture;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), CallError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> ClientFuture {
        Service::call(&mut self.0, request)
    }
}
