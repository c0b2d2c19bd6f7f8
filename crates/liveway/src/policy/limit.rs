//! The settings of rate limits and concurrency limits.

use std::time::Duration;

use super::Key;
use super::fields::Fields;

/// A limit on how many requests begin in a given time. A request over it gets 429, or `RESOURCE_EXHAUSTED`.
///
/// ```
/// # use liveway::policy::{Key, RateLimit};
/// let by_api_key = RateLimit::per_minute(600).burst(20).per(Key::header("x-api-key")).response_headers(true);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct RateLimit {
    requests: u32,
    window: Duration,
    algorithm: Algorithm,
    burst: u32,
    fields: Fields,
}

/// How a [`RateLimit`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// Permits come back evenly, and up to a [`burst`](RateLimit::burst) of them are saved. This is the default.
    TokenBucket,
    /// All permits come back at the start of each window.
    FixedWindow,
    /// Requests are spaced evenly.
    LeakyBucket,
    /// Requests are spaced evenly. After a pause they are spaced wider, and take this long to reach the full rate.
    Warmup(Duration),
    /// All processes count together, in the server that `Builder::redis` names. It needs the `redis` feature.
    Redis,
}

impl RateLimit {
    /// So many requests in each `window`.
    pub fn new(requests: u32, window: Duration) -> Self {
        Self {
            requests,
            window,
            algorithm: Algorithm::TokenBucket,
            burst: requests,
            fields: Fields::default(),
        }
    }

    /// So many requests a second.
    pub fn per_second(requests: u32) -> Self {
        Self::new(requests, Duration::from_secs(1))
    }

    /// So many requests a minute.
    pub fn per_minute(requests: u32) -> Self {
        Self::new(requests, Duration::from_secs(60))
    }

    /// Names it in metrics and in the `RateLimit` headers.
    pub fn name(self, name: &str) -> Self {
        Self { fields: self.fields.with("name", name), ..self }
    }

    /// Makes it share its count with the other limits that have this `id`, such as a clone of it on another path.
    pub fn id(self, id: &str) -> Self {
        Self { fields: self.fields.with("id", id), ..self }
    }

    /// Sets how it counts.
    pub fn algorithm(self, algorithm: Algorithm) -> Self {
        Self { algorithm, ..self }
    }

    /// Sets how many requests a token bucket admits at once. By default that is all of a window's. The other
    /// algorithms ignore it.
    pub fn burst(self, requests: u32) -> Self {
        Self { burst: requests.max(1), ..self }
    }

    /// Lets a request wait this long for its turn. By default it is refused at once.
    pub fn max_wait(self, wait: Duration) -> Self {
        Self { fields: self.fields.with_time("maxWaitMs", wait), ..self }
    }

    /// Counts each value of `key` by itself or, if this is called again, each combination of values. Requests that
    /// lack the value are counted together.
    pub fn per(self, key: Key) -> Self {
        Self { fields: self.fields.with_item("per", key.0), ..self }
    }

    /// Bounds how many values of [`per`](Self::per) are remembered. The default is 100,000.
    pub fn max_keys(self, count: u32) -> Self {
        Self { fields: self.fields.with("maxKeys", count), ..self }
    }

    /// Whether responses get the headers `RateLimit` and `RateLimit-Policy`. Off by default.
    pub fn response_headers(self, on: bool) -> Self {
        Self { fields: self.fields.with("responseHeaders", on), ..self }
    }

    pub(super) fn into_fields(self) -> Fields {
        let burst_time = self.burst_time();
        let window =
            Fields::default().with("threshold", self.requests).with_time("timeWindowInMs", self.window);
        let fields = self.fields.with_item("slidingWindows", window);

        match self.algorithm {
            Algorithm::TokenBucket => fields.with_time("parameters.maxBurstSeconds", burst_time),
            Algorithm::FixedWindow => fields.with("realizeType", "Resilience4j"),
            Algorithm::LeakyBucket => fields.with("realizeType", "LeakyBucket"),
            Algorithm::Warmup(period) => {
                fields.with("realizeType", "SmoothWarmup").with_time("parameters.warmupSeconds", period)
            }
            Algorithm::Redis => fields.with("realizeType", "Redis"),
        }
    }

    /// A document gives a burst as the time in which that many permits come back.
    fn burst_time(&self) -> Duration {
        let nanos = (self.window.as_nanos() * u128::from(self.burst)).div_ceil(self.requests.max(1).into());
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }
}

/// A limit on how many requests run at once. A request over it gets 429, or `RESOURCE_EXHAUSTED`.
///
/// ```
/// # use liveway::policy::{ConcurrencyLimit, Key};
/// let by_tenant = ConcurrencyLimit::new(8).per(Key::header("x-tenant"));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ConcurrencyLimit(pub(super) Fields);

impl ConcurrencyLimit {
    /// So many requests at once. A request runs until its response body ends.
    pub fn new(requests: u32) -> Self {
        Self(Fields::default().with("maxConcurrency", requests))
    }

    /// A limit that falls below its `ceiling` when requests begin to queue inside the service, and rises again when
    /// they stop.
    pub fn adaptive(ceiling: u32) -> Self {
        Self(Self::new(ceiling).0.with("realizeType", "Adaptive"))
    }

    /// Names it in metrics.
    pub fn name(self, name: &str) -> Self {
        Self(self.0.with("name", name))
    }

    /// As [`RateLimit::id`].
    pub fn id(self, id: &str) -> Self {
        Self(self.0.with("id", id))
    }

    /// Lets a request wait this long for a permit. By default it is refused at once.
    pub fn max_wait(self, wait: Duration) -> Self {
        Self(self.0.with_time("maxWaitMs", wait))
    }

    /// As [`RateLimit::per`].
    pub fn per(self, key: Key) -> Self {
        Self(self.0.with_item("per", key.0))
    }

    /// As [`RateLimit::max_keys`].
    pub fn max_keys(self, count: u32) -> Self {
        Self(self.0.with("maxKeys", count))
    }
}
