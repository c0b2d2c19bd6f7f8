//! A connection's byte stream, with what each protocol needs beyond reading and writing.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The longest message that [`write_together`] copies into one buffer.
const MAX_COPIED_BYTES: usize = 1_024;

/// A TCP stream, with or without TLS.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// Sees what a socket reads, and lives as long as the socket.
pub(crate) trait ReadObserver: Unpin {
    fn on_read(&mut self, bytes: &[u8]);
}

/// The stream that hyper or h2 reads and writes.
pub(crate) struct Socket<T> {
    stream: Box<dyn Stream>,
    observer: T,
}

impl<T> Socket<T> {
    pub(crate) fn new(stream: Box<dyn Stream>, observer: T) -> Self {
        Self { stream, observer }
    }
}

/// Whether a write that failed with `error` is reported as a success.
///
/// A peer may answer early, or say which streams it has taken, and then close the connection. The failed write
/// must not hide that. The reader goes on, and finds what the peer sent and then the end of the stream.
fn is_peer_gone(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
}

impl<T: ReadObserver> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filled_before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.observer.on_read(&buffer.filled()[filled_before..]);
        Poll::Ready(Ok(()))
    }
}

impl<T: ReadObserver> AsyncWrite for Socket<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        match Pin::new(&mut self.stream).poll_write(cx, bytes) {
            Poll::Ready(Err(error)) if is_peer_gone(&error) => Poll::Ready(Ok(bytes.len())),
            polled => polled,
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match write_together(Pin::new(&mut self.stream), cx, slices) {
            Poll::Ready(Err(error)) if is_peer_gone(&error) => Poll::Ready(Ok(total_len(slices))),
            polled => polled,
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.stream).poll_flush(cx) {
            Poll::Ready(Err(error)) if is_peer_gone(&error) => Poll::Ready(Ok(())),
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
