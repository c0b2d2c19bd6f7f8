//! A concurrency limit that follows the service's latency.
//!
//! A service that is given more than it can do at once gets no more done. Its requests only wait for longer. So the
//! limit is kept where requests take half as long again as they do when they need not wait.

mod controller;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::controller::Controller;
pub(crate) use self::window::Sample;
use super::permits::{Permits, Usage};
use crate::clock::Nanos;

/// The permits of an adaptive limit, and what decides their number.
pub(crate) struct AdaptiveLimit {
    pub(crate) permits: Arc<Permits>,
    controller: Mutex<Controller>,
}

impl AdaptiveLimit {
    /// A limit that starts at its `ceiling`.
    pub(super) fn new(ceiling: u32, now: Nanos) -> Arc<Self> {
        Arc::new(Self {
            permits: Permits::new(ceiling),
            controller: Mutex::new(Controller::new(ceiling, now)),
        })
    }

    pub(super) fn set_ceiling(&self, ceiling: u32) {
        self.update(|controller| controller.set_ceiling(ceiling));
    }

    pub(crate) fn usage(&self) -> Usage {
        self.permits.usage()
    }

    /// Notes that a request has found no permit. Returns how long it should wait for one, whatever the policy says.
    pub(crate) fn note_full(&self, now: Nanos) -> Duration {
        Duration::from_nanos(self.update(|controller| controller.note_full(now)))
    }

    /// Learns from a request that has ended.
    pub(crate) fn record(&self, sample: Sample, now: Nanos) {
        self.update(|controller| controller.record(sample, self.usage().in_use, now));
    }

    /// Changes the controller, and gives the permits the number that it then asks for.
    fn update<T>(&self, change: impl FnOnce(&mut Controller) -> T) -> T {
        let controller = &mut *self.controller.lock();
        let result = change(controller);
        if controller.limit() != self.permits.limit() {
            self.permits.resize(controller.limit());
        }
        result
    }
}
