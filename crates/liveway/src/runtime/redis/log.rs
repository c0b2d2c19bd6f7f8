//! Saying in the log why Redis fails.

use std::fmt::Display;

use super::address::NodeAddress;
use crate::clock::Clock;
use crate::state::throttle::Throttle;

/// With these words Redis begins to repeat a command that it does not know. That may be `AUTH`, with a password.
const START_OF_ECHO: &str = ", with args beginning with";

/// The warnings about one Redis, at a bounded rate.
pub(super) struct Log {
    throttle: Throttle,
    clock: Clock,
}

impl Log {
    pub(super) fn new() -> Self {
        Self { throttle: Throttle::default(), clock: Clock::new() }
    }

    /// Logs what went wrong at a node, and its cause.
    #[cold]
    pub(super) fn warn(&self, message: &'static str, node: &NodeAddress, cause: impl Display) {
        let cause = cause.to_string();
        let error = cause.split(START_OF_ECHO).next().unwrap_or_default();
        if let Some(repeats) = self.throttle.admit((message, node, error), self.clock.now()) {
            tracing::warn!(%node, error, repeats, "{message}");
        }
    }
}
