//! The edge proxy, as parts that an application can mount. `liveway gateway` puts them together.
//!
//! ```no_run
//! use liveway::gateway::{Gateway, Listener};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let governance = liveway::Governance::builder("gateway").policy_dir("policy").build().await?;
//!
//! // By itself:
//! let socket = tokio::net::TcpListener::bind("0.0.0.0:8080").await?;
//! Listener::new(socket).serve(Gateway::new(&governance), std::future::pending()).await;
//!
//! // Or behind an application's own routes:
//! let app: axum::Router = axum::Router::new().fallback_service(Gateway::new(&governance));
//! let socket = tokio::net::TcpListener::bind("0.0.0.0:8080").await?;
//! Listener::new(socket).serve(app, std::future::pending()).await;
//! # Ok(()) }
//! ```

mod admin;
mod correction;
mod discard;
mod forward;
mod headers;
mod listener;
mod proxy;
mod request_id;
mod routes;
mod trailers;
mod websocket;

use std::convert::Infallible;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower::{BoxError, Layer, Service};
use tower_http::request_id::PropagateRequestIdResponseFuture;

pub use self::admin::Admin;
pub use self::forward::{Cluster, ForwardLayer, ForwardService};
pub use self::listener::Listener;
pub use self::proxy::Proxy;
use self::request_id::WithRequestId;
use crate::governance::Governance;
use crate::protocol::body::Body;
use crate::server::{ServerFuture, ServerService};

/// The whole gateway: the [edge](crate::ServerLayer::edge) server stack around a [`Proxy`].
///
/// A request that has no `x-request-id` is given a random one. The instance gets it, and so does the client.
#[derive(Clone, Debug)]
pub struct Gateway(WithRequestId<ServerService<Proxy>>);

impl Gateway {
    /// A gateway for a policy with at most one product.
    pub fn new(governance: &Governance) -> Self {
        Self(request_id::around(
            governance.server_layer().edge().before_proxy().layer(Proxy::new(governance)),
        ))
    }

    /// Forwards by this product's tables.
    #[must_use]
    pub fn product(mut self, name: &str) -> Self {
        let proxy = self.0.get_mut().get_mut().get_mut();
        *proxy = proxy.clone().product(name);
        self
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Gateway {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = GatewayFuture<B>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        request_id::remove_if_unusable(request.headers_mut());
        GatewayFuture { inner: self.0.call(request) }
    }
}

pin_project_lite::pin_project! {
    /// The future of a [`Gateway`].
    pub struct GatewayFuture<B>
    where
        Proxy: Service<Request<B>>,
    {
        #[pin]
        inner: PropagateRequestIdResponseFuture<ServerFuture<Proxy, B>>,
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> Future for GatewayFuture<B> {
    type Output = Result<Response<Body>, Infallible>;

    fn poll(self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}
