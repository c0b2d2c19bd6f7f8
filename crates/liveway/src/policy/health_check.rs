//! The settings of a health check.

use std::time::Duration;

use super::fields::Fields;

/// A request by which a caller asks each instance whether it is healthy. One that is not gets no calls.
///
/// ```
/// # use std::time::Duration;
/// # use liveway::policy::HealthCheck;
/// let check = HealthCheck::get("/healthz").interval(Duration::from_secs(2)).unhealthy_after(3);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct HealthCheck(pub(super) Fields);

impl HealthCheck {
    /// A `GET` of `path`, which passes with any 2xx.
    pub fn get(path: &str) -> Self {
        Self(Fields::default().with("path", path))
    }

    /// A call of gRPC's health protocol about `service`, or about the whole server if that is empty.
    pub fn grpc(service: &str) -> Self {
        Self(Fields::default().with("grpcService", service))
    }

    /// Sets the time between two checks of one instance. It is 5 seconds by default.
    pub fn interval(self, interval: Duration) -> Self {
        Self(self.0.with_time("interval", interval))
    }

    /// Sets how long a check may take. It is 1 second by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(self.0.with_time("timeout", timeout))
    }

    /// Sets how many failures in a row make an instance unhealthy. The default is 2.
    pub fn unhealthy_after(self, failures: u32) -> Self {
        Self(self.0.with("unhealthyAfter", failures))
    }

    /// Sets how many passes in a row make it healthy again. The default is 1.
    pub fn healthy_after(self, passes: u32) -> Self {
        Self(self.0.with("healthyAfter", passes))
    }
}
