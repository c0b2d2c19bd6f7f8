//! Sending over HTTP/2: as few connections as have room for the running streams.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::Context;
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{Request, Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::connect::{Connector, TimeLimit};
use super::host::{Host, bad_request};
use crate::error::explained;
use crate::protocol::body::{Body, Polled, pass_hints};
use crate::protocol::error::{CallError, CallErrorKind};

/// Connections to one host.
const LINES: usize = 256;
/// Streams on one connection, unless the server allows fewer. RFC 9113 advises it to allow so many.
const STREAMS: usize = 100;
/// What a stream may have received and not read. The connection's window has room for all its streams,
/// so that those that are not being read cannot stop the others.
const WINDOW: u32 = 1 << 20;
const HEAD_BYTES: u32 = 128 << 10;
/// A connection on which nothing at all has come for this long after a request gets no more of them.
/// Its peer may be gone, and a ping to find out would offend a gRPC server.
const SILENCE: Duration = Duration::from_secs(5);
const LONGEST_PING: Duration = Duration::from_secs(20);

/// A connection, or why it could not be made, once that is known.
type Made = Arc<SetOnce<Result<SendRequest<Body>, String>>>;

#[derive(Default)]
pub(super) struct Lines {
    lines: Mutex<Vec<Line>>,
    /// How many streams fewer than [`STREAMS`] the server allows.
    shortfall: Arc<AtomicUsize>,
}

struct Line {
    made: Made,
    streams: Arc<AtomicUsize>,
    /// Set by the socket whenever something comes.
    heard: Arc<AtomicBool>,
    /// When the first request since then was sent.
    asked_at: Option<Instant>,
}

/// A stream's place on its connection.
struct Place(Arc<AtomicUsize>);

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Tells the requests that wait for a connection, even if its task is dropped.
struct Promise(Made);

impl Drop for Promise {
    fn drop(&mut self) {
        let _ = self.0.set(Err("the runtime has shut down".to_owned()));
    }
}

impl Line {
    /// Connects in a task of its own, which a request that gives up does not stop.
    fn open(origin: &Uri, connector: &Arc<Connector>, shortfall: Arc<AtomicUsize>) -> Self {
        const UNKNOWN: usize = STREAMS + 1;
        let line =
            Self { made: Made::default(), streams: Arc::default(), heard: Arc::default(), asked_at: None };
        let (origin, connector, made, heard) =
            (origin.clone(), connector.clone(), Promise(line.made.clone()), line.heard.clone());
        tokio::spawn(async move {
            let mut builder = Builder::new(TokioExecutor::new());
            builder
                .timer(TokioTimer::new())
                .keep_alive_interval(connector.ping)
                .keep_alive_timeout(connector.ping.min(LONGEST_PING))
                .initial_max_send_streams(UNKNOWN)
                .initial_stream_window_size(WINDOW)
                .initial_connection_window_size(WINDOW * STREAMS as u32)
                .max_header_list_size(HEAD_BYTES);
            let shaken = async {
                Ok::<_, tower::BoxError>(
                    builder.handshake(connector.connect(&origin, Some(heard)).await?).await?,
                )
            };
            let (sender, mut connection) = match shaken.await {
                Ok(both) => both,
                Err(cause) => return drop(made.0.set(Err(explained(&*cause)))),
            };
            // The connection closes when its streams have ended and its sender is gone.
            drop((made.0.set(Ok(sender)), made));
            // The server's settings wake no one, so they are looked for at growing intervals.
            let mut pause = Duration::from_millis(1);
            while connection.current_max_send_streams() == UNKNOWN && pause < SILENCE {
                if tokio::time::timeout(pause, &mut connection).await.is_ok() {
                    return;
                }
                pause *= 2;
            }
            shortfall.store(STREAMS - connection.current_max_send_streams().clamp(1, STREAMS), Relaxed);
            let _ = connection.await;
        });
        line
    }

    fn is_sound(&mut self, now: Instant) -> bool {
        if self.heard.swap(false, Relaxed) {
            self.asked_at = None;
        }
        self.made.get().is_none_or(|made| made.as_ref().is_ok_and(|sender| !sender.is_closed()))
            && self.asked_at.is_none_or(|asked_at| now < asked_at + SILENCE)
    }
}

impl Lines {
    /// Keeps the first connection, and the others while they have streams.
    pub(super) fn sweep(&self) {
        let mut first = true;
        self.lines.lock().retain(|line| std::mem::take(&mut first) || line.streams.load(Relaxed) > 0);
    }

    fn take_place(&self, origin: &Uri, connector: &Arc<Connector>) -> Option<(Made, Place)> {
        let (now, mut lines) = (Instant::now(), self.lines.lock());
        lines.retain_mut(|line| line.is_sound(now));
        let has_room = |line: &Line| line.streams.load(Relaxed) + self.shortfall.load(Relaxed) < STREAMS;
        let position = lines.iter().position(has_room).unwrap_or(lines.len());
        if position == lines.len() && position < LINES {
            lines.push(Line::open(origin, connector, self.shortfall.clone()));
        }
        let line = lines.get_mut(position)?;
        line.asked_at.get_or_insert(now);
        line.streams.fetch_add(1, Relaxed);
        Some((line.made.clone(), Place(line.streams.clone())))
    }
}

impl Host {
    pub(super) async fn send_http2(
        &self,
        connector: &Arc<Connector>,
        mut request: Request<Body>,
        time_limit: TimeLimit,
    ) -> Result<Response<Body>, CallError> {
        if let Some(host) = request.headers_mut().remove(HOST) {
            let mut parts = std::mem::take(request.uri_mut()).into_parts();
            parts.authority = Some(host.as_bytes().try_into().map_err(bad_request)?);
            *request.uri_mut() = Uri::from_parts(parts).map_err(bad_request)?;
        }
        *request.version_mut() = Version::HTTP_2;
        let mut retried = false;
        loop {
            let full = || {
                CallError::new(
                    CallErrorKind::Unsent,
                    format!("all {LINES} connections to the instance are full"),
                )
            };
            let (made, place) = self.lines.take_place(&self.origin, connector).ok_or_else(full)?;
            let sender = time_limit.wait_for(made.wait()).await.and_then(|made| Ok(made.clone()?));
            let mut sender = sender.map_err(|cause| CallError::new(CallErrorKind::Connect, cause))?;
            let mut error = match sender.try_send_request(request).await {
                Ok(response) => return Ok(response.map(|inner| Body::new(Streamed { inner, _place: place }))),
                Err(error) => error,
            };
            match error.take_message() {
                Some(unsent) if !std::mem::replace(&mut retried, true) => request = unsent,
                Some(_) => return Err(CallError::new(CallErrorKind::Unsent, error.into_error())),
                None => return Err(CallError::of_stream(error.into_error())),
            }
        }
    }
}

struct Streamed {
    inner: Incoming,
    _place: Place,
}

impl http_body::Body for Streamed {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.inner).poll_frame(cx).map_err(CallError::of_stream)
    }

    pass_hints!(inner);
}
