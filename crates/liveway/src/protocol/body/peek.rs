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

/// A body whose first frames have been read ahead. As a body itself, it yields those frames and then the rest.
#[derive(Default)]
pub(crate) struct Peeked {
    frames: VecDeque<Frame<Bytes>>,
    /// How many bytes of data are in `frames`.
    buffered: usize,
    /// The error that reading ahead ended with. It is yielded after `frames`.
    error: Option<CallError>,
    /// What has not been read. It is empty once the body has ended or failed.
    rest: Body,
}

impl Peeked {
    /// Reads nothing yet.
    pub(crate) fn new(body: Body) -> Self {
        Self { rest: body, ..Self::default() }
    }

    /// A body that consists of these frames.
    pub(super) fn of(frames: impl IntoIterator<Item = Frame<Bytes>>) -> Self {
        let mut peeked = Self::default();
        for frame in frames {
            peeked.push(frame);
        }
        peeked
    }

    /// Reads until the body ends or more than `limit` bytes are buffered. Nothing is lost if the future
    /// is dropped.
    pub(crate) async fn fill(&mut self, limit: usize) {
        while self.buffered <= limit && !self.rest.is_end_stream() {
            match poll_fn(|cx| self.rest.poll(cx)).await {
                Some(Ok(frame)) if frame.is_data() => self.push(frame),
                Some(Ok(trailers)) => {
                    self.push(trailers);
                    self.rest = Body::empty();
                }
                Some(Err(error)) => {
                    self.error = Some(error);
                    self.rest = Body::empty();
                }
                None => self.rest = Body::empty(),
            }
        }
    }

    /// Whether the body has been read to its end without an error.
    pub(crate) fn is_whole(&self) -> bool {
        self.rest.is_end_stream() && self.error.is_none()
    }

    /// Takes the error that reading ahead ended with, so that the body will not yield it.
    pub(crate) fn take_error(&mut self) -> Option<CallError> {
        self.error.take()
    }

    /// A copy of the data that has been read ahead.
    pub(crate) fn data(&self) -> Vec<u8> {
        let mut data = Vec::with_capacity(self.buffered);
        for chunk in self.frames.iter().filter_map(Frame::data_ref) {
            data.extend_from_slice(chunk);
        }
        data
    }

    /// The trailers, if reading ahead has reached them.
    pub(crate) fn trailers(&self) -> Option<&HeaderMap> {
        self.frames.back()?.trailers_ref()
    }

    /// The whole body, from its first byte.
    pub(crate) fn into_body(self) -> Body {
        let holds_nothing = self.frames.is_empty() && self.error.is_none();
        if holds_nothing { self.rest } else { Body::boxed(self) }
    }

    /// Buffers a frame, unless it is data of no bytes.
    fn push(&mut self, frame: Frame<Bytes>) {
        if let Some(data) = frame.data_ref() {
            if data.is_empty() {
                return;
            }
            self.buffered += data.len();
        }
        self.frames.push_back(frame);
    }
}

impl http_body::Body for Peeked {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(frame) = self.frames.pop_front() {
            self.buffered -= frame.data_ref().map_or(0, Bytes::len);
            return Poll::Ready(Some(Ok(frame)));
        }
        if let Some(error) = self.error.take() {
            return Poll::Ready(Some(Err(error)));
        }
        self.rest.poll(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.is_whole()
    }

    fn size_hint(&self) -> SizeHint {
        // An exact size would let HTTP/1.1 end the message before the trailers or the error.
        let more_than_data_follows = self.trailers().is_some() || self.error.is_some();
        let rest = if more_than_data_follows { SizeHint::new() } else { self.rest.size_hint() };
        SizeHint::with_exact(self.buffered as u64) + rest
    }
}
