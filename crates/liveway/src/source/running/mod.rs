//! Running each source away from the threads that serve requests, and from the other sources.
//!
//! There are two ways. DNS and etcd start tasks for their connections, so each has a runtime of its own
//! (`own_runtime.rs`). Any other source may count on the application's runtime, as for a test's paused clock.
//! It stays on that runtime, and is polled on its blocking threads (`blocking_pool.rs`).

mod blocking_pool;
mod own_runtime;

use std::any::TypeId;

use tokio::sync::oneshot;
use tracing::Instrument;
use tracing::instrument::WithSubscriber;

pub(crate) use self::blocking_pool::run_blocking;
use super::feed::Feed;
use super::interface::Source;
use crate::BoxFuture;
use crate::error::Error;
use crate::runtime::source_control::SourceSignals;

/// A source of any type that has not loaded yet.
pub(crate) struct Opening {
    /// Given the source's feed, this loads the source and returns its watch.
    open: Box<dyn FnOnce(Feed) -> BoxFuture<Result<Watch, Error>> + Send>,
    has_own_runtime: bool,
}

/// The future of [`Source::watch`].
type Watch = BoxFuture<()>;

impl Opening {
    /// Erases the type of a source. `dyn Source` cannot do that, because the trait's methods are async.
    pub(crate) fn new<S: Source>(mut source: S) -> Self {
        let open = |feed| -> BoxFuture<_> {
            Box::pin(async move {
                source.load(&feed).await.map_err(Error::of_source)?;
                let watch: Watch = Box::pin(source.watch(feed));
                Ok(watch)
            })
        };
        Self { open: Box::new(open), has_own_runtime: needs_own_runtime::<S>() }
    }

    /// Starts the source, and returns once it has loaded. From then on it follows `signals`.
    pub(crate) async fn load(self, feed: Feed, signals: SourceSignals) -> Result<(), Error> {
        let (loaded, outcome) = oneshot::channel();
        let loading = (self.open)(feed).in_current_span().with_current_subscriber();
        let work = Box::pin(load_then_watch(loading, loaded, signals.clone()));

        if self.has_own_runtime {
            own_runtime::spawn(work, signals).await?;
        } else {
            blocking_pool::spawn(work, signals);
        }
        outcome.await.map_err(|_| Error::of_source("a source panicked while it loaded"))?
    }
}

fn needs_own_runtime<S: Source>() -> bool {
    let with_connections: &[TypeId] = &[
        #[cfg(feature = "dns")]
        TypeId::of::<super::Dns>(),
        #[cfg(feature = "etcd")]
        TypeId::of::<super::Etcd>(),
    ];
    with_connections.contains(&TypeId::of::<S>())
}

/// The whole life of a source. It is one future, because a watch goes on with the connections of its load.
async fn load_then_watch(
    loading: impl Future<Output = Result<Watch, Error>>,
    loaded: oneshot::Sender<Result<(), Error>>,
    mut signals: SourceSignals,
) {
    // Sending fails only if the build has been cancelled, and then the signals end the source.
    match loading.await {
        Ok(watch) => {
            let _ = loaded.send(Ok(()));
            if signals.may_watch().await {
                watch.await;
            }
        }
        Err(error) => drop(loaded.send(Err(error))),
    }
}
