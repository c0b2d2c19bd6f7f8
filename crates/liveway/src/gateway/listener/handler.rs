//! What both protocols hand their requests to.

use std::convert::Infallible;
use std::time::Duration;

use http::header::EXPECT;
use http::{HeaderMap, Request, Response};
use liveway_policy::request::{Connection, field};
use tower::Service;

use crate::protocol::body::Body;

/// The most bytes in a request's head, and in one read of an HTTP/1.1 body.
pub(super) const MAX_HEAD_BYTES: usize = 128 << 10;

/// A short name for the bounds on the service that answers a connection's requests.
pub(super) trait Handler:
    Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send> + Clone + Send + 'static
{
}

impl<S> Handler for S where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static
{
}

/// What one connection is served with.
pub(super) struct ConnectionSetup<H> {
    pub(super) handler: H,
    /// Each request gets this in its extensions.
    pub(super) connection: Connection,
    pub(super) header_timeout: Duration,
}

/// Whether the client waits for a 100 before it sends its body.
pub(super) fn expects_continue(headers: &HeaderMap) -> bool {
    field(headers, &EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}
