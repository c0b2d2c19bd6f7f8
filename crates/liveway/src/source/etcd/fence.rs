//! Refusing writes when etcd has not confirmed the policy for too long.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::Instant;

use crate::clock::{NEVER, nanos};
use crate::runtime::settings::Settings;

/// Sets the time from which this process's unit guard refuses writes.
pub(super) struct Fence {
    settings: Arc<Settings>,
    /// How long a confirmation holds. With `None`, no confirmation is needed.
    period: Option<Duration>,
}

impl Fence {
    /// A fence with a period starts raised, because nothing has been confirmed yet.
    pub(super) fn new(settings: Arc<Settings>, period: Option<Duration>) -> Self {
        let fence = Self { settings, period };
        if period.is_some() {
            fence.raise();
        }
        fence
    }

    /// Refuses writes from now on.
    pub(super) fn raise(&self) {
        self.settings.fenced_at.store(0, SeqCst);
    }

    /// Admits writes for one period from `confirmed_at`, a time at which no later policy had been published.
    /// A fence with no period is lowered even without such a time.
    pub(super) fn put_off(&self, confirmed_at: Option<Instant>) {
        let fenced_at = match (self.period, confirmed_at) {
            (None, _) => NEVER,
            (Some(period), Some(confirmed_at)) => self.settings.clock.at(confirmed_at) + nanos(period),
            (Some(_), None) => return,
        };
        self.settings.fenced_at.store(fenced_at, SeqCst);
    }
}
