//! The connections to one address.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::Connector;
use crate::body::{Polled, pass_hints};
use crate::error::explained;
use crate::{Body, CallError, CallErrorKind};

/// Idle HTTP/1.1 connections that are kept.
const IDLE: usize = 1_024;
/// An HTTP/2 connection with streams that has been silent for this long is pinged, and closed if
/// no answer comes within as long again.
const PING: Duration = Duration::from_secs(5);

/// One HTTP/2 connection, or the one attempt to make it that all its requests wait for.
type Multiplexed = Arc<OnceCell<Result<http2::SendRequest<Body>, String>>>;

pub(super) struct Host {
    origin: Uri,
    name: HeaderValue,
    /// The newest last, each with whether a sweep has seen it.
    idle: Mutex<VecDeque<(http1::SendRequest<Body>, bool)>>,
    multiplexed: Mutex<Multiplexed>,
    used: AtomicBool,
}

fn bad_request(cause: impl Into<tower::BoxError>) -> CallError {
    CallError::new(CallErrorKind::Request, cause)
}

impl Host {
    pub(super) fn new(uri: &Uri) -> Result<Self, CallError> {
        let address =
            uri.authority().map_or("", |authority| authority.as_str().rsplit('@').next().unwrap_or_default());
        Ok(Self {
            origin: format!("{}://{address}", uri.scheme_str().unwrap_or_default())
                .parse()
                .map_err(bad_request)?,
            name: address.parse().map_err(bad_request)?,
            idle: Mutex::default(),
            multiplexed: Mutex::default(),
            used: true.into(),
        })
    }

    /// Closes the connections that the last sweep saw too. True if the host has not been used since then.
    pub(super) fn sweep(&self) -> bool {
        self.idle.lock().retain_mut(|(sender, seen)| !std::mem::replace(seen, true) && !sender.is_closed());
        !self.used.swap(false, Relaxed)
    }

    /// The warmest connection that is ready. One that is not yet, or never will be, is near the end.
    fn check_out(&self) -> Option<http1::SendRequest<Body>> {
        let mut idle = self.idle.lock();
        for position in (0..idle.len()).rev() {
            if idle[position].0.is_ready() {
                return idle.remove(position).map(|(sender, _)| sender);
            } else if idle[position].0.is_closed() {
                idle.remove(position);
            }
        }
        None
    }

    fn check_in(&self, sender: http1::SendRequest<Body>) {
        let mut idle = self.idle.lock();
        if idle.len() >= IDLE {
            idle.pop_front();
        }
        idle.push_back((sender, false));
    }

    async fn connect_h1(&self, connector: &Connector) -> Result<http1::SendRequest<Body>, tower::BoxError> {
        let (sender, connection) = http1::handshake(connector.connect(&self.origin, false).await?).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    pub(super) async fn send_h1(
        self: Arc<Self>,
        connector: &Connector,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, CallError> {
        self.used.store(true, Relaxed);
        request
            .headers_mut()
            .try_entry(HOST)
            .map_err(bad_request)?
            .or_try_insert_with(|| self.name.clone())
            .map_err(bad_request)?;
        *request.uri_mut() = std::mem::take(request.uri_mut())
            .into_parts()
            .path_and_query
            .map_or_else(Uri::default, Uri::from);
        *request.version_mut() = Version::HTTP_11;
        loop {
            let (mut sender, reused) = match self.check_out() {
                Some(sender) => (sender, true),
                None => (
                    Box::pin(self.connect_h1(connector))
                        .await
                        .map_err(|cause| CallError::new(CallErrorKind::Connect, cause))?,
                    false,
                ),
            };
            let mut error = match sender.try_send_request(request).await {
                Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                    return Ok(response.map(Body::new));
                }
                Ok(response) => {
                    return Ok(response.map(|inner| Body::new(Leased { inner, lease: Some((self, sender)) })));
                }
                Err(error) => error,
            };
            match error.take_message() {
                Some(unsent) if reused => request = unsent,
                Some(_) => return Err(CallError::new(CallErrorKind::Connect, error.into_error())),
                None => return Err(CallError::of(error.into_error())),
            }
        }
    }

    async fn connect_h2(&self, connector: &Connector) -> Result<http2::SendRequest<Body>, tower::BoxError> {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.timer(TokioTimer::new()).keep_alive_interval(PING).keep_alive_timeout(PING);
        let (sender, connection) = builder.handshake(connector.connect(&self.origin, true).await?).await?;
        tokio::spawn(connection);
        Ok(sender)
    }

    pub(super) async fn send_h2(
        self: Arc<Self>,
        connector: &Connector,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, CallError> {
        self.used.store(true, Relaxed);
        if let Some(host) = request.headers_mut().remove(HOST) {
            let mut parts = std::mem::take(request.uri_mut()).into_parts();
            parts.authority = Some(host.as_bytes().try_into().map_err(bad_request)?);
            *request.uri_mut() = Uri::from_parts(parts).map_err(bad_request)?;
        }
        *request.version_mut() = Version::HTTP_2;
        let mut retried = false;
        loop {
            let shared = {
                let mut current = self.multiplexed.lock();
                if current.get().is_some_and(|made| !made.as_ref().is_ok_and(|sender| !sender.is_closed())) {
                    *current = Multiplexed::default();
                }
                current.clone()
            };
            let made = shared
                .get_or_init(|| async {
                    Box::pin(self.connect_h2(connector)).await.map_err(|cause| explained(&*cause))
                })
                .await;
            let mut sender = made.clone().map_err(|cause| CallError::new(CallErrorKind::Connect, cause))?;
            let mut error = match sender.try_send_request(request).await {
                Ok(response) => return Ok(response.map(Body::new)),
                Err(error) => error,
            };
            match error.take_message() {
                Some(unsent) if !std::mem::replace(&mut retried, true) => request = unsent,
                Some(_) => return Err(CallError::new(CallErrorKind::Unsent, error.into_error())),
                None => return Err(CallError::of(error.into_error())),
            }
        }
    }
}

/// A response body that gives its connection back when it ends.
struct Leased {
    inner: Incoming,
    lease: Option<(Arc<Host>, http1::SendRequest<Body>)>,
}

impl Drop for Leased {
    /// hyper closes a connection whose body was dropped before it had arrived, and keeps it otherwise.
    fn drop(&mut self) {
        self.lease.take().into_iter().for_each(|(host, sender)| host.check_in(sender));
    }
}

impl http_body::Body for Leased {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(Pin::new(&mut self.inner).poll_frame(cx));
        if frame.is_none() || self.inner.is_end_stream() {
            self.lease.take().into_iter().for_each(|(host, sender)| host.check_in(sender));
        }
        Poll::Ready(frame.map(|frame| frame.map_err(|error| CallError::new(CallErrorKind::NoAnswer, error))))
    }

    pass_hints!(inner);
}
