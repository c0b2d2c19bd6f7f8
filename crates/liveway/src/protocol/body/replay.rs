//! Sending a request's body more than once, without holding up the first attempt.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;

use super::{Body, Polled};
use crate::protocol::error::{CallError, CallErrorKind};

/// A request's body, for one attempt after another.
pub(crate) enum Recording {
    Whole(Bytes),
    Streamed(Owner),
}

/// Dropping it stops the recording, as no further attempt can be made.
pub(crate) struct Owner(Arc<Mutex<Tape>>);

struct Tape {
    source: Body,
    size: SizeHint,
    /// The data read so far; emptied once `read` passes `limit`.
    chunks: Vec<Bytes>,
    trailers: Option<HeaderMap>,
    read: usize,
    limit: usize,
    ended: bool,
    failed: bool,
    /// The one attempt that may read. Earlier ones get an error.
    attempt: u32,
    waiting: Option<Waker>,
}

struct Replay {
    tape: Arc<Mutex<Tape>>,
    attempt: u32,
    /// How many chunks and bytes it has sent.
    position: usize,
    sent: usize,
    sent_trailers: bool,
}

impl Recording {
    /// Keeps up to `limit` bytes of what is read from `body`, which is left for the first attempt.
    #[inline]
    pub(crate) fn of(body: &mut Body, limit: usize) -> Self {
        if let Some(bytes) = body.whole() {
            return Self::Whole(bytes);
        }
        let recording = Self::streamed(std::mem::take(body), limit);
        *body = recording.play().unwrap_or_default();
        recording
    }

    fn streamed(source: Body, limit: usize) -> Self {
        let (size, chunks) = (source.size_hint(), Vec::new());
        let limit = if size.lower() > limit as u64 { 0 } else { limit };
        let tape = Tape {
            source,
            size,
            chunks,
            trailers: None,
            read: 0,
            limit,
            ended: false,
            failed: false,
            attempt: 0,
            waiting: None,
        };
        Self::Streamed(Owner(Arc::new(Mutex::new(tape))))
    }

    pub(crate) fn can_replay(&self) -> bool {
        match self {
            Self::Whole(_) => true,
            Self::Streamed(Owner(tape)) => tape.lock().is_intact(),
        }
    }

    /// The body for the next attempt, from its first byte.
    pub(crate) fn play(&self) -> Option<Body> {
        let shared = match self {
            Self::Whole(bytes) => return Some(bytes.clone().into()),
            Self::Streamed(Owner(tape)) => tape,
        };
        let mut tape = Some(shared.lock()).filter(|tape| tape.is_intact())?;
        tape.attempt += 1;
        tape.waiting.take().into_iter().for_each(Waker::wake);
        Some(Body::boxed(Replay {
            tape: shared.clone(),
            attempt: tape.attempt,
            position: 0,
            sent: 0,
            sent_trailers: false,
        }))
    }
}

impl Tape {
    fn is_intact(&self) -> bool {
        self.read <= self.limit && !self.failed
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.lock().limit = 0;
    }
}

impl http_body::Body for Replay {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let tape = &mut *this.tape.lock();
        if tape.attempt != this.attempt {
            return Poll::Ready(Some(Err(CallError::new(
                CallErrorKind::Request,
                "a later attempt has the body",
            ))));
        } else if let Some(chunk) = tape.chunks.get(this.position) {
            (this.position, this.sent) = (this.position + 1, this.sent + chunk.len());
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        if !tape.ended {
            let polled = tape.source.poll(cx);
            if polled.is_pending() {
                tape.waiting = Some(cx.waker().clone());
            }
            match ready!(polled).map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(chunk))) => {
                    tape.read += chunk.len();
                    if tape.read > tape.limit {
                        tape.chunks = Vec::new();
                    } else if !chunk.is_empty() {
                        tape.chunks.push(chunk.clone());
                    }
                    (this.position, this.sent) = (tape.chunks.len(), tape.read);
                    return Poll::Ready(Some(Ok(Frame::data(chunk))));
                }
                Some(Err(error)) => {
                    tape.failed = true;
                    return Poll::Ready(Some(Err(error)));
                }
                Some(Ok(Err(frame))) => (tape.ended, tape.trailers) = (true, frame.into_trailers().ok()),
                None => tape.ended = true,
            }
        }
        let unsent = !std::mem::replace(&mut this.sent_trailers, true);
        Poll::Ready(tape.trailers.clone().filter(|_| unsent).map(|trailers| Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        let tape = self.tape.lock();
        self.sent == tape.read
            && (tape.ended || tape.source.is_end_stream())
            && (self.sent_trailers || tape.trailers.is_none())
    }

    fn size_hint(&self) -> SizeHint {
        let (whole, mut left) = (self.tape.lock().size, SizeHint::new());
        left.set_lower(whole.lower().saturating_sub(self.sent as u64));
        whole.upper().into_iter().for_each(|upper| left.set_upper(upper.saturating_sub(self.sent as u64)));
        left
    }
}
