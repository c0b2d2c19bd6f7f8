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

/// The timer fires this many times in one timeout. Counting ticks spares each read and write a reading of
/// the clock.
const TICKS_PER_TIMEOUT: u32 = 4;

/// A socket that fails once it has been quiet for its timeout, or for up to a quarter longer.
pub(super) struct IdleTimeoutSocket {
    socket: TcpStream,
    tick: Duration,
    timer: Pin<Box<Sleep>>,
    /// The waker that `timer` was last polled with.
    timer_waker: Waker,
    /// The ticks since a read or a write was last ready.
    quiet_ticks: u32,
    /// The connection's place under the listener's cap. It is kept with the socket, so that a connection
    /// still counts after its upgrade to a WebSocket.
    _place: OwnedSemaphorePermit,
}

impl IdleTimeoutSocket {
    pub(super) fn new(socket: TcpStream, timeout: Duration, place: OwnedSemaphorePermit) -> Self {
        let tick = timeout / TICKS_PER_TIMEOUT;
        Self {
            socket,
            tick,
            timer: Box::pin(tokio::time::sleep(tick)),
            timer_waker: Waker::noop().clone(),
            quiet_ticks: 0,
            _place: place,
        }
    }

    /// Polls one read or write, and fails it if it is pending when the timeout has passed.
    fn poll_with_timeout<T>(
        &mut self,
        cx: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let polled = operation(Pin::new(&mut self.socket), cx);
        if polled.is_ready() {
            self.quiet_ticks = 0;
            return polled;
        }

        let timer_will_wake_this_task = !self.timer.is_elapsed() && self.timer_waker.will_wake(cx.waker());
        if timer_will_wake_this_task {
            return Poll::Pending;
        }
        self.poll_timeout(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    /// Counts the ticks that have passed, and is ready once they add up to the timeout.
    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.timer_waker.clone_from(cx.waker());

        // Without `unconstrained`, a task that has used up its Tokio budget would not reach the timer.
        while pin!(unconstrained(&mut self.timer)).poll(cx).is_ready() {
            if self.quiet_ticks >= TICKS_PER_TIMEOUT {
                return Poll::Ready(());
            }
            self.quiet_ticks += 1;
            self.timer.as_mut().reset(Instant::now() + self.tick);
        }
        Poll::Pending
    }
}

impl AsyncRead for IdleTimeoutSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_with_timeout(cx, |socket, cx| socket.poll_read(cx, buffer))
    }
}

impl AsyncWrite for IdleTimeoutSocket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_with_timeout(cx, |socket, cx| socket.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_with_timeout(cx, |socket, cx| write_together(socket, cx, slices))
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
