//! The reasons for which a connection is stopped from outside: its timeouts, and the listener's shutdown.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::unconstrained;
use tokio::time::{Instant, Sleep, sleep};

use super::socket::SocketControl;
use crate::BoxFuture;

/// The idle timer fires this many times in one timeout. Counting ticks spares each read and write a reading of
/// the clock.
pub(super) const TICKS_PER_TIMEOUT: u32 = 4;
/// At shutdown, a client that has connected is given this long to send its first request.
const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// No byte has moved for the idle timeout, or a head has not come in time. The connection must close.
    TimedOut,
    /// The listener is shutting down. Running requests may finish.
    Draining,
}

/// Watches one connection. It must be polled by that connection's task and no other.
///
/// That task wakes for every request. So each timer and the channel are given its waker once, and are polled again
/// only when they have fired, where `select!` would poll them all each time.
pub(super) struct Supervisor<'c> {
    socket: &'c SocketControl,
    has_had_request: Arc<AtomicBool>,
    has_registered_waker: bool,
    /// hyper's own header timeout does not run until the protocol is known.
    first_request_timer: Pin<Box<Sleep>>,

    idle_timer: Pin<Box<Sleep>>,
    tick: Duration,
    quiet_ticks: u32,

    drain: Drain,
}

enum Drain {
    NotBegun { signal: watch::Receiver<()>, changed: BoxFuture<()> },
    AwaitingFirstRequest,
    Reported,
}

impl<'c> Supervisor<'c> {
    /// `signal` changes when the listener shuts down.
    pub(super) fn new(
        socket: &'c SocketControl,
        header_timeout: Duration,
        idle_timeout: Duration,
        signal: watch::Receiver<()>,
    ) -> Self {
        let tick = idle_timeout / TICKS_PER_TIMEOUT;
        let mut waiter = signal.clone();
        // Without `unconstrained`, a task that has used up its Tokio budget would not reach the channel.
        let changed = Box::pin(unconstrained(async move {
            let _ = waiter.changed().await;
        }));

        Self {
            socket,
            has_had_request: Arc::default(),
            has_registered_waker: false,
            first_request_timer: Box::pin(sleep(header_timeout)),
            idle_timer: Box::pin(sleep(tick)),
            tick,
            quiet_ticks: 0,
            drain: Drain::NotBegun { signal, changed },
        }
    }

    pub(super) fn socket(&self) -> &'c SocketControl {
        self.socket
    }

    /// The protocol sets this when a request arrives.
    pub(super) fn first_request_flag(&self) -> Arc<AtomicBool> {
        self.has_had_request.clone()
    }

    /// Drives `work` until it ends or there is a reason to stop. `Draining` is reported once, and only after
    /// the first request.
    pub(super) async fn run<F: Future>(&mut self, work: F) -> Result<F::Output, Stop> {
        let mut work = pin!(work);
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => self.poll_stop(cx).map(Err),
        })
        .await
    }

    /// Drives `work` until it ends or the connection times out.
    pub(super) async fn finish<F: Future>(&mut self, work: F) -> Option<F::Output> {
        let mut work = pin!(work);
        loop {
            match self.run(work.as_mut()).await {
                Ok(output) => return Some(output),
                Err(Stop::TimedOut) => return None,
                Err(Stop::Draining) => {}
            }
        }
    }

    fn poll_stop(&mut self, cx: &mut Context<'_>) -> Poll<Stop> {
        let is_first_poll = !std::mem::replace(&mut self.has_registered_waker, true);
        if (is_first_poll || self.idle_timer.is_elapsed()) && self.poll_idle(cx).is_ready() {
            return Poll::Ready(Stop::TimedOut);
        }

        if let Drain::NotBegun { signal, changed } = &mut self.drain
            && (is_first_poll || !matches!(signal.has_changed(), Ok(false)))
            && changed.as_mut().poll(cx).is_ready()
        {
            self.drain = Drain::AwaitingFirstRequest;
            let deadline = self.first_request_timer.deadline().min(Instant::now() + FIRST_REQUEST_GRACE);
            self.first_request_timer.as_mut().reset(deadline);
        }

        if !self.has_had_request.load(Relaxed) {
            return self.first_request_timer.as_mut().poll(cx).map(|()| Stop::TimedOut);
        }
        if matches!(self.drain, Drain::AwaitingFirstRequest) {
            self.drain = Drain::Reported;
            return Poll::Ready(Stop::Draining);
        }
        Poll::Pending
    }

    /// Ready once the socket has been quiet for the idle timeout, or for up to a tick longer.
    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while pin!(unconstrained(&mut self.idle_timer)).poll(cx).is_ready() {
            self.quiet_ticks = if self.socket.take_was_active() { 0 } else { self.quiet_ticks + 1 };
            if self.quiet_ticks >= TICKS_PER_TIMEOUT {
                return Poll::Ready(());
            }
            self.idle_timer.as_mut().reset(Instant::now() + self.tick);
        }
        Poll::Pending
    }
}
