//! The transport as a Tower service, with the user's attempt layers around it.

use std::fmt;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, Service, ServiceExt};

use super::endpoint::Endpoint;
use super::external::ExternalAttempt;
use super::pool::Pool;
use crate::BoxFuture;
use crate::context::BaggageScreen;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;

/// Sends a request to the host in its URL, and applies no policy. Clones share their connections.
///
/// It is what [`Governance::client`](crate::Governance::client) and the gateway send each attempt through,
/// and what an [attempt layer](crate::Builder::attempt_layer) wraps. Take it from
/// [`Governance::transport`](crate::Governance::transport) to build a client of your own on it.
///
/// It speaks HTTP/2 for gRPC, for requests whose version says so and to instances labelled `protocol: h2`,
/// and otherwise HTTP/1.1. Its errors say whether the request may have been sent: see
/// [`CallErrorKind`](crate::CallErrorKind).
///
/// ```
/// use liveway::layer::{BalanceLayer, FailoverLayer};
/// use tower_http::trace::TraceLayer;
///
/// # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
/// # let governance = liveway::Governance::builder("storefront").build().await?;
/// let client = tower::ServiceBuilder::new()
///     .layer(FailoverLayer::new(&governance))
///     .layer(BalanceLayer::new(&governance))
///     .layer(TraceLayer::new_for_http())
///     .service(governance.transport());
/// # fn is_a_client(_: impl tower::Service<http::Request<String>>) {}
/// # is_a_client(client);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Transport(Kind);

#[derive(Clone)]
enum Kind {
    Plain(Pool),
    Layered(BoxCloneSyncService<Request<Body>, Response<Body>, CallError>),
}

impl Transport {
    pub(crate) fn new(pool: Pool) -> Self {
        Self(Kind::Plain(pool))
    }

    /// A transport that hands each request to `service`, which may be a layer around another transport.
    pub(crate) fn of_service<S, R>(service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send + 'static>,
        S: Clone + Send + Sync + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        let service = service
            .map_response(|response: Response<R>| response.map(Body::new))
            .map_err(CallError::of_service);
        Self(Kind::Layered(BoxCloneSyncService::new(service)))
    }

    /// The connections, if there is no layer around them. Calling them directly spares a boxed future.
    #[inline]
    pub(crate) fn as_pool(&self) -> Option<&Pool> {
        match &self.0 {
            Kind::Plain(pool) => Some(pool),
            Kind::Layered(_) => None,
        }
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Transport {
    type Response = Response<Body>;
    type Error = CallError;
    type Future = BoxFuture<Result<Response<Body>, CallError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        match &mut self.0 {
            Kind::Plain(_) => Poll::Ready(Ok(())),
            Kind::Layered(service) => service.poll_ready(cx),
        }
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let mut request = request.map(Body::new);
        set_version(&mut request);
        let pool = match &mut self.0 {
            Kind::Plain(pool) => pool.clone(),
            Kind::Layered(service) => return service.call(request),
        };

        if let Some(screen) = request.extensions_mut().remove::<BaggageScreen>() {
            screen.apply(request.headers_mut());
        }
        let endpoint = request.extensions().get::<Endpoint>().cloned();
        let time_limit = match &endpoint {
            Some(endpoint) => endpoint.time_limit,
            None => ExternalAttempt::before_sending(&mut request),
        };
        Box::pin(async move { pool.send(request, endpoint.as_ref(), time_limit).await })
    }
}

/// Gives the request its instance's version, unless that was done before the attempt layers.
fn set_version(request: &mut Request<Body>) {
    if let Some(endpoint) = request.extensions().get::<Endpoint>() {
        *request.version_mut() = endpoint.version_for(request);
    }
    if let Some(endpoint) = request.extensions_mut().get_mut::<Endpoint>() {
        endpoint.has_set_version = true;
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
