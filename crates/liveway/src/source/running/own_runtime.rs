//! A thread with a small runtime, for one source and the tasks that it starts.

use std::thread;

use tokio::runtime::Builder;
use tokio::sync::oneshot;
use tracing::dispatcher;
use tracing::instrument::WithSubscriber;
use tracing::subscriber::NoSubscriber;

use crate::BoxFuture;
use crate::error::Error;
use crate::runtime::source_control::SourceSignals;

const THREAD_NAME: &str = "liveway-source";

/// Starts a thread that runs `work`. The thread ends with the work, or when the source is to end.
pub(super) async fn spawn(work: BoxFuture<()>, mut signals: SourceSignals) -> Result<(), Error> {
    let work = with_callers_subscriber(work);
    let (failed, failure) = oneshot::channel();

    // The runtime is built on its thread, because dropping one in a task would panic.
    let run = move || match Builder::new_current_thread().enable_all().thread_name(THREAD_NAME).build() {
        Ok(runtime) => {
            drop(failed);
            runtime.block_on(async {
                tokio::select! {
                    () = work => {}
                    () = signals.ended() => {}
                }
            });
        }
        Err(error) => drop(failed.send(error)),
    };

    let cannot_start = |error| Error::of_source(format!("a source's thread cannot be started: {error}"));
    thread::Builder::new().name(THREAD_NAME.to_owned()).spawn(run).map_err(cannot_start)?;
    failure.await.map_or(Ok(()), |error| Err(cannot_start(error)))
}

/// Has `work` log to this thread's subscriber. If there is none, it logs to a global one that is set later.
fn with_callers_subscriber(work: BoxFuture<()>) -> BoxFuture<()> {
    let has_subscriber = dispatcher::get_default(|current| !current.is::<NoSubscriber>());
    if has_subscriber { Box::pin(work.with_current_subscriber()) } else { work }
}
