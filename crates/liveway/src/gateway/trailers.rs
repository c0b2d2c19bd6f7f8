//! What a client may not say in its head, it may not say in its trailers.

use std::pin::Pin;
use std::task::Context;

use bytes::Bytes;
use liveway_policy::keys::is_carrier;
use liveway_policy::request::remove_where;
use pin_project_lite::pin_project;
use tower::BoxError;

use super::headers::is_forwarding;
use crate::protocol::body::{Foreign, Polled, pass_hints};
use crate::protocol::error::CallError;

pin_project! {
    pub(super) struct Screened<B> {
        #[pin]
        pub(super) inner: Foreign<B>,
    }
}

impl<B: http_body::Body<Error: Into<BoxError>>> http_body::Body for Screened<B> {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        self.project().inner.poll_frame(cx).map_ok(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                remove_where(trailers, |name| is_carrier(name) || is_forwarding(name));
            }
            frame
        })
    }

    pass_hints!(inner);
}
