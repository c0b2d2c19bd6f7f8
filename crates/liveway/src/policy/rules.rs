//! Everything that is set for a service, a path or a method.

use std::time::Duration;

use super::fields::Fields;
use super::{Balancer, Breaker, ConcurrencyLimit, HealthCheck, Key, LoadLimit, RateLimit, Retry};

/// What applies to a [`Service`](super::Service), or to one of its paths or methods. The service applies the limits
/// itself, and its callers apply the rest.
///
/// A time of zero counts as not set, and so does an empty list: a path then inherits the setting.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Policy(pub(super) Fields);

impl Policy {
    /// A policy that sets nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Bounds a whole call: its waits, its attempts and its response body. A call that passes it before its
    /// response begins is answered with 504, or `DEADLINE_EXCEEDED`.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(self.0.with_time("clusterPolicy.retryPolicy.timeout", timeout))
    }

    /// Bounds each attempt up to the head of its response, which leaves time for a retry.
    pub fn attempt_timeout(self, timeout: Duration) -> Self {
        Self(self.0.with_time("clusterPolicy.retryPolicy.attemptTimeout", timeout))
    }

    /// Bounds a silence within a response body.
    pub fn body_idle_timeout(self, timeout: Duration) -> Self {
        Self(self.0.with_time("clusterPolicy.retryPolicy.bodyIdleTimeout", timeout))
    }

    /// Retries calls that fail.
    pub fn retry(self, retry: Retry) -> Self {
        Self(self.0.with("clusterPolicy.type", "failover").with_all("clusterPolicy.retryPolicy", retry.0))
    }

    /// Adds a circuit breaker.
    pub fn breaker(self, breaker: Breaker) -> Self {
        Self(self.0.with_item("circuitBreakPolicies", breaker.0))
    }

    /// Adds a rate limit. A request must pass all of them.
    pub fn rate_limit(self, limit: RateLimit) -> Self {
        Self(self.0.with_item("rateLimitPolicies", limit.into_fields()))
    }

    /// Adds a limit on the requests that run at once.
    pub fn concurrency_limit(self, limit: ConcurrencyLimit) -> Self {
        Self(self.0.with_item("concurrencyLimitPolicies", limit.0))
    }

    /// Adds a limit that refuses requests while the machine is busy.
    pub fn load_limit(self, limit: LoadLimit) -> Self {
        Self(self.0.with_item("loadLimitPolicies", limit.0))
    }

    /// Has callers check the health of the instances. It counts only in the policy of a whole service.
    pub fn health_check(self, check: HealthCheck) -> Self {
        Self(self.0.with("healthPolicy.check", check.0))
    }

    /// Sets how a call's instance is chosen.
    pub fn balancer(self, balancer: Balancer) -> Self {
        Self(self.0.with("loadBalancePolicy.policyType", balancer.keyword()))
    }

    /// Keeps the calls that have one value of `key` to one instance, for as long as that can be used.
    pub fn sticky(self, key: Key) -> Self {
        Self(
            self.0
                .with("loadBalancePolicy.stickyType", "PREFERRED")
                .with("loadBalancePolicy.stickyKey", key.0),
        )
    }
}
