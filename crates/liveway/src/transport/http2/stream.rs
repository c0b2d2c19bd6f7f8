//! One request and its response, on one stream.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::header::TRAILER;
use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body::Body as _;
use liveway_policy::request::field;
use liveway_policy::{Reason, Refusal};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::head_size::HeadSize;
use super::state::{ConnectionState, StreamPermit};
use crate::clock::{Nanos, within};
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::grpc;
use crate::protocol::http2::{SendControl, receive_body, send_body, stated_length};

/// Room for one stream on a connection that is ready.
pub(super) struct OpenStream {
    pub(super) sender: SendRequest<Bytes>,
    pub(super) permit: StreamPermit,
}

pub(super) enum StreamFailure {
    /// The server has certainly not processed the request.
    NotTaken {
        error: h2::Error,
        /// False if the connection has only come to its end, after it has served other requests.
        is_refusal: bool,
    },
    Failed(CallError),
}

/// Sends a request, and waits for the head of its response. Dropping the future resets the stream.
pub(super) async fn exchange(
    stream: OpenStream,
    request: Request<Body>,
    head_size: HeadSize,
) -> Result<Response<Body>, StreamFailure> {
    let is_head_request = request.method() == Method::HEAD;
    let announces_trailers = field(request.headers(), &TRAILER).is_some();
    let mut unanswered = send_request(stream, request, head_size)?;
    let (answer, mut running) = unanswered.answer().await;
    let response = answer.map_err(|error| failure_of(error, &running.permit, head_size))?;

    if running.permit.is_alone() && !announces_trailers && is_acceptance(&response) {
        running.permit.connection.server.record_accepted(head_size);
        running.permit.share();
    }
    let length = stated_length(response.headers()).filter(|_| !is_head_request);
    let is_turned_down = response.status() >= StatusCode::BAD_REQUEST;
    Ok(response.map(|stream| receive_body(stream, length, move || running.finish(is_turned_down))))
}

fn send_request(
    stream: OpenStream,
    request: Request<Body>,
    head_size: HeadSize,
) -> Result<Unanswered, StreamFailure> {
    let OpenStream { mut sender, mut permit } = stream;
    let connection = permit.connection.clone();
    if head_size.bytes > connection.max_head_bytes() {
        permit.share();
        return Err(StreamFailure::Failed(too_large("head", head_size)));
    }

    let connection_has_ended = |error| {
        connection.retire();
        StreamFailure::NotTaken { error, is_refusal: !connection.has_closed_after_serving() }
    };
    // This sender has opened no stream yet, so it is never pending.
    if let Poll::Ready(Err(error)) = sender.poll_ready(&mut Context::from_waker(Waker::noop())) {
        return Err(connection_has_ended(error));
    }

    let (head, body) = request.into_parts();
    let has_body = !body.is_end_stream();
    let (response, stream) = match sender.send_request(Request::from_parts(head, ()), !has_body) {
        Ok(opened) => opened,
        Err(error) if error.is_io() || error.is_go_away() => return Err(connection_has_ended(error)),
        Err(error) => return Err(StreamFailure::Failed(CallError::new(CallErrorKind::Request, error))),
    };

    let opened_at = connection.clock.now();
    let upload = if has_body { start_upload(stream, body, connection, opened_at) } else { None };
    Ok(Unanswered {
        parts: Some((response, RunningStream { permit, upload, is_finished: false })),
        opened_at,
    })
}

/// Sends as much of the body as is at hand, and leaves the rest to a task.
fn start_upload(
    mut stream: SendStream<Bytes>,
    body: Body,
    connection: Arc<ConnectionState>,
    opened_at: Nanos,
) -> Option<JoinHandle<()>> {
    let mut upload = Box::pin(async move {
        if send_body(&mut stream, body, &*connection).await.is_err() {
            if let Some(time) = connection.schedule_reset(opened_at) {
                tokio::time::sleep_until(connection.clock.instant(time)).await;
            }
            stream.send_reset(h2::Reason::CANCEL);
        }
    });
    // Most bodies are sent by this first poll. Nothing need wake it, since a task polls the future again at once.
    let is_sent = upload.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
    (!is_sent).then(|| tokio::spawn(upload))
}

impl SendControl for ConnectionState {
    async fn wait_for_peer<F: Future + Send>(&self, wait: F) -> F::Output {
        let _waiting = WaitingUpload::on(self);
        wait.await
    }

    /// Trailers cannot be moved to a connection of their own, as a head can.
    fn check_trailers(&self, trailers: &HeaderMap) -> Result<(), CallError> {
        let size = HeadSize::of_fields(trailers);
        let is_safe = size.bytes <= self.max_head_bytes() && self.server.is_known_to_accept(size);
        if is_safe { Ok(()) } else { Err(too_large("trailer section", size)) }
    }
}

/// Keeps new requests off a connection for as long as it lives.
struct WaitingUpload<'a>(&'a ConnectionState);

impl<'a> WaitingUpload<'a> {
    fn on(connection: &'a ConnectionState) -> Self {
        connection.waiting_uploads.fetch_add(1, Relaxed);
        Self(connection)
    }
}

impl Drop for WaitingUpload<'_> {
    fn drop(&mut self) {
        self.0.waiting_uploads.fetch_sub(1, Relaxed);
    }
}

fn too_large(part: &str, size: HeadSize) -> CallError {
    let cause = format_args!("The request's {part} of {} bytes is more than the instance takes.", size.bytes);
    CallError::new(CallErrorKind::Request, Refusal::from(Reason::HeadTooLarge).because(cause))
}

/// Whether a response shows that the server had nothing against the size of the request's head.
fn is_acceptance(response: &Response<RecvStream>) -> bool {
    let is_http_objection = matches!(
        response.status(),
        StatusCode::BAD_REQUEST
            | StatusCode::PAYLOAD_TOO_LARGE
            | StatusCode::URI_TOO_LONG
            | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
    );
    !is_http_objection && grpc::status(response.headers()) != Some(grpc::RESOURCE_EXHAUSTED)
}

fn failure_of(error: h2::Error, permit: &StreamPermit, head_size: HeadSize) -> StreamFailure {
    let connection = &permit.connection;
    let is_remote = error.is_remote();
    if is_remote && error.is_reset() && error.reason() == Some(h2::Reason::REFUSED_STREAM) {
        connection.stream_was_refused();
        return StreamFailure::NotTaken { error, is_refusal: true };
    }

    // h2 gives a GOAWAY only to the streams above the last one that the server took up.
    let is_above_go_away = is_remote && error.is_go_away();
    let may_be_the_cause = permit.is_alone() && connection.has_failed();
    if is_above_go_away && !may_be_the_cause {
        return StreamFailure::NotTaken { error, is_refusal: !connection.has_closed_after_serving() };
    }

    if permit.is_alone() && (is_remote || error.is_io()) {
        let cause =
            format!("{error}, perhaps for the request's trailers or its head of {} bytes", head_size.bytes);
        return StreamFailure::Failed(CallError::new(CallErrorKind::NoAnswer, cause).excusing_the_instance());
    }
    StreamFailure::Failed(CallError::of_stream(error))
}

/// A stream whose response has not begun.
struct Unanswered {
    /// `None` once it has.
    parts: Option<(ResponseFuture, RunningStream)>,
    opened_at: Nanos,
}

impl Unanswered {
    async fn answer(&mut self) -> (Result<Response<RecvStream>, h2::Error>, RunningStream) {
        poll_fn(|cx| {
            let Some((response, _)) = &mut self.parts else { return Poll::Pending };
            let answer = ready!(Pin::new(response).poll(cx));
            self.parts.take().map_or(Poll::Pending, |(_, running)| Poll::Ready((answer, running)))
        })
        .await
    }
}

impl Drop for Unanswered {
    /// h2 resets the stream when its `ResponseFuture` is dropped. If that must wait, a task keeps the future.
    fn drop(&mut self) {
        let Some((response, running)) = self.parts.take() else { return };
        let connection = &running.permit.connection;
        let clock = connection.clock;
        if let Some(time) = connection.schedule_reset(self.opened_at)
            && let Ok(runtime) = Handle::try_current()
        {
            running.stop_upload();
            runtime.spawn(async move {
                within(time, clock, response).await;
                drop(running);
            });
        }
    }
}

/// What a stream holds until its response has ended. Dropping it before then stops the upload.
struct RunningStream {
    permit: StreamPermit,
    /// The task that sends the rest of the request's body.
    upload: Option<JoinHandle<()>>,
    is_finished: bool,
}

impl RunningStream {
    /// The response has come whole. Unless it has turned the request down, the server may still be reading that,
    /// and the stream counts until it has.
    fn finish(mut self, is_turned_down: bool) {
        self.is_finished = true;
        if is_turned_down {
            self.stop_upload();
        }
        if let Some(upload) = self.upload.take().filter(|upload| !upload.is_finished()) {
            tokio::spawn(async move {
                let _ = upload.await;
                drop(self);
            });
        }
    }

    fn stop_upload(&self) {
        if let Some(upload) = &self.upload {
            upload.abort();
        }
    }
}

impl Drop for RunningStream {
    fn drop(&mut self) {
        if !self.is_finished {
            self.stop_upload();
            self.permit.connection.record_reset();
        }
    }
}
