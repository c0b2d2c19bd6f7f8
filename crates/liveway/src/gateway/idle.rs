//! Ending a connection on which nothing moves.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::unconstrained;
use tokio::time::{Instant, Sleep};

use crate::transport::socket::write_together;

/// The timer fires this many times in a timeout, so that moving bytes need not read the clock.
const TICKS: u32 = 4;

/// A socket that fails once it has been quiet for its timeout, or up to a quarter longer.
pub(super) struct Idle {
    socket: TcpStream,
    tick: Duration,
    timer: Pin<Box<Sleep>>,
    /// Whom the timer will wake.
    waker: Waker,
    quiet_ticks: u32,
    /// Its place among the listener's connections, which a WebSocket keeps too.
    _place: OwnedSemaphorePermit,
}

impl Idle {
    pub(super) fn new(socket: TcpStream, timeout: Duration, place: OwnedSemaphorePermit) -> Self {
        let tick = timeout / TICKS;
        Self {
            socket,
            tick,
            timer: Box::pin(tokio::time::sleep(tick)),
            waker: Waker::noop().clone(),
            quiet_ticks: 0,
            _place: place,
        }
    }

    fn watch<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let polled = poll(Pin::new(&mut self.socket), cx);
        if polled.is_ready() {
            self.quiet_ticks = 0;
            return polled;
        } else if !self.timer.is_elapsed() && self.waker.will_wake(cx.waker()) {
            return Poll::Pending;
        }
        self.waker.clone_from(cx.waker());
        // A task that is out of its budget must leave its waker with the timer too.
        while pin!(unconstrained(&mut self.timer)).poll(cx).is_ready() {
            if self.quiet_ticks >= TICKS {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.quiet_ticks += 1;
            self.timer.as_mut().reset(Instant::now() + self.tick);
        }
        Poll::Pending
    }
}

impl AsyncRead for Idle {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.watch(cx, |socket, cx| socket.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Idle {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.watch(cx, |socket, cx| socket.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.watch(cx, |socket, cx| write_together(socket, cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
