//! A circuit breaker's settings.

use std::time::Duration;

use serde_json::Value as Json;

use super::fields::Fields;
use crate::protocol::grpc;

/// A circuit breaker. While it is open, a call is not sent, and is answered with 503 or `UNAVAILABLE`.
///
/// By default it is for the whole service. It opens for 60 seconds once the last 100 seconds have had ten attempts,
/// and half of them have failed or half have been slow.
///
/// ```
/// # use std::time::Duration;
/// # use liveway::policy::Breaker;
/// let breaker = Breaker::new().last_calls(20).failure_percent(25.0).open_for(Duration::from_secs(10));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Breaker(pub(super) Fields);

/// What a [`Breaker`] keeps one state for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BreakerLevel {
    /// All calls under its policy.
    Service,
    /// Each verb and path.
    Api,
    /// Each instance. Calls go to the others, and at most half of the instances are open at once.
    Instance,
}

impl Default for Breaker {
    fn default() -> Self {
        Self::new()
    }
}

impl Breaker {
    /// A breaker with the defaults.
    pub fn new() -> Self {
        let http_codes = [500, 502, 503, 504];
        let grpc_codes = [grpc::UNKNOWN, grpc::INTERNAL, grpc::UNAVAILABLE];
        Self(Fields::default()).level(BreakerLevel::Service).codes(http_codes.into_iter().chain(grpc_codes))
    }

    /// Names it in refusals and metrics.
    pub fn name(self, name: &str) -> Self {
        Self(self.0.with("name", name))
    }

    /// Sets what it keeps one state for.
    pub fn level(self, level: BreakerLevel) -> Self {
        let keyword = match level {
            BreakerLevel::Service => "SERVICE",
            BreakerLevel::Api => "API",
            BreakerLevel::Instance => "INSTANCE",
        };
        Self(self.0.with("level", keyword))
    }

    /// Replaces the HTTP statuses and gRPC codes that are failures. By default they are 500, 502, 503 and 504, and
    /// `UNKNOWN`, `INTERNAL` and `UNAVAILABLE`. A transport error or a timeout is always one.
    pub fn codes(self, codes: impl IntoIterator<Item = u16>) -> Self {
        Self(self.0.with("errorCodes", Json::from_iter(codes)))
    }

    /// Judges by the last so many attempts.
    pub fn last_calls(self, count: u32) -> Self {
        Self(self.0.with("slidingWindowType", "count").with("slidingWindowSize", count))
    }

    /// Judges by the attempts within this time, rounded up to whole seconds.
    pub fn window(self, length: Duration) -> Self {
        Self(self.0.with("slidingWindowType", "time").with_time("slidingWindowSize", length))
    }

    /// Sets how many attempts it must have seen before it can open: at most its [`last_calls`](Self::last_calls).
    pub fn min_calls(self, count: u32) -> Self {
        Self(self.0.with("minCallsThreshold", count))
    }

    /// Sets the percentage of failures that opens it. One above 100 counts as 100, and one not above 0 as the default.
    pub fn failure_percent(self, percent: f64) -> Self {
        Self(self.0.with("failureRateThreshold", percent))
    }

    /// Also opens it after so many failures in a row, however many successes came before them.
    pub fn consecutive_failures(self, count: u32) -> Self {
        Self(self.0.with("consecutiveFailures", count))
    }

    /// Opens it when `percent` of the responses take longer than `time` to begin. The default is 50% and 10 seconds.
    pub fn slow_calls(self, percent: f64, time: Duration) -> Self {
        Self(self.0.with("slowCallRateThreshold", percent).with_time("slowCallDurationThreshold", time))
    }

    /// Sets how long it stays open before it lets probes through.
    pub fn open_for(self, time: Duration) -> Self {
        Self(self.0.with_time("waitDurationInOpenState", time))
    }

    /// Sets how many probes it lets through to decide whether to close. The default is 10.
    pub fn probes(self, count: u32) -> Self {
        Self(self.0.with("allowedCallsInHalfOpenState", count))
    }
}
