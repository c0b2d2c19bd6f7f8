//! Telling a span or a log how a response's body ends.

use std::mem::take;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Response, StatusCode};
use http_body::Body as _;

use super::{Body, Polled, pass_hints};
use crate::protocol::error::CallError;

/// How a body has ended.
#[derive(Clone, Copy)]
pub(crate) enum BodyEnd<'a> {
    Whole {
        trailers: Option<&'a HeaderMap>,
    },
    Failed(&'a CallError),
    /// Its reader has dropped it before its end.
    Abandoned,
}

/// Follows one response's body.
pub(crate) trait BodyObserver: Send + Unpin + 'static {
    /// Runs each poll of the body.
    fn around_poll<T>(&self, poll: impl FnOnce() -> T) -> T {
        poll()
    }

    /// Called for each data frame, with its length.
    fn data(&mut self, _bytes: u64) {}

    /// Called exactly once.
    fn end(self, end: BodyEnd<'_>);
}

/// Has `observer` follow the body of `response`. If there is no body to send, as when the request `is_head`,
/// the observer is told of the end at once.
pub(crate) fn observe(response: &mut Response<Body>, is_head: bool, observer: impl BodyObserver) {
    let has_bodiless_status = matches!(response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    if is_head || has_bodiless_status || response.body().is_end_stream() {
        return observer.end(BodyEnd::Whole { trailers: None });
    }

    let length = response.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let inner = take(response.body_mut());
    let bytes_left = length.or(inner.size_hint().exact());
    *response.body_mut() = Body::boxed(ObservedBody { inner, observer: Some(observer), bytes_left });
}

struct ObservedBody<O: BodyObserver> {
    inner: Body,
    /// `None` once it has been told of the end.
    observer: Option<O>,
    /// Known if the body's length is. hyper drops such a body after its last byte, without asking for its end.
    bytes_left: Option<u64>,
}

impl<O: BodyObserver> ObservedBody<O> {
    fn end(&mut self, end: BodyEnd<'_>) {
        if let Some(observer) = self.observer.take() {
            observer.end(end);
        }
    }
}

impl<O: BodyObserver> http_body::Body for ObservedBody<O> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let Some(observer) = &mut this.observer else { return this.inner.poll(cx) };
        let polled = ready!(observer.around_poll(|| this.inner.poll(cx)));

        match &polled {
            Some(Ok(frame)) => {
                if let Some(data) = frame.data_ref() {
                    let bytes = data.len() as u64;
                    observer.data(bytes);
                    this.bytes_left = this.bytes_left.map(|left| left.saturating_sub(bytes));
                }
                if frame.is_trailers() || this.inner.is_end_stream() {
                    this.end(BodyEnd::Whole { trailers: frame.trailers_ref() });
                }
            }
            Some(Err(error)) => this.end(BodyEnd::Failed(error)),
            None => this.end(BodyEnd::Whole { trailers: None }),
        }
        Poll::Ready(polled)
    }

    pass_hints!(inner);
}

impl<O: BodyObserver> Drop for ObservedBody<O> {
    fn drop(&mut self) {
        // The spans inside this body are to end before the one around it.
        self.inner = Body::empty();
        let is_whole = self.bytes_left == Some(0);
        self.end(if is_whole { BodyEnd::Whole { trailers: None } } else { BodyEnd::Abandoned });
    }
}
