//! Saying in the log why attempts fail.

use crate::clock::Nanos;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::state::throttle::Throttle;

/// The warnings about one governance's attempts, at a bounded rate.
#[derive(Default)]
pub(crate) struct FailureLog(Throttle);

impl FailureLog {
    /// Logs why this process cannot prove to `service` who it is.
    #[cold]
    pub(crate) fn no_credential(&self, service: &str, cause: &str, now: Nanos) {
        if let Some(repeats) = self.0.admit((service, cause), now) {
            tracing::warn!(service, cause, repeats, "a call has no credential");
        }
    }

    /// Logs that an instance has become unhealthy, with the `cause` of its last failed check.
    pub(crate) fn instance_is_unhealthy(&self, service: &str, instance: &str, cause: &str, now: Nanos) {
        if let Some(repeats) = self.0.admit((service, cause, "check"), now) {
            tracing::warn!(service, instance, cause, repeats, "an instance fails its health checks");
        }
    }

    /// Logs an attempt that got no whole answer from the `instance` of `service`, unless the request was at fault.
    #[cold]
    pub(crate) fn attempt_failed(
        &self,
        service: &str,
        instance: Option<&str>,
        error: &CallError,
        now: Nanos,
    ) {
        if error.kind() == CallErrorKind::Request || !tracing::enabled!(tracing::Level::WARN) {
            return;
        }

        let cause = error.with_causes();
        if let Some(repeats) = self.0.admit((service, &cause), now) {
            tracing::warn!(service, instance, cause, repeats, "an attempt failed");
        }
    }
}
