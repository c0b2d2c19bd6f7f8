//! Sending a request's body more than once, without holding up the first attempt.
//!
//! The body is not read in advance. What an attempt reads is recorded as it passes, and a later attempt gets
//! the recorded part first and then reads on from the source.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;

use super::{Body, Chunks, Polled};
use crate::protocol::error::{CallError, CallErrorKind};

/// A request's body, for one attempt after another.
pub(crate) enum Recording {
    /// All the bytes were at hand from the start.
    Whole(Bytes),
    Streamed(StreamRecording),
}

/// The call's handle on a body that is recorded as it streams. Dropping the handle stops the recording,
/// since no further attempt can be made.
pub(crate) struct StreamRecording(Arc<Mutex<Shared>>);

/// What a recording shares with the bodies of its attempts.
struct Shared {
    source: Body,
    /// The source's size before anything was read.
    size_hint: SizeHint,
    /// The data read so far. It is emptied once `bytes_read` passes `limit`.
    chunks: Chunks,
    trailers: Option<HeaderMap>,
    bytes_read: usize,
    /// The most bytes that are recorded.
    limit: usize,
    source_ended: bool,
    source_failed: bool,
    /// The number of the one attempt that may read. The bodies of earlier attempts yield an error.
    current_attempt: u32,
    /// Wakes the attempt that waits for the source, so that it notices when a later one takes over.
    waiting_attempt: Option<Waker>,
}

/// The body of one attempt.
struct Replay {
    shared: Arc<Mutex<Shared>>,
    attempt: u32,
    /// What earlier attempts have read, and this one has yet to send.
    recorded: Chunks,
    bytes_sent: usize,
    /// Whether the end of the body, with any trailers, has been sent.
    end_sent: bool,
}

impl Recording {
    /// Starts to record up to `limit` bytes of `body`. What is left in `body` is for the first attempt.
    #[inline]
    pub(crate) fn start(body: &mut Body, limit: usize) -> Self {
        if let Some(bytes) = body.whole() {
            return Self::Whole(bytes);
        }

        let recording = StreamRecording::new(std::mem::take(body), limit);
        *body = recording.play().unwrap_or_default();
        Self::Streamed(recording)
    }

    /// Whether the body can still be sent from its first byte.
    pub(crate) fn can_replay(&self) -> bool {
        match self {
            Self::Whole(_) => true,
            Self::Streamed(recording) => recording.0.lock().can_replay(),
        }
    }

    pub(crate) fn recorded_bytes(&self) -> usize {
        match self {
            Self::Whole(_) => 0,
            Self::Streamed(recording) => recording.0.lock().bytes_read,
        }
    }

    /// How much of the body this keeps in memory.
    pub(crate) fn kept_bytes(&self) -> usize {
        match self {
            Self::Whole(bytes) => bytes.len(),
            Self::Streamed(_) => self.recorded_bytes(),
        }
    }

    /// The body for the next attempt, from its first byte. A streamed body is taken from the previous attempt.
    pub(crate) fn play(&self) -> Option<Body> {
        match self {
            Self::Whole(bytes) => Some(bytes.clone().into()),
            Self::Streamed(recording) => recording.play(),
        }
    }

    /// A body for an attempt beside one that is running. There is none until all of a streamed body has been recorded.
    pub(crate) fn copy(&self) -> Option<Body> {
        match self {
            Self::Whole(bytes) => Some(bytes.clone().into()),
            Self::Streamed(recording) => recording.0.lock().copy(),
        }
    }
}

impl StreamRecording {
    fn new(source: Body, limit: usize) -> Self {
        let size_hint = source.size_hint();
        Self(Arc::new(Mutex::new(Shared {
            source,
            size_hint,
            chunks: Chunks::default(),
            trailers: None,
            bytes_read: 0,
            limit,
            source_ended: false,
            source_failed: false,
            current_attempt: 0,
            waiting_attempt: None,
        })))
    }

    fn play(&self) -> Option<Body> {
        let mut shared = self.0.lock();
        if !shared.can_replay() {
            return None;
        }

        shared.current_attempt += 1;
        if let Some(previous_attempt) = shared.waiting_attempt.take() {
            previous_attempt.wake();
        }
        Some(Body::boxed(Replay {
            shared: self.0.clone(),
            attempt: shared.current_attempt,
            recorded: shared.chunks.clone(),
            bytes_sent: 0,
            end_sent: false,
        }))
    }
}

impl Drop for StreamRecording {
    fn drop(&mut self) {
        self.0.lock().limit = 0;
    }
}

impl Shared {
    fn can_replay(&self) -> bool {
        self.bytes_read <= self.limit && !self.source_failed
    }

    fn copy(&self) -> Option<Body> {
        let is_complete = self.source_ended || self.source.is_end_stream();
        if !is_complete || !self.can_replay() {
            return None;
        }

        let mut chunks = self.chunks.clone();
        let data = Bytes::from(Vec::from_iter(std::iter::from_fn(|| chunks.pop())).concat());
        Some(match self.trailers.clone() {
            Some(trailers) => Body::with_trailers(data, trailers),
            None => data.into(),
        })
    }

    /// Reads and records the source's next chunk. Gives `None` at the end of the data, and keeps any trailers.
    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, CallError>> {
        if self.source_ended {
            return Poll::Ready(Ok(None));
        }

        match self.source.poll(cx) {
            Poll::Pending => {
                self.waiting_attempt = Some(cx.waker().clone());
                Poll::Pending
            }
            Poll::Ready(Some(Ok(frame))) => Poll::Ready(Ok(self.record(frame))),
            Poll::Ready(Some(Err(error))) => {
                self.source_failed = true;
                Poll::Ready(Err(error))
            }
            Poll::Ready(None) => {
                self.source_ended = true;
                Poll::Ready(Ok(None))
            }
        }
    }

    /// Records a frame, and returns its data. A frame that is not data ends the source.
    fn record(&mut self, frame: Frame<Bytes>) -> Option<Bytes> {
        let chunk = match frame.into_data() {
            Ok(chunk) => chunk,
            Err(frame) => {
                self.source_ended = true;
                self.trailers = frame.into_trailers().ok();
                return None;
            }
        };

        self.bytes_read += chunk.len();
        if self.bytes_read > self.limit {
            self.chunks = Chunks::default();
        } else {
            self.chunks.push(chunk.clone());
        }
        Some(chunk)
    }
}

impl http_body::Body for Replay {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let shared = &mut *this.shared.lock();
        if shared.current_attempt != this.attempt {
            let error = CallError::new(CallErrorKind::Request, "a later attempt has the body");
            return Poll::Ready(Some(Err(error)));
        }

        // First comes what earlier attempts have read.
        if let Some(chunk) = this.recorded.pop() {
            this.bytes_sent += chunk.len();
            return Poll::Ready(Some(Ok(Frame::data(chunk))));
        }

        // Then comes the rest of the source.
        if let Some(chunk) = ready!(shared.poll_source(cx))? {
            this.bytes_sent = shared.bytes_read;
            return Poll::Ready(Some(Ok(Frame::data(chunk))));
        }

        // Last come the trailers, once.
        if this.end_sent {
            return Poll::Ready(None);
        }
        this.end_sent = true;
        Poll::Ready(shared.trailers.clone().map(|trailers| Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        let shared = self.shared.lock();
        let has_sent_all_data =
            self.bytes_sent == shared.bytes_read && (shared.source_ended || shared.source.is_end_stream());
        let has_trailers_to_send = shared.trailers.is_some() && !self.end_sent;
        has_sent_all_data && !has_trailers_to_send
    }

    fn size_hint(&self) -> SizeHint {
        let whole = self.shared.lock().size_hint;
        let sent = self.bytes_sent as u64;

        let mut left = SizeHint::new();
        left.set_lower(whole.lower().saturating_sub(sent));
        if let Some(upper) = whole.upper() {
            left.set_upper(upper.saturating_sub(sent));
        }
        left
    }
}
