//! Removing from a request's trailers the fields that a client may not set in its headers.

use std::pin::Pin;
use std::task::Context;

use bytes::Bytes;
use http_body::Frame;
use liveway_policy::keys::is_carrier;
use liveway_policy::request::remove_where;
use pin_project_lite::pin_project;
use tower::BoxError;

use super::headers::is_forwarding;
use crate::protocol::body::{Foreign, Polled, pass_hints};
use crate::protocol::error::CallError;

pin_project! {
    /// A client's request body, whose trailers lose the fields that carry routing keys and the forwarding
    /// fields. Its data passes unchanged.
    pub(super) struct ScreenedBody<B> {
        #[pin]
        pub(super) inner: Foreign<B>,
    }
}

impl<B: http_body::Body<Error: Into<BoxError>>> http_body::Body for ScreenedBody<B> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        self.project().inner.poll_frame(cx).map_ok(screen)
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
