//! Sending over HTTP/1.1: a connection for each running request, and idle ones to use again.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use liveway_policy::request::field;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::connect::{Connector, SWEEP_INTERVAL, TimeLimit};
use super::host::{Host, bad_request};
use crate::protocol::body::{Body, Polled, pass_hints};
use crate::protocol::error::{CallError, CallErrorKind};

/// Idle connections that are kept.
const IDLE: usize = 1_024;
/// A server may close a connection that has lain idle just as a request is sent on it. After this long,
/// a request that is safe to send again is copied for that case. Under load, none is.
const RESTED: Duration = Duration::from_millis(10);
/// A close that comes later than this has not crossed with the request.
const CROSSING: Duration = Duration::from_secs(1);
/// Any other request takes no connection older than this: Node and uvicorn close theirs after 5 seconds.
const STALE: Duration = Duration::from_secs(4);

/// The newest last, each with when it was given back.
#[derive(Default)]
pub(super) struct Idle(Mutex<VecDeque<(SendRequest<Body>, Instant)>>);

impl Idle {
    pub(super) fn sweep(&self) {
        self.0.lock().retain(|(sender, since)| since.elapsed() < SWEEP_INTERVAL && !sender.is_closed());
    }

    /// The warmest connection that is ready, and its age. One that is not yet, or never will be, is near the end.
    fn check_out(&self, oldest: Duration) -> Option<(SendRequest<Body>, Duration)> {
        let (now, mut idle) = (Instant::now(), self.0.lock());
        for position in (0..idle.len()).rev() {
            let age = now.saturating_duration_since(idle[position].1);
            if age > oldest {
                break;
            } else if idle[position].0.is_ready() {
                return idle.remove(position).map(|(sender, _)| (sender, age));
            } else if idle[position].0.is_closed() {
                idle.remove(position);
            }
        }
        None
    }

    fn check_in(&self, sender: SendRequest<Body>) {
        let (now, mut idle) = (Instant::now(), self.0.lock());
        if idle.len() >= IDLE {
            idle.pop_front();
        }
        idle.push_back((sender, now));
    }
}

fn copy_of(request: &Request<Body>) -> Box<Request<Body>> {
    let mut copy = Box::<Request<Body>>::default();
    (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
    copy.headers_mut().clone_from(request.headers());
    copy
}

impl Host {
    async fn connect_http1(
        &self,
        connector: &Connector,
        time_limit: TimeLimit,
    ) -> Result<SendRequest<Body>, tower::BoxError> {
        let socket = connector.connect(&self.origin, None);
        let (sender, connection) = handshake(time_limit.wait_for(socket).await??).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    fn to_origin_form(&self, request: &mut Request<Body>) -> Result<(), CallError> {
        // hyper takes a GET of unknown length to have no body.
        let is_unframed =
            request.body().size_hint().exact().is_none() && !request.headers().contains_key(CONTENT_LENGTH);
        let headers = request.headers_mut();
        if field(headers, &HOST).is_none() {
            headers.try_insert(HOST, self.name.clone()).map_err(bad_request)?;
        }
        if is_unframed {
            let chunked = HeaderValue::from_static("chunked");
            headers
                .try_entry(TRANSFER_ENCODING)
                .map_err(bad_request)?
                .or_try_insert(chunked)
                .map_err(bad_request)?;
        }
        *request.uri_mut() = std::mem::take(request.uri_mut())
            .into_parts()
            .path_and_query
            .map_or_else(Uri::default, Uri::from);
        *request.version_mut() = Version::HTTP_11;
        Ok(())
    }

    pub(super) async fn send_http1(
        self: Arc<Self>,
        connector: &Connector,
        mut request: Request<Body>,
        time_limit: TimeLimit,
    ) -> Result<Response<Body>, CallError> {
        self.to_origin_form(&mut request)?;
        let is_safe = request.method().is_safe() && request.body().is_end_stream();
        // Once it has been sent, whatever fails later must not make it seem that it never was.
        let (mut reused, mut was_sent) =
            (self.idle.check_out(if is_safe { Duration::MAX } else { STALE }), false);
        loop {
            let unconnected = if was_sent { CallErrorKind::NoAnswer } else { CallErrorKind::Connect };
            let (mut sender, age) = match reused.take() {
                Some((sender, age)) => (sender, Some(age)),
                None => (
                    Box::pin(
                        self.connect_http1(connector, if was_sent { TimeLimit::NONE } else { time_limit }),
                    )
                    .await
                    .map_err(|cause| CallError::new(unconnected, cause))?,
                    None,
                ),
            };
            let copy = (is_safe && age >= Some(RESTED)).then(|| (copy_of(&request), Instant::now()));
            let mut error = match sender.try_send_request(request).await {
                Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                    return Ok(response.map(Body::new));
                }
                Ok(response) => {
                    return Ok(response.map(|inner| Body::new(Leased { inner, lease: Some((self, sender)) })));
                }
                Err(error) => error,
            };
            (request, was_sent) = match (error.take_message(), copy, error.into_error()) {
                (Some(unsent), ..) if age.is_some() => (unsent, false),
                (Some(_), _, error) => return Err(CallError::new(unconnected, error)),
                (None, Some((copy, sent_at)), error) if !error.is_parse() && sent_at.elapsed() < CROSSING => {
                    (*copy, true)
                }
                (None, _, error) if was_sent => return Err(CallError::new(CallErrorKind::NoAnswer, error)),
                (None, _, error) => return Err(CallError::of_stream(error)),
            };
        }
    }
}

/// A response body that gives its connection back when it ends.
struct Leased {
    inner: Incoming,
    lease: Option<(Arc<Host>, SendRequest<Body>)>,
}

impl Leased {
    fn give_back(&mut self) {
        self.lease.take().into_iter().for_each(|(host, sender)| host.idle.check_in(sender));
    }
}

impl Drop for Leased {
    /// hyper closes a connection whose body was dropped before it had arrived, and keeps it otherwise.
    fn drop(&mut self) {
        self.give_back();
    }
}

impl http_body::Body for Leased {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(Pin::new(&mut self.inner).poll_frame(cx));
        if frame.is_none() || self.inner.is_end_stream() {
            self.give_back();
        }
        Poll::Ready(frame.map(|frame| frame.map_err(|error| CallError::new(CallErrorKind::NoAnswer, error))))
    }

    pass_hints!(inner);
}
