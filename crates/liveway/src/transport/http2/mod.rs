//! Sending over HTTP/2: as few connections as have room for the running streams.

mod connection;
mod task;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Context;

use bytes::Bytes;
use http::header::HOST;
use http::{Request, Response, Uri, Version};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::Instant;
use tower::BoxError;

use self::connection::{Http2Connection, ReservedStream, StreamPermit};
use self::task::MAX_STREAMS;
use super::connect::{Connector, TimeLimit};
use crate::protocol::body::{Body, Polled, pass_hints};
use crate::protocol::error::{CallError, CallErrorKind};

/// The most connections to one host.
const MAX_CONNECTIONS: usize = 256;

/// The HTTP/2 connections to one host.
pub(super) struct Http2Connections {
    origin: Uri,
    /// The oldest is first. A request takes the first that has room, so the later ones fall idle first.
    connections: Mutex<Vec<Http2Connection>>,
    /// How many streams a connection may carry: [`MAX_STREAMS`], or fewer if the server has said so.
    stream_limit: Arc<AtomicUsize>,
}

impl Http2Connections {
    pub(super) fn new(origin: Uri) -> Self {
        Self { origin, connections: Mutex::default(), stream_limit: Arc::new(AtomicUsize::new(MAX_STREAMS)) }
    }

    /// Sends a request as a new stream. If its connection hands it back unsent, it is tried once more.
    pub(super) async fn send(
        &self,
        connector: &Arc<Connector>,
        mut request: Request<Body>,
        time_limit: TimeLimit,
    ) -> Result<Response<Body>, CallError> {
        prepare(&mut request).map_err(|cause| CallError::new(CallErrorKind::Request, cause))?;

        let mut is_first_try = true;
        loop {
            let ReservedStream { outcome, permit } = self.reserve_stream(connector).ok_or_else(all_full)?;
            let mut sender = match time_limit.wait_for(outcome.wait()).await {
                Ok(Ok(sender)) => sender.clone(),
                Ok(Err(reason)) => return Err(CallError::new(CallErrorKind::Connect, reason.clone())),
                Err(too_late) => return Err(CallError::new(CallErrorKind::Connect, too_late)),
            };

            let mut failure = match sender.try_send_request(request).await {
                Ok(response) => {
                    return Ok(response.map(|inner| Body::new(Http2Body { inner, _permit: permit })));
                }
                Err(failure) => failure,
            };

            request = match failure.take_message() {
                Some(unsent) if is_first_try => unsent,
                Some(_) => return Err(CallError::new(CallErrorKind::Unsent, failure.into_error())),
                None => return Err(CallError::of_stream(failure.into_error())),
            };
            is_first_try = false;
        }
    }

    /// Closes the connections that have no streams, except for the first one.
    pub(super) fn close_idle(&self) {
        let mut connections = self.connections.lock();
        if connections.len() > 1 {
            let others = connections.split_off(1);
            connections.extend(others.into_iter().filter(|connection| connection.stream_count() > 0));
        }
    }

    /// Reserves a stream on the first usable connection that has room, or else on a new one. Returns `None`
    /// if all are full and no more may be opened.
    fn reserve_stream(&self, connector: &Arc<Connector>) -> Option<ReservedStream> {
        let now = Instant::now();
        let mut connections = self.connections.lock();

        for connection in connections.iter_mut() {
            connection.update_silence();
        }
        connections.retain(|connection| connection.is_usable(now));

        let stream_limit = self.stream_limit.load(Relaxed);
        let with_room = connections.iter_mut().find(|connection| connection.stream_count() < stream_limit);
        if let Some(connection) = with_room {
            return Some(connection.reserve_stream(now));
        }
        if connections.len() >= MAX_CONNECTIONS {
            return None;
        }

        let mut connection = Http2Connection::open(&self.origin, connector, &self.stream_limit);
        let stream = connection.reserve_stream(now);
        connections.push(connection);
        Some(stream)
    }
}

/// Gives the request the form of HTTP/2, in which the URL's authority takes the place of `Host`.
fn prepare(request: &mut Request<Body>) -> Result<(), BoxError> {
    if let Some(host) = request.headers_mut().remove(HOST) {
        let mut parts = std::mem::take(request.uri_mut()).into_parts();
        parts.authority = Some(host.as_bytes().try_into()?);
        *request.uri_mut() = Uri::from_parts(parts)?;
    }
    *request.version_mut() = Version::HTTP_2;
    Ok(())
}

/// The error of a request for which no connection has room.
fn all_full() -> CallError {
    let message = format!("all {MAX_CONNECTIONS} connections to the instance are full");
    CallError::new(CallErrorKind::Unsent, message)
}

/// A response body that counts as a stream of its connection until it is dropped.
struct Http2Body {
    inner: Incoming,
    _permit: StreamPermit,
}

impl http_body::Body for Http2Body {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.inner).poll_frame(cx).map_err(CallError::of_stream)
    }

    pass_hints!(inner);
}
