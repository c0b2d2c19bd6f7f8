//! The whole client stack on Liveway's own transport.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower::{BoxError, Service};

use super::nesting::answer_probe;
use super::{ClientFuture, Steps, entry};
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::runtime::Runtime;
use crate::transport::{Endpoint, Transport};

/// The client stack with its own connections, from [`Governance::client`](crate::Governance::client).
/// Clones share them.
///
/// It speaks HTTP/2 for gRPC, for requests whose version says so and to instances labelled
/// `protocol: h2`, and otherwise HTTP/1.1. It follows no redirect and decompresses nothing.
///
/// A layer around it runs once for a call. One that is given to
/// [`Builder::attempt_layer`](crate::Builder::attempt_layer) runs for each attempt.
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
pub struct Client {
    runtime: Arc<Runtime>,
    transport: Transport,
}

impl Client {
    pub(crate) fn new(runtime: &Arc<Runtime>, transport: Transport) -> Self {
        Self { runtime: runtime.clone(), transport }
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Client {
    type Response = Response<Body>;
    type Error = CallError;
    type Future = ClientFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CallError>> {
        answer_probe(cx);
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> ClientFuture {
        let request = request.map(Body::new);
        // A request that a layer of ours has already addressed has extensions for the transport to read.
        let is_addressed = request.extensions().get::<Endpoint>().is_some();
        ClientFuture(match self.transport.as_pool() {
            Some(pool) if !is_addressed => {
                entry::start(&self.runtime, Steps::all(), None, pool.clone(), request)
            }
            _ => entry::start(&self.runtime, Steps::all(), None, self.transport.clone(), request),
        })
    }
}
