//! Telling a governance's sources when to begin watching, and when to end.

use tokio::sync::watch;

/// The governance's side. Dropping it ends the sources.
#[derive(Default)]
pub(crate) struct SourceControl {
    may_watch: watch::Sender<bool>,
}

/// One source's side.
#[derive(Clone)]
pub(crate) struct SourceSignals {
    may_watch: watch::Receiver<bool>,
}

impl SourceControl {
    pub(crate) fn signals(&self) -> SourceSignals {
        SourceSignals { may_watch: self.may_watch.subscribe() }
    }

    pub(crate) fn start_watching(&self) {
        self.may_watch.send_replace(true);
    }
}

impl SourceSignals {
    /// Waits until the source may watch. Returns false if it is to end instead.
    pub(crate) async fn may_watch(&mut self) -> bool {
        self.may_watch.wait_for(|&may_watch| may_watch).await.is_ok()
    }

    /// Waits until the source is to end.
    pub(crate) async fn ended(&mut self) {
        while self.may_watch.changed().await.is_ok() {}
    }
}
