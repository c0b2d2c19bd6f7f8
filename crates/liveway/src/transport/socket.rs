//! A connection's byte stream, with what each protocol needs beyond reading and writing.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The longest message that [`write_together`] copies into one buffer.
const MAX_COPIED_BYTES: usize = 1_024;

/// A TCP stream, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// The protocol that a connection is opened for.
pub(super) enum Protocol {
    Http1,
    Http2 {
        /// The socket sets this whenever something arrives.
        has_received: Arc<AtomicBool>,
    },
}

impl Protocol {
    pub(super) fn is_http1(&self) -> bool {
        matches!(self, Self::Http1)
    }
}

/// The stream that hyper reads and writes.
///
/// For HTTP/2, it notes when something arrives. For HTTP/1.1, it lets a write to a closed peer succeed.
pub(super) struct Socket {
    stream: Box<dyn Stream>,
    protocol: Protocol,
}

impl Socket {
    pub(super) fn new(stream: Box<dyn Stream>, protocol: Protocol) -> Self {
        Self { stream, protocol }
    }

    /// Whether a write that failed with `error` is reported as a success.
    ///
    /// An HTTP/1.1 server may answer an upload early and close the connection. The failed write must not
    /// hide that answer. hyper goes on to read, and finds the answer and then the end of the stream.
    fn ignores_write_error(&self, error: &io::Error) -> bool {
        self.protocol.is_http1() && matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if let Protocol::Http2 { has_received } = &self.protocol
            && polled.is_ready()
        {
            has_received.store(true, Relaxed);
        }
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        match Pin::new(&mut self.stream).poll_write(cx, bytes) {
            Poll::Ready(Err(error)) if self.ignores_write_error(&error) => Poll::Ready(Ok(bytes.len())),
            polled => polled,
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match write_together(Pin::new(&mut self.stream), cx, slices) {
            Poll::Ready(Err(error)) if self.ignores_write_error(&error) => Poll::Ready(Ok(total_len(slices))),
            polled => polled,
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.stream).poll_flush(cx) {
            Poll::Ready(Err(error)) if self.ignores_write_error(&error) => Poll::Ready(Ok(())),
            polled => polled,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Writes `slices` in one call, and joins them first if they are short.
///
/// Linux takes a short message through `send` in less time than through `writev`, even with the copying.
#[inline]
pub(crate) fn write_together<S: AsyncWrite + ?Sized>(
    stream: Pin<&mut S>,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    if let [only] = slices {
        return stream.poll_write(cx, only);
    }
    if total_len(slices) > MAX_COPIED_BYTES {
        return stream.poll_write_vectored(cx, slices);
    }

    let mut joined = SmallVec::<[u8; MAX_COPIED_BYTES]>::new();
    for slice in slices {
        joined.extend_from_slice(slice);
    }
    stream.poll_write(cx, &joined)
}

#[inline]
fn total_len(slices: &[IoSlice<'_>]) -> usize {
    slices.iter().map(|slice| slice.len()).sum()
}
