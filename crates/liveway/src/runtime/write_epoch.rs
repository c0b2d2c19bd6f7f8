//! Counting the writes that run under each policy, so that a shift of users can wait for them to end.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// The time for which one policy is in force, and the writes that were admitted under that policy.
#[derive(Default)]
pub(crate) struct WriteEpoch {
    running_writes: AtomicUsize,
    ended: AtomicBool,
}

/// Counts one write towards its epoch, until it is dropped.
pub(crate) struct RunningWrite(Arc<WriteEpoch>);

impl WriteEpoch {
    /// Returns `None` if a later policy is in force. The write must then be judged again, by that policy.
    pub(crate) fn begin_write(self: &Arc<Self>) -> Option<RunningWrite> {
        // The write is counted before the check, so whoever ends the epoch sees every write that passed it.
        self.running_writes.fetch_add(1, SeqCst);
        let write = RunningWrite(self.clone());

        if self.ended.load(SeqCst) { None } else { Some(write) }
    }

    /// Admits no more writes. Call it only after the view of the next policy is published.
    pub(super) fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    /// Whether a write is running. Once an epoch has ended and has no writes, none will run under it again.
    pub(crate) fn has_writes(&self) -> bool {
        self.running_writes.load(SeqCst) > 0
    }
}

impl Drop for RunningWrite {
    fn drop(&mut self) {
        self.0.running_writes.fetch_sub(1, SeqCst);
    }
}
