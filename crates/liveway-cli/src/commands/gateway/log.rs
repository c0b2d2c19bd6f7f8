//! The gateway's own log, on standard error.
//!
//! Whatever stalls the reader of the access log often stalls that of standard error too, as both go to one pipe or
//! one log driver. So a thread writes the lines, and a request that logs a warning cannot hang there.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::otlp::is_export_failure;

/// Without `RUST_LOG`, the log has the warnings and a line for each policy or certificate that is loaded
/// and each signal. It has no spans, because logging every call's would cost more than the call.
const DEFAULT_FILTER: &str = "warn,liveway::runtime=info,liveway::transport=info,liveway::commands=info";
/// More lines than these are dropped while standard error is stalled.
const MAX_WAITING_LINES: usize = 1_024;
/// Standard error counts as stalled once a line has taken this long.
const MAX_WRITE_TIME: Duration = Duration::from_millis(100);

pub(super) fn start() -> io::Result<()> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(DEFAULT_FILTER));
    let writer = Arc::new(Stderr::start()?);
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(writer).finish();
    log.with(filter_fn(|event| !is_export_failure(event))).init();
    Ok(())
}

/// Waits for each line to be written, so that none is lost at the exit, unless standard error is stalled.
struct Stderr {
    lines: SyncSender<Line>,
    is_stalled: Arc<AtomicBool>,
}

struct Line {
    text: Vec<u8>,
    /// Nothing is sent on it. It is dropped when the line has been written, which wakes the thread that logged.
    _on_written: SyncSender<()>,
}

impl Stderr {
    fn start() -> io::Result<Self> {
        let (lines, waiting) = sync_channel(MAX_WAITING_LINES);
        let is_stalled = Arc::<AtomicBool>::default();
        let shared_flag = is_stalled.clone();
        std::thread::Builder::new()
            .name("liveway-log".into())
            .spawn(move || write_lines(&waiting, &shared_flag))?;
        Ok(Self { lines, is_stalled })
    }
}

fn write_lines(waiting: &Receiver<Line>, is_stalled: &AtomicBool) {
    while let Ok(first) = waiting.recv() {
        for line in std::iter::once(first).chain(waiting.try_iter()) {
            let _ = io::stderr().write_all(&line.text);
        }
        is_stalled.store(false, Relaxed);
    }
}

impl Write for &Stderr {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let (on_written, written) = sync_channel(0);
        let is_queued = self.lines.try_send(Line { text: text.to_vec(), _on_written: on_written }).is_ok();

        let is_worth_waiting = is_queued && !self.is_stalled.load(Relaxed);
        if is_worth_waiting && written.recv_timeout(MAX_WRITE_TIME) == Err(RecvTimeoutError::Timeout) {
            self.is_stalled.store(true, Relaxed);
        }
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
