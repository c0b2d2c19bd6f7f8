//! Sending over HTTP/2: as few connections as have room for the running streams.
//!
//! The requests of many callers share a connection, and none of them may harm the others:
//!
//! | A request that | Could make the server | So |
//! |---|---|---|
//! | has a large head | close the connection | it is sent [alone](head_size), until the server is known to take it |
//! | announces trailers | close the connection, as nginx does | it is sent alone |
//! | is cancelled at once, with many others | take that for an attack | the resets are [paced](resets) |
//! | sends more than the server reads | stop every upload on the connection | later requests go to another |

mod connection;
mod head_size;
mod resets;
mod state;
mod stream;
mod task;

use std::sync::Arc;

use http::header::{HOST, TRAILER};
use http::{Extensions, Method, Request, Response, Uri, Version};
use http_body::Body as _;
use liveway_policy::request::field;
use parking_lot::Mutex;
use tower::BoxError;

use self::connection::{Http2Connection, ReservedStream};
use self::head_size::HeadSize;
use self::state::{MAX_STREAMS, ServerLimits, Sharing};
use self::stream::StreamFailure;
use super::connect::{Connector, TimeLimit};
use super::dial::Origin;
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::http2::{remove_connection_fields, state_length};
use crate::protocol::saved::{RESEND_BYTES, SavedRequest};

/// The most connections to one host that take new streams.
const MAX_CONNECTIONS: usize = 256;
/// Requests that are sent alone open no connection past this number, which leaves some for all others.
const MAX_CONNECTIONS_FOR_LONE: usize = 240;
/// How often a server may turn a request down before the attempt fails.
const MAX_REFUSALS: u32 = 3;
/// The most connections that a request tries. One that closes after serving other requests is no refusal, and
/// counts only here.
const MAX_TRIES: u32 = 256;

/// The HTTP/2 connections to one host.
pub(super) struct Http2Connections {
    origin: Arc<Origin>,
    /// The oldest is first. A request takes the first that has room, so the later ones fall idle first.
    connections: Mutex<Vec<Http2Connection>>,
    server: Arc<ServerLimits>,
}

impl Http2Connections {
    pub(super) fn new(origin: Arc<Origin>) -> Self {
        Self { origin, connections: Mutex::default(), server: Arc::default() }
    }

    /// Sends a request as a new stream, and again for as long as the server has certainly not processed it.
    pub(super) async fn send(
        &self,
        connector: &Arc<Connector>,
        mut request: Request<Body>,
        time_limit: TimeLimit,
    ) -> Result<Response<Body>, CallError> {
        prepare(&mut request).map_err(|cause| CallError::new(CallErrorKind::Request, cause))?;
        let head_size = HeadSize::of_request(&request);
        let announces_trailers = field(request.headers(), &TRAILER).is_some();
        let saved = SavedRequest::of(&mut request, RESEND_BYTES);

        let mut refusals = 0;
        let mut tries = 0;
        loop {
            let may_share = !announces_trailers && self.server.is_known_to_accept(head_size);
            let sharing = if may_share { Sharing::Shared } else { Sharing::Alone };
            let stream = self.open_stream(connector, sharing, time_limit).await?;
            let (error, is_refusal) = match stream::exchange(stream, request, head_size).await {
                Ok(response) => return Ok(response),
                Err(StreamFailure::Failed(error)) => return Err(error),
                Err(StreamFailure::NotTaken { error, is_refusal }) => (error, is_refusal),
            };

            refusals += u32::from(is_refusal);
            tries += 1;
            let replayed = if refusals < MAX_REFUSALS && tries < MAX_TRIES { saved.replay() } else { None };
            request = replayed.ok_or_else(|| CallError::new(CallErrorKind::Unsent, error))?;
        }
    }

    /// Closes the connections that have no streams, except for the first one.
    pub(super) fn close_idle(&self) {
        let mut connections = self.connections.lock();
        if connections.len() > 1 {
            let others = connections.split_off(1);
            connections.extend(others.into_iter().filter(|connection| connection.state.stream_count() > 0));
        }
    }

    /// Finds room for a stream on a connection whose server has stated its limits.
    async fn open_stream(
        &self,
        connector: &Arc<Connector>,
        sharing: Sharing,
        time_limit: TimeLimit,
    ) -> Result<stream::OpenStream, CallError> {
        loop {
            let reserved = self.reserve_stream(connector, sharing).ok_or_else(all_full)?;
            // Room that was reserved before the server's settings came may turn out not to exist.
            if let Some(stream) = time_limit.wait_for(reserved.open()).await? {
                return Ok(stream);
            }
        }
    }

    /// Reserves a stream on the first usable connection that has room, or else on a new one. If no more may
    /// be opened, the stream waits its turn on the least busy one.
    fn reserve_stream(&self, connector: &Arc<Connector>, sharing: Sharing) -> Option<ReservedStream> {
        let now = connector.clock.now();
        let mut connections = self.connections.lock();
        connections.retain(|connection| connection.is_usable(now));

        if let Some(connection) = connections.iter_mut().find(|connection| connection.state.has_room(sharing))
        {
            return Some(connection.reserve_stream(sharing, now));
        }

        let max_connections =
            if sharing == Sharing::Alone { MAX_CONNECTIONS_FOR_LONE } else { MAX_CONNECTIONS };
        if connections.len() < max_connections {
            let mut connection = Http2Connection::open(&self.origin, connector, &self.server);
            let stream = connection.reserve_stream(sharing, now);
            connections.push(connection);
            return Some(stream);
        }

        let shared = connections.iter_mut().filter(|connection| !connection.state.has_lone_stream());
        let least_busy = shared.min_by_key(|connection| connection.state.stream_count())?;
        let may_queue = sharing == Sharing::Shared && least_busy.state.stream_count() < MAX_STREAMS;
        may_queue.then(|| least_busy.reserve_stream(Sharing::Queued, now))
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
    *request.extensions_mut() = Extensions::new();
    remove_connection_fields(request.headers_mut());

    let is_body_expected = [Method::POST, Method::PUT, Method::PATCH].contains(request.method());
    if let Some(length) = request.body().size_hint().exact()
        && (length > 0 || is_body_expected)
    {
        state_length(request.headers_mut(), length);
    }
    Ok(())
}

/// The error of a request for which no connection has room.
fn all_full() -> CallError {
    CallError::new(CallErrorKind::Unsent, "all the connections that may be opened to the instance are full")
}
