//! Removing from a request's trailers the fields that a client may not set in its headers.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::TRAILER;
use http::{Request, Version};
use http_body::Frame;
use liveway_policy::keys::is_carrier;
use liveway_policy::request::{field, remove_where};
use pin_project_lite::pin_project;
use tower::BoxError;

use super::headers::is_forwarding;
use crate::protocol::body::{Body, Foreign, Polled, pass_hints};
use crate::protocol::error::CallError;

pin_project! {
    /// A client's request body, whose trailers lose the fields that carry routing keys and the forwarding
    /// fields. Its data passes unchanged.
    struct ScreenedBody<B> {
        #[pin]
        inner: Foreign<B>,
        // Trailers that an HTTP/1.1 client has not announced go to no instance, whichever protocol that speaks.
        drops_trailers: bool,
    }
}

/// The request with its body screened.
#[inline]
pub(super) fn screened<B>(request: Request<B>) -> Request<Body>
where
    B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    let drops_trailers = request.version() != Version::HTTP_2 && field(request.headers(), &TRAILER).is_none();
    request.map(|inner| Body::new(ScreenedBody { inner: Foreign { inner }, drops_trailers }))
}

impl<B: http_body::Body<Error: Into<BoxError>>> http_body::Body for ScreenedBody<B> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.project();
        match ready!(this.inner.poll_frame(cx)) {
            Some(Ok(frame)) if frame.is_trailers() && *this.drops_trailers => Poll::Ready(None),
            other => Poll::Ready(other).map_ok(screen),
        }
    }

    pass_hints!(inner);
}

/// Removes the forbidden fields if the frame holds trailers.
#[inline]
fn screen(mut frame: Frame<Bytes>) -> Frame<Bytes> {
    if let Some(trailers) = frame.trailers_mut() {
        remove_where(trailers, |name| is_carrier(name) || is_forwarding(name));
    }
    frame
}
