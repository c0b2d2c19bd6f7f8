//! Work that is done once for all the requests that need it.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

/// A task whose output any number of requests can wait for. It runs to its end even if they all give up.
#[derive(Clone)]
pub(super) struct SharedTask<T> {
    pub(super) begun_at: Instant,
    output: watch::Receiver<Option<T>>,
}

impl<T: Clone + Send + Sync + 'static> SharedTask<T> {
    pub(super) fn spawn(work: impl Future<Output = T> + Send + 'static) -> Self {
        let (sender, output) = watch::channel(None);
        tokio::spawn(async move { sender.send_replace(Some(work.await)) });
        Self { begun_at: Instant::now(), output }
    }

    pub(super) fn age(&self) -> Duration {
        self.begun_at.elapsed()
    }

    pub(super) fn is_running(&self) -> bool {
        let has_sender = self.output.has_changed().is_ok();
        has_sender && self.output.borrow().is_none()
    }

    /// The output, if there is one yet.
    pub(super) fn output(&self) -> Option<T> {
        self.output.borrow().clone()
    }

    /// Waits for the output. There is none if the task's runtime has shut down.
    pub(super) async fn wait(mut self) -> Option<T> {
        self.output.wait_for(Option::is_some).await.ok()?.clone()
    }
}
