//! A connection's bytes, as the two protocols need them watched.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(super) struct Socket {
    pub(super) stream: Box<dyn Stream>,
    /// For HTTP/2 only. It is set whenever something comes.
    pub(super) heard: Option<Arc<AtomicBool>>,
}

impl Socket {
    /// An HTTP/1.1 server may answer an upload early and close. The failed write must not hide that
    /// answer, so it passes as `done`, and reading finds the answer and then the end.
    fn write<T>(
        &mut self,
        done: impl FnOnce() -> T,
        write: impl FnOnce(Pin<&mut dyn Stream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match write(Pin::new(&mut *self.stream)) {
            Poll::Ready(Err(error))
                if self.heard.is_none()
                    && matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) =>
            {
                Poll::Ready(Ok(done()))
            }
            polled => polled,
        }
    }
}

/// Linux takes a short message through `send` in less time than through `writev`, copying included.
#[inline]
pub(crate) fn write_together<S: AsyncWrite + ?Sized>(
    stream: Pin<&mut S>,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    const SHORT: usize = 1_024;
    match slices {
        [only] => stream.poll_write(cx, only),
        _ if slices.iter().map(|slice| slice.len()).sum::<usize>() > SHORT => {
            stream.poll_write_vectored(cx, slices)
        }
        _ => {
            let mut whole = SmallVec::<[u8; SHORT]>::new();
            slices.iter().for_each(|slice| whole.extend_from_slice(slice));
            stream.poll_write(cx, &whole)
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(cx, buffer);
        self.heard.iter().filter(|_| polled.is_ready()).for_each(|heard| heard.store(true, Relaxed));
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.write(|| bytes.len(), |stream| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(
            || slices.iter().map(|slice| slice.len()).sum(),
            |stream| write_together(stream, cx, slices),
        )
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write(|| (), |stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
