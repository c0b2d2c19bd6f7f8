//! The body that arrives on a stream.
//!
//! h2 keeps each unread frame by itself, at some 250 bytes of overhead, and flow control counts only their
//! data. So a task takes the frames as they come and joins the small ones. The window reopens only when the
//! body is read, which bounds an unread stream by its window whatever the size of its frames.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::{FlowControl, RecvStream};
use http::HeaderMap;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::protocol::body::{Body, Chunks, Polled};
use crate::protocol::error::CallError;

/// The body of `stream`, whose head has stated this `length`.
///
/// `on_end` is called once the stream has arrived whole. If it breaks off or the body is dropped first,
/// `on_end` is dropped instead.
pub(crate) fn receive_body(
    mut stream: RecvStream,
    length: Option<u64>,
    on_end: impl FnOnce() + Send + 'static,
) -> Body {
    if stream.is_end_stream() {
        on_end();
        return Body::empty();
    }

    // A short body has mostly come with its head, and needs no task.
    let mut inbox = Inbox::default();
    if let Poll::Ready(is_whole) = inbox.fill(&mut stream, &mut Context::from_waker(Waker::noop())) {
        if is_whole {
            on_end();
        }
        return Body::boxed(ReceivedBody { source: Source::Arrived(inbox), length_left: length });
    }

    let inbox = Arc::new(Mutex::new(inbox));
    let window = stream.flow_control().clone();
    let task = tokio::spawn(keep_filling(inbox.clone(), stream, on_end)).abort_handle();
    Body::boxed(ReceivedBody { source: Source::Arriving { inbox, window, task }, length_left: length })
}

async fn keep_filling(inbox: Arc<Mutex<Inbox>>, mut stream: RecvStream, on_end: impl FnOnce()) {
    let is_whole = poll_fn(|cx| inbox.lock().fill(&mut stream, cx)).await;
    if is_whole {
        on_end();
    }
}

/// What has arrived and has not been read.
#[derive(Default)]
struct Inbox {
    data: Chunks,
    /// The trailers or the error that follow the data.
    last: Option<Result<HeaderMap, h2::Error>>,
    has_ended: bool,
    reader: Option<Waker>,
}

impl Inbox {
    /// Takes all that h2 has. It is ready when the stream has ended, with whether it came whole.
    fn fill(&mut self, stream: &mut RecvStream, cx: &mut Context<'_>) -> Poll<bool> {
        if let Poll::Ready(end) = self.take_frames(stream, cx) {
            self.last = end.transpose();
            self.has_ended = true;
        }

        let has_something_to_read = self.has_ended || !self.data.is_empty();
        if has_something_to_read && let Some(reader) = self.reader.take() {
            reader.wake();
        }
        if self.has_ended { Poll::Ready(!matches!(self.last, Some(Err(_)))) } else { Poll::Pending }
    }

    fn take_frames(
        &mut self,
        stream: &mut RecvStream,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, h2::Error>> {
        while let Some(chunk) = ready!(stream.poll_data(cx)) {
            self.data.push(chunk?);
        }
        stream.poll_trailers(cx)
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(chunk) = self.data.pop() {
            return Poll::Ready(Some(Ok(Frame::data(chunk))));
        }
        if self.has_ended {
            return Poll::Ready(
                self.last.take().map(|last| last.map(Frame::trailers).map_err(CallError::of_stream)),
            );
        }
        self.reader = Some(cx.waker().clone());
        Poll::Pending
    }

    fn is_finished(&self) -> bool {
        self.has_ended && self.data.is_empty() && self.last.is_none()
    }
}

struct ReceivedBody {
    source: Source,
    length_left: Option<u64>,
}

enum Source {
    Arrived(Inbox),
    Arriving { inbox: Arc<Mutex<Inbox>>, window: FlowControl, task: AbortHandle },
}

impl http_body::Body for ReceivedBody {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let frame = ready!(match &mut this.source {
            Source::Arrived(inbox) => inbox.poll_frame(cx),
            Source::Arriving { inbox, .. } => inbox.lock().poll_frame(cx),
        });

        if let Some(Ok(frame)) = &frame
            && let Some(chunk) = frame.data_ref()
        {
            this.length_left = this.length_left.map(|left| left.saturating_sub(chunk.len() as u64));
            if let Source::Arriving { window, .. } = &mut this.source {
                // This fails only once the stream has ended, and has no window left to open.
                let _ = window.release_capacity(chunk.len());
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Arrived(inbox) => inbox.is_finished(),
            Source::Arriving { inbox, .. } => inbox.lock().is_finished(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        self.length_left.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for ReceivedBody {
    /// h2 resets an unfinished stream when the last handle to it is gone, and the task has one.
    fn drop(&mut self) {
        if let Source::Arriving { task, .. } = &self.source {
            task.abort();
        }
    }
}
