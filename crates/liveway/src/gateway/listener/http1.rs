//! Serving an HTTP/1.1 connection, with hyper.
//!
//! A request may be answered before its body has been read, as when it is refused. The rest of a short body is
//! then read and discarded, which keeps the connection. After a long one the connection is closed, in such a
//! way that the client still gets its answer.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body::{Body as _, SizeHint};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::{TokioIo, TokioTimer};
use tower::ServiceExt;

use super::handler::{ConnectionSetup, Handler, MAX_HEAD_BYTES, expects_continue};
use super::supervisor::{Stop, Supervisor};
use crate::gateway::discard::{MAX_UPLOAD_SILENCE, discard_body};
use crate::protocol::body::{Body, Polled};
use crate::protocol::error::CallError;
use crate::transport::socket::Stream;

/// The longest body that is read to its end for the sake of its connection.
const MAX_DISCARDED_BYTES: u64 = 64 << 10;

pub(super) async fn serve(
    stream: impl Stream + 'static,
    setup: ConnectionSetup<impl Handler>,
    supervisor: &mut Supervisor<'_>,
) {
    let ConnectionSetup { handler, connection, header_timeout } = setup;
    let socket = supervisor.socket();
    let has_had_request = supervisor.first_request_flag();
    let is_uploading = Arc::<AtomicBool>::default();

    let uploading = &is_uploading;
    let service = service_fn(move |mut request: Request<Incoming>| {
        has_had_request.store(true, Relaxed);
        if request.extensions().get::<OnUpgrade>().is_some() {
            request.extensions_mut().insert(socket.hangup());
        }
        request.extensions_mut().insert(connection.clone());

        let is_short = is_short(&request);
        let response = handler.clone().oneshot(request.map(|body| Upload::of(body, is_short, uploading)));
        response.map_ok(move |response| {
            if !is_short && uploading.load(Relaxed) { last_on_its_connection(response) } else { response }
        })
    });

    let ended = {
        let mut builder = Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(header_timeout).max_buf_size(MAX_HEAD_BYTES);
        let mut requests = pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
        loop {
            match supervisor.run(requests.as_mut()).await {
                Ok(ended) => break ended,
                Err(Stop::Draining) => requests.as_mut().graceful_shutdown(),
                Err(Stop::TimedOut) => return,
            }
        }
    };

    // A socket that has been upgraded is still in use.
    let is_released = supervisor.finish(socket.released()).await.is_some();
    // hyper answers a head that it cannot read, such as one that is too long, without reading the rest.
    let may_be_sending = is_uploading.load(Relaxed) || ended.is_err_and(|error| error.is_parse());
    if is_released && may_be_sending {
        socket.linger(MAX_UPLOAD_SILENCE).await;
    }
}

/// Whether the body will be read to its end, wanted or not. A client that waits for a 100 may never send it.
#[inline]
fn is_short(request: &Request<Incoming>) -> bool {
    match request.body().size_hint().exact() {
        Some(0) => true,
        Some(length) => length <= MAX_DISCARDED_BYTES && !expects_continue(request.headers()),
        None => false,
    }
}

fn last_on_its_connection(mut response: Response<Body>) -> Response<Body> {
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        let _ = response.headers_mut().try_insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// A request's body, which tells its connection when it has arrived whole.
struct Upload {
    /// `None` once it has.
    inner: Option<Incoming>,
    is_discarded_if_dropped: bool,
    is_uploading: Arc<AtomicBool>,
}

impl Upload {
    #[inline]
    fn of(body: Incoming, is_short: bool, is_uploading: &Arc<AtomicBool>) -> Body {
        if body.is_end_stream() {
            return Body::empty();
        }
        is_uploading.store(true, Relaxed);
        Body::boxed(Self {
            inner: Some(body),
            is_discarded_if_dropped: is_short,
            is_uploading: is_uploading.clone(),
        })
    }
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(inner) = &mut self.inner else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(&mut *inner).poll_frame(cx));

        let is_whole = match &frame {
            Some(Ok(frame)) => frame.is_trailers() || inner.is_end_stream(),
            Some(Err(_)) => false,
            None => true,
        };
        if is_whole {
            self.inner = None;
            self.is_uploading.store(false, Relaxed);
        }
        Poll::Ready(frame).map_err(CallError::of_stream)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if self.is_discarded_if_dropped
            && let Some(rest) = self.inner.take()
        {
            self.is_uploading.store(false, Relaxed);
            discard_body(Body::new(rest));
        }
    }
}
