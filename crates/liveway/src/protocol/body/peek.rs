//! Reading the start of a body and handing the whole of it on.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};

use super::{Body, Polled};
use crate::protocol::error::CallError;

/// The frames that were read ahead, and the rest of their body.
#[derive(Default)]
pub(crate) struct Peeked {
    frames: VecDeque<Frame<Bytes>>,
    /// Of the data among `frames`.
    length: usize,
    error: Option<CallError>,
    /// Empty once the body has ended or failed.
    rest: Body,
}

impl Peeked {
    pub(crate) fn new(body: Body) -> Self {
        Self { rest: body, ..Self::default() }
    }

    pub(super) fn of(frames: impl IntoIterator<Item = Frame<Bytes>>) -> Self {
        let mut peeked = Self::default();
        frames.into_iter().for_each(|frame| peeked.push(frame));
        peeked
    }

    fn push(&mut self, frame: Frame<Bytes>) {
        self.length += frame.data_ref().map_or(0, Bytes::len);
        if frame.data_ref().is_none_or(|data| !data.is_empty()) {
            self.frames.push_back(frame);
        }
    }

    /// Reads until the body ends or more than `limit` bytes are here. Nothing is lost if the future
    /// is dropped.
    pub(crate) async fn fill(&mut self, limit: usize) {
        while self.length <= limit && !self.rest.is_end_stream() {
            match poll_fn(|cx| self.rest.poll(cx)).await {
                Some(Ok(frame)) if frame.is_data() => self.push(frame),
                last => {
                    self.rest = Body::empty();
                    match last {
                        Some(Ok(trailers)) => self.push(trailers),
                        other => self.error = other.and_then(Result::err),
                    }
                }
            }
        }
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.rest.is_end_stream() && self.error.is_none()
    }

    pub(crate) fn take_error(&mut self) -> Option<CallError> {
        self.error.take()
    }

    /// The data so far.
    pub(crate) fn data(&self) -> Vec<u8> {
        self.frames.iter().filter_map(Frame::data_ref).map(|data| &data[..]).collect::<Vec<_>>().concat()
    }

    pub(crate) fn trailers(&self) -> Option<&HeaderMap> {
        self.frames.back()?.trailers_ref()
    }

    pub(crate) fn into_body(self) -> Body {
        if self.frames.is_empty() && self.error.is_none() { self.rest } else { Body::boxed(self) }
    }
}

impl http_body::Body for Peeked {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(frame) = self.frames.pop_front() {
            self.length -= frame.data_ref().map_or(0, Bytes::len);
            return Poll::Ready(Some(Ok(frame)));
        }
        self.error.take().map_or_else(|| self.rest.poll(cx), |error| Poll::Ready(Some(Err(error))))
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.is_whole()
    }

    fn size_hint(&self) -> SizeHint {
        // An exact size would let HTTP/1.1 end the message before the trailers or the error.
        let is_open = self.trailers().is_some() || self.error.is_some();
        SizeHint::with_exact(self.length as u64)
            + if is_open { SizeHint::new() } else { self.rest.size_hint() }
    }
}
