//! Answering the request on one HTTP/2 stream.

use std::future::poll_fn;
use std::mem::take;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::SystemTime;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::{DATE, TE};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body::Body as _;
use liveway_policy::request::{field, is_grpc, remove_where};
use tokio::sync::oneshot;
use tower::ServiceExt;

use crate::gateway::discard::discard_body;
use crate::gateway::listener::handler::{Handler, expects_continue};
use crate::protocol::body::{Body, Polled, pass_hints};
use crate::protocol::error::CallError;
use crate::protocol::http2::{
    SendControl, receive_body, remove_connection_fields, send_body, state_length, stated_length,
};
use crate::protocol::reply;

/// Runs the handler and sends its response. Both are dropped as soon as the client resets the stream.
pub(super) async fn serve(
    request: Request<RecvStream>,
    mut responder: SendResponse<Bytes>,
    handler: impl Handler,
) {
    let is_bodiless = reply::is_bodiless(&request);
    let length = stated_length(request.headers());
    let mut request = request.map(|stream| receive_body(stream, length, || ()));
    let mut body_wanted = Upload::wrap(&mut request);

    let mut response = pin!(handler.oneshot(request));
    let answered = poll_fn(|cx| {
        if let Poll::Ready(Ok(response)) = response.as_mut().poll(cx) {
            return Poll::Ready(Some(response));
        }
        if let Some(wanted) = &mut body_wanted
            && let Poll::Ready(signal) = Pin::new(wanted).poll(cx)
        {
            body_wanted = None;
            if signal.is_ok() {
                send_continue(&mut responder);
            }
        }
        responder.poll_reset(cx).map(|_| None)
    });
    if let Some(response) = answered.await {
        respond(responder, reply::to_method(response, is_bodiless)).await;
    }
}

fn send_continue(responder: &mut SendResponse<Bytes>) {
    let mut go_ahead = Response::new(());
    *go_ahead.status_mut() = StatusCode::CONTINUE;
    // This fails only if the stream has been reset, which its task finds next.
    let _ = responder.send_informational(go_ahead);
}

async fn respond(mut responder: SendResponse<Bytes>, response: Response<Body>) {
    let (mut head, body) = response.into_parts();
    remove_connection_fields(&mut head.headers);
    remove_where(&mut head.headers, |name| name == TE);
    if field(&head.headers, &DATE).is_none()
        && let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        let _ = head.headers.try_insert(DATE, date);
    }
    let has_body = !body.is_end_stream();
    if let Some(length) = body.size_hint().exact().filter(|_| has_body) {
        state_length(&mut head.headers, length);
    }

    match responder.send_response(Response::from_parts(head, ()), !has_body) {
        Ok(mut stream) if has_body => {
            if let Err(error) = send_body(&mut stream, body, &ToClient).await {
                stream.send_reset(reset_code(&error));
            }
        }
        Ok(_) => {}
        Err(_) => responder.send_reset(h2::Reason::INTERNAL_ERROR),
    }
}

/// An instance's own code is passed on, unless it would say that all is well or that nothing has run.
fn reset_code(error: &CallError) -> h2::Reason {
    let code =
        error.reset_code().filter(|code| ![h2::Reason::NO_ERROR, h2::Reason::REFUSED_STREAM].contains(code));
    code.unwrap_or(h2::Reason::INTERNAL_ERROR)
}

/// A response to a client is sent with none of the checks that a request to an instance gets.
struct ToClient;

impl SendControl for ToClient {}

/// A request's body, which behaves as it does on HTTP/1.1.
///
/// A client that waits for a 100 gets one when the body is first read, so a request that is refused is spared the
/// upload. If the body is dropped unread, the rest is discarded.
struct Upload {
    inner: Body,
    on_first_read: Option<oneshot::Sender<()>>,
}

impl Upload {
    /// If the client waits for a 100, returns what tells when to send it.
    ///
    /// A gRPC call is left alone. Its client expects a reset after the status, and may never end its stream.
    fn wrap(request: &mut Request<Body>) -> Option<oneshot::Receiver<()>> {
        if request.body().is_end_stream() || is_grpc(request.headers()) {
            return None;
        }
        let (on_first_read, first_read) = expects_continue(request.headers()).then(oneshot::channel).unzip();
        let inner = take(request.body_mut());
        *request.body_mut() = Body::boxed(Self { inner, on_first_read });
        first_read
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.inner.is_end_stream() {
            discard_body(take(&mut self.inner));
        }
    }
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(sender) = self.on_first_read.take() {
            let _ = sender.send(());
        }
        self.inner.poll(cx)
    }

    pass_hints!(inner);
}
