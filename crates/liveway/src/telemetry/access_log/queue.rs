//! The lines that wait to be written, and the thread that writes them.
//!
//! The queue is one buffer, which the thread swaps for an empty one. So a request holds the lock only to append
//! its line, and the thread never holds it while it writes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::output::{Destination, Output};
use crate::runtime::settings::Settings;

/// The most bytes that wait. As many more may be on their way to the destination.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// The thread sleeps for this long after a write, so that it gets lines in batches and is seldom woken.
const PAUSE: Duration = Duration::from_millis(10);
/// With no line to write, the thread still looks this often whether the file has been rotated.
const ROTATION_CHECK: Duration = Duration::from_secs(1);

/// The requests' end of the queue. When it is dropped, the thread writes what is left and ends.
pub(crate) struct LogWriter {
    queue: Arc<Queue>,
    settings: Arc<Settings>,
}

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    /// Wakes the thread.
    has_work: Condvar,
    /// Wakes those who wait for a flush.
    has_written: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    /// How many lines have ever been queued, and how many of them the thread is done with.
    queued: u64,
    done: u64,
    is_closed: bool,
}

impl LogWriter {
    /// Starts the thread.
    pub(crate) fn start(destination: Destination, settings: &Arc<Settings>) -> io::Result<Self> {
        let queue = Arc::<Queue>::default();
        let output = Output::new(destination, settings.clone());
        let shared_queue = queue.clone();
        std::thread::Builder::new()
            .name("liveway-access-log".into())
            .spawn(move || shared_queue.drain_into(output))?;

        settings.counters.access_log.set_in_use();
        Ok(Self { queue, settings: settings.clone() })
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Queues a line, or drops and counts it if the queue is full.
    pub(super) fn push(&self, line: &[u8]) {
        let mut state = self.queue.state.lock();
        if state.lines.len() + line.len() > MAX_QUEUED_BYTES {
            self.settings.counters.access_log.count_dropped(1);
            return;
        }
        state.lines.extend_from_slice(line);
        state.queued += 1;
        self.queue.has_work.notify_one();
    }

    /// Waits until the thread is done with the lines that are queued now. False if `timeout` passes first.
    pub(crate) fn flush(&self, timeout: Duration) -> bool {
        let mut state = self.queue.state.lock();
        let queued = state.queued;
        self.queue.has_written.wait_while_for(&mut state, |state| state.done < queued, timeout);
        state.done >= queued
    }
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        self.queue.state.lock().is_closed = true;
        self.queue.has_work.notify_one();
    }
}

impl Queue {
    /// The thread's loop.
    fn drain_into(&self, mut output: Output) {
        let mut batch = Vec::new();
        loop {
            let mut state = self.state.lock();
            if state.lines.is_empty() && !state.is_closed {
                self.has_work.wait_for(&mut state, ROTATION_CHECK);
            }
            std::mem::swap(&mut batch, &mut state.lines);
            let State { queued, is_closed, .. } = *state;
            drop(state);

            output.write(&batch);
            batch.clear();

            self.state.lock().done = queued;
            self.has_written.notify_all();
            if is_closed {
                return;
            }
            std::thread::sleep(PAUSE);
        }
    }
}
