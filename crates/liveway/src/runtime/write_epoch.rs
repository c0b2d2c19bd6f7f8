//! Knowing the writes that run under each policy, so that a shift of users can wait for them to end.

use std::sync::Arc;

use parking_lot::Mutex;
use slab::Slab;

use crate::context::Context;

/// The time for which one policy is in force, and the writes that were admitted under that policy.
#[derive(Default)]
pub(crate) struct WriteEpoch {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The context of each write, which says whom it is for. There is one for each request that is being served.
    running_writes: Slab<Context>,
    has_ended: bool,
}

/// Counts one write towards its epoch, until it is dropped.
pub(crate) struct RunningWrite {
    epoch: Arc<WriteEpoch>,
    position: usize,
}

impl WriteEpoch {
    /// Returns `None` if a later policy is in force. The write must then be judged again, by that policy.
    pub(crate) fn begin_write(self: &Arc<Self>, context: &Context) -> Option<RunningWrite> {
        let mut state = self.state.lock();
        if state.has_ended {
            return None;
        }
        let position = state.running_writes.insert(context.clone());
        Some(RunningWrite { epoch: self.clone(), position })
    }

    /// Admits no more writes. Call it only after the view of the next policy is published.
    pub(super) fn end(&self) {
        self.state.lock().has_ended = true;
    }

    /// Whether a write is running. Once an epoch has ended and has no writes, none will run under it again.
    pub(crate) fn has_writes(&self) -> bool {
        !self.state.lock().running_writes.is_empty()
    }

    /// Whether a write is running whose context passes the test.
    pub(super) fn has_write_that(&self, test: impl Fn(&Context) -> bool) -> bool {
        self.state.lock().running_writes.iter().any(|(_, context)| test(context))
    }
}

impl Drop for RunningWrite {
    fn drop(&mut self) {
        self.epoch.state.lock().running_writes.try_remove(self.position);
    }
}
