//! Sending a body on a stream, no faster than the peer takes it.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::SendStream;
use http::HeaderMap;
use http_body::Body as _;

use super::remove_connection_fields;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;

/// This much is handed to h2 before the peer's window is looked at, so a short body never waits.
const BURST_BYTES: usize = 64 << 10;
/// What h2 needs to queue a frame, besides its data.
const FRAME_OVERHEAD_BYTES: usize = 256;

/// The part that a stream's connection has in sending a body.
pub(crate) trait SendControl {
    /// Runs `wait`, which ends when the peer has taken what has been sent so far.
    fn wait_for_peer<F: Future + Send>(&self, wait: F) -> impl Future<Output = F::Output> + Send {
        wait
    }

    /// Says why these trailers must not be sent, if they must not.
    fn check_trailers(&self, _trailers: &HeaderMap) -> Result<(), CallError> {
        Ok(())
    }
}

/// Sends `body` until it ends or the stream does. The error is the body's, and the caller must then reset
/// the stream.
pub(crate) async fn send_body(
    stream: &mut SendStream<Bytes>,
    mut body: Body,
    control: &impl SendControl,
) -> Result<(), CallError> {
    let mut burst = 0;
    loop {
        // h2 refuses a frame only if its stream has ended, which the next turn of the loop finds.
        let mut chunk = match poll_fn(|cx| poll_next(stream, &mut body, cx)).await? {
            Next::Data(chunk) => chunk,
            Next::Trailers(mut trailers) => {
                remove_connection_fields(&mut trailers);
                control.check_trailers(&trailers)?;
                let _ = stream.send_trailers(trailers);
                return Ok(());
            }
            Next::BodyEnded => {
                let _ = stream.send_data(Bytes::new(), true);
                return Ok(());
            }
            Next::StreamEnded => return Ok(()),
        };

        // An empty chunk is not sent, since servers close a connection that brings many.
        if chunk.is_empty() {
            tokio::task::yield_now().await;
        }
        while !chunk.is_empty() {
            if burst >= BURST_BYTES {
                stream.reserve_capacity(1);
                if !control.wait_for_peer(poll_fn(|cx| poll_room(stream, cx))).await {
                    return Ok(());
                }
                burst = 0;
            }

            let piece = chunk.split_to(chunk.len().min(BURST_BYTES));
            burst += piece.len() + FRAME_OVERHEAD_BYTES;
            let is_last = chunk.is_empty() && body.is_end_stream();
            let _ = stream.send_data(piece, is_last);
            if is_last {
                return Ok(());
            }
        }
    }
}

enum Next {
    Data(Bytes),
    Trailers(HeaderMap),
    BodyEnded,
    /// The stream has been reset, or its connection has closed.
    StreamEnded,
}

fn poll_next(
    stream: &mut SendStream<Bytes>,
    body: &mut Body,
    cx: &mut Context<'_>,
) -> Poll<Result<Next, CallError>> {
    if stream.poll_reset(cx).is_ready() {
        return Poll::Ready(Ok(Next::StreamEnded));
    }
    let Some(frame) = ready!(body.poll(cx)) else { return Poll::Ready(Ok(Next::BodyEnded)) };
    Poll::Ready(Ok(match frame?.into_data() {
        Ok(chunk) => Next::Data(chunk),
        Err(frame) => Next::Trailers(frame.into_trailers().unwrap_or_default()),
    }))
}

/// Ready with true when the peer has room for more, and with false when the stream has ended.
fn poll_room(stream: &mut SendStream<Bytes>, cx: &mut Context<'_>) -> Poll<bool> {
    while stream.capacity() == 0 {
        if !matches!(ready!(stream.poll_capacity(cx)), Some(Ok(_))) {
            return Poll::Ready(false);
        }
    }
    Poll::Ready(true)
}
