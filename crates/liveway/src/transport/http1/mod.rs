//! Sending over HTTP/1.1: a connection for each running request, and idle ones to use again.

mod connection;
mod idle;
mod keep_alive;
mod resend;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use http_body::Body as _;
use hyper::body::Incoming;
use liveway_policy::request::field;
use tower::BoxError;

use self::connection::Http1Connection;
use self::idle::IdleConnections;
use self::resend::{Backup, Delivery, Resend};
use super::connect::{Connector, Protocol, TimeLimit};
use super::dial::Origin;
use crate::protocol::body::{Body, Polled, pass_hints};
use crate::protocol::error::{CallError, CallErrorKind};

/// A body of this length fits in the sockets' buffers, whether or not the server reads it.
const SHORT_BODY_BYTES: u64 = 16 << 10;

/// The HTTP/1.1 connections to one host.
pub(super) struct Http1Connections {
    origin: Arc<Origin>,
    /// The `Host` of requests that bring none.
    host_header: HeaderValue,
    idle: IdleConnections,
}

impl Http1Connections {
    pub(super) fn new(origin: Arc<Origin>, host_header: HeaderValue) -> Self {
        Self { origin, host_header, idle: IdleConnections::default() }
    }

    /// Sends a request on an idle connection or a new one. If an idle one turns out to be closed, the
    /// request may be [sent again](resend) on a new one.
    ///
    /// `owner` holds the connections, and the response's body keeps it in order to check its connection
    /// in. An `Arc` around the connections themselves would cost each request another clone.
    pub(super) async fn send<O: AsRef<Self> + Send + Sync + 'static>(
        owner: Arc<O>,
        connector: &Connector,
        mut request: Request<Body>,
        time_limit: TimeLimit,
    ) -> Result<Response<Body>, CallError> {
        let connections = O::as_ref(&owner);
        connections.prepare(&mut request).map_err(|cause| CallError::new(CallErrorKind::Request, cause))?;

        let has_long_body = request.body().size_hint().upper().is_none_or(|length| length > SHORT_BODY_BYTES);
        let is_repeatable = request.method().is_safe() && request.body().is_end_stream();
        let mut reused = connections.idle.check_out(is_repeatable);
        let mut delivery = Delivery::NotSent;

        loop {
            let was_reused = reused.is_some();
            let backup = (was_reused && is_repeatable).then(|| Backup::of(&request));
            let mut connection = if let Some(reused) = reused.take() {
                reused
            } else {
                // Connecting is rare and its future is large, so it is boxed.
                Box::pin(connections.connect(connector, time_limit, delivery))
                    .await
                    .map_err(|error| delivery.connect_error(error))?
            };

            let failure = match connection.sender.try_send_request(request).await {
                Ok(response) => return Ok(Lease { owner, connection, has_long_body }.attach_to(response)),
                Err(failure) => failure,
            };
            Resend { request, delivery } = Resend::after(failure, was_reused, backup, delivery)?;
        }
    }

    pub(super) fn close_idle(&self) {
        self.idle.sweep();
    }

    pub(super) fn close_all_idle(&self) {
        self.idle.close_all();
    }

    /// Gives the request the form of HTTP/1.1: a `Host`, a framed body, and only the path in its target.
    fn prepare(&self, request: &mut Request<Body>) -> Result<(), BoxError> {
        if field(request.headers(), &HOST).is_none() {
            request.headers_mut().try_insert(HOST, self.host_header.clone())?;
        }

        // Without this header, hyper takes a GET of unknown length to have no body.
        let has_unknown_length =
            request.body().size_hint().exact().is_none() && !request.headers().contains_key(CONTENT_LENGTH);
        if has_unknown_length {
            let chunked = HeaderValue::from_static("chunked");
            request.headers_mut().try_entry(TRANSFER_ENCODING)?.or_try_insert(chunked)?;
        }

        let path_and_query = std::mem::take(request.uri_mut()).into_parts().path_and_query;
        *request.uri_mut() = path_and_query.map_or_else(Uri::default, Uri::from);
        *request.version_mut() = Version::HTTP_11;
        Ok(())
    }

    async fn connect(
        &self,
        connector: &Connector,
        time_limit: TimeLimit,
        delivery: Delivery,
    ) -> Result<Http1Connection, CallError> {
        // The limit is there to report that nothing was sent, which may no longer be true.
        let time_limit = match delivery {
            Delivery::NotSent => time_limit,
            Delivery::MaybeSent => TimeLimit::NONE,
        };
        let connecting =
            async { Http1Connection::start(connector.open(&self.origin, Protocol::Http1).await?).await };
        time_limit.wait_for(connector.in_time(connecting)).await
    }
}

/// A connection that is busy with a response, and the owner of the connections to which it goes back.
struct Lease<O> {
    owner: Arc<O>,
    connection: Http1Connection,
    /// Whether the request's body may still be waiting for the server to read it.
    has_long_body: bool,
}

impl<O: AsRef<Http1Connections> + Send + Sync + 'static> Lease<O> {
    /// Hands the lease to the response's body. An upgraded connection is never used again.
    #[inline]
    fn attach_to(mut self, mut response: Response<Incoming>) -> Response<Body> {
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            response.extensions_mut().insert(self.connection.into_upgraded());
            return response.map(Body::new);
        }
        self.connection.response_began(response.headers());
        // A server that turns an upload down may leave the rest unread (RFC 9112, section 9.5).
        let closes_connection = self.has_long_body && response.status() >= StatusCode::BAD_REQUEST;
        response.map(|inner| Body::new(Http1Body { inner, lease: Some(self), closes_connection }))
    }
}

/// A response body that checks its connection in when it ends.
struct Http1Body<O: AsRef<Http1Connections>> {
    inner: Incoming,
    /// `None` once the connection has been checked in.
    lease: Option<Lease<O>>,
    /// Whether the connection is closed after this response, and not checked in.
    closes_connection: bool,
}

impl<O: AsRef<Http1Connections>> Http1Body<O> {
    fn release_connection(&mut self) {
        if let Some(Lease { owner, connection, .. }) = self.lease.take()
            && !self.closes_connection
        {
            O::as_ref(&owner).idle.check_in(connection);
        }
    }
}

impl<O: AsRef<Http1Connections>> Drop for Http1Body<O> {
    /// hyper closes a connection whose body was dropped before it had arrived, and keeps it otherwise. It would
    /// not notice while it waits to write a request's body, so such a connection is closed here.
    fn drop(&mut self) {
        if self.inner.is_end_stream() || self.lease.as_ref().is_some_and(|lease| !lease.has_long_body) {
            self.release_connection();
        }
    }
}

impl<O: AsRef<Http1Connections>> http_body::Body for Http1Body<O> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(Pin::new(&mut self.inner).poll_frame(cx));
        if frame.is_none() || self.inner.is_end_stream() {
            self.release_connection();
        }
        Poll::Ready(frame).map_err(|error| CallError::new(CallErrorKind::NoAnswer, error))
    }

    pass_hints!(inner);
}
