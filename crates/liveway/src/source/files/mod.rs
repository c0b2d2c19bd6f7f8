//! A policy in files, which is loaded again when they change.

mod watched;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tower::BoxError;

use self::watched::{Stability, WatchedFiles};
use super::feed::Feed;
use super::interface::Source;
use super::running::run_blocking;
use super::storage::disk::folder_of;

/// How often the files are read without an event: some file systems send none.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How long a change must stand before it is loaded, so that a file is not read half written.
const SETTLE_TIME: Duration = Duration::from_millis(40);

/// The source for one policy file or folder.
pub(crate) struct Files(Arc<WatchedFiles>);

impl Files {
    pub(crate) fn new(path: &Path) -> Self {
        Self(Arc::new(WatchedFiles::new(path)))
    }
}

impl Source for Files {
    async fn load(&mut self, feed: &Feed) -> Result<(), BoxError> {
        self.0.load(feed)?;
        feed.register_writable(self.0.clone());
        Ok(())
    }

    async fn watch(self, _: Feed) {
        let changed = Arc::new(Notify::new());
        // Events come for as long as the watcher lives.
        let watcher = start_watcher(self.0.path(), changed.clone());
        if let Err(error) = &watcher {
            tracing::warn!(%error, "policy files are only polled");
        }

        loop {
            let files = self.0.clone();
            let stability = run_blocking(move || files.poll()).await.unwrap_or(Stability::Settled);
            if stability == Stability::Settled {
                let _ = timeout(POLL_INTERVAL, changed.notified()).await;
            }
            sleep(SETTLE_TIME).await;
        }
    }
}

/// Has the operating system signal `changed` whenever something under `path` may have changed.
fn start_watcher(path: &Path, changed: Arc<Notify>) -> notify::Result<RecommendedWatcher> {
    let mut watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
        let is_access = event.is_ok_and(|event| matches!(event.kind, EventKind::Access(_)));
        if !is_access {
            changed.notify_one();
        }
    })?;

    if path.is_dir() {
        watcher.watch(path, RecursiveMode::Recursive)?;
    } else {
        // A file is watched through its folder, because an editor or a ConfigMap replaces the file.
        watcher.watch(folder_of(path), RecursiveMode::NonRecursive)?;
    }
    Ok(watcher)
}
