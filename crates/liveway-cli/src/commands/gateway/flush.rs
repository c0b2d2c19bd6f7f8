//! Writing and exporting what is left when the gateway has stopped serving.

use std::io;
use std::time::{Duration, Instant};

use liveway::Governance;
use liveway::access_log::AccessLogLayer;
use tokio::runtime;
use tokio::sync::oneshot;

use super::otlp::Export;
use super::signals::StopSignals;

/// How long the gateway waits for its log's reader and its collector.
const FLUSH_TIME: Duration = Duration::from_secs(5);
/// The same after a second signal.
const FORCED_FLUSH_TIME: Duration = Duration::from_millis(250);

/// What is left of a gateway that has stopped serving.
pub(super) struct Stopped {
    /// The last export of the metrics reads them from it.
    pub(super) governance: Governance,
    pub(super) access_log: Option<AccessLogLayer>,
    /// Whether a second signal has cut the drain short.
    pub(super) is_forced: bool,
}

/// Returns when all has been flushed, its time is up, or a signal asks for the exit.
pub(super) fn flush(stopped: Stopped, export: Export) -> io::Result<()> {
    let (flushing, flushed) = oneshot::channel::<()>();
    std::thread::Builder::new().spawn(move || {
        flush_log_and_export(stopped, export);
        drop(flushing);
    })?;

    runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut signals = StopSignals::catch()?;
        tokio::select! {
            _ = flushed => {}
            () = signals.forced_exit() => {}
        }
        Ok(())
    })
}

fn flush_log_and_export(stopped: Stopped, export: Export) {
    let flush_time = if stopped.is_forced { FORCED_FLUSH_TIME } else { FLUSH_TIME };
    let deadline = Instant::now() + flush_time;

    let exporting = export.flush();
    if stopped.access_log.is_some_and(|log| !log.flush(flush_time)) {
        tracing::warn!("the last lines of the access log could not be written");
    }
    exporting.wait_until(deadline);
    drop(stopped.governance);
}
