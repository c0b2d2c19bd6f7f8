//! Polling a source on the blocking threads of the application's runtime.
//!
//! A task waits for the source to be woken, and hands each poll to `spawn_blocking`. So an idle source holds no
//! thread, and a paused clock does not jump ahead while the source works.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::{JoinError, spawn_blocking};
use tracing::{Dispatch, Span, dispatcher};

use crate::BoxFuture;
use crate::runtime::source_control::SourceSignals;

/// How long a runtime that shuts down keeps its timers for a poll that is under way.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(1);

/// Runs `work` on a blocking thread, in the caller's span and with the caller's subscriber.
pub(crate) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, JoinError> {
    let subscriber = dispatcher::get_default(Dispatch::clone);
    let span = Span::current();
    spawn_blocking(move || dispatcher::with_default(&subscriber, || span.in_scope(work))).await
}

/// Starts a task that has `work` polled until it is done, or the source is to end.
pub(super) fn spawn(work: BoxFuture<()>, mut signals: SourceSignals) {
    let owner = Owner(Arc::new(Work { future: Mutex::new(Some(work)) }));
    let wakeup = Arc::new(Wakeup::default());

    tokio::spawn(async move {
        loop {
            let work = owner.0.clone();
            let waker = Waker::from(wakeup.clone());
            // A source that has panicked is not polled again.
            let Ok(Poll::Pending) = run_blocking(move || work.poll(&waker)).await else { break };

            tokio::select! {
                biased;
                () = signals.ended() => break,
                () = wakeup.0.notified() => {}
            }
        }
        // Dropping the source is its work too.
        let _ = run_blocking(move || drop(owner)).await;
    });
}

/// A source's future, which is locked while it is polled.
struct Work {
    /// `None` once the owner has dropped it.
    future: Mutex<Option<BoxFuture<()>>>,
}

impl Work {
    fn poll(&self, waker: &Waker) -> Poll<()> {
        let mut future = self.future.lock();
        let Some(future) = future.as_mut() else { return Poll::Ready(()) };

        // `block_on` gives the poll a task's budget. Without one, a source whose channel is never empty would
        // never yield, and so could not be ended.
        Handle::current().block_on(async { future.as_mut().poll(&mut Context::from_waker(waker)) })
    }
}

/// Drops the future with the task.
///
/// Only a runtime that shuts down drops the task during a poll. It stops its timers next, and a poll that then
/// used one would panic. So the drop waits for the poll.
struct Owner(Arc<Work>);

impl Drop for Owner {
    fn drop(&mut self) {
        if let Some(mut future) = self.0.future.try_lock_for(SHUTDOWN_WAIT) {
            *future = None;
        }
    }
}

/// The source's waker. A wake during a poll is kept for the task's next wait.
#[derive(Default)]
struct Wakeup(Notify);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}
