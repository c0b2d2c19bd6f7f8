//! The peers, set up for the same work.

use std::fmt::Debug;
use std::time::Duration;

use http::HeaderMap;
use opentelemetry::Context;
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry_sdk::propagation::BaggagePropagator;
use tower::{Service, ServiceBuilder};
use tower_resilience::bulkhead::BulkheadLayer;
use tower_resilience::circuitbreaker::CircuitBreakerLayer;
use tower_resilience::ratelimiter::RateLimiterLayer;
use tower_resilience::retry::RetryLayer;
use tower_resilience::timelimiter::TimeLimiterLayer;

use crate::stacks::{Answer, Question};

/// A service of the kind that is measured.
pub(crate) trait Measured:
    Service<Question, Response = Answer, Error: Debug + Send + 'static, Future: Send + 'static>
    + Clone
    + Send
    + 'static
{
}

impl<S> Measured for S where
    S: Service<Question, Response = Answer, Error: Debug + Send + 'static, Future: Send + 'static>
        + Clone
        + Send
        + 'static
{
}

pub(crate) fn limits(inner: impl Measured) -> impl Measured {
    let bulkhead = BulkheadLayer::builder().max_concurrent_calls(1_000).reject_when_full().build().unwrap();
    ServiceBuilder::new()
        .layer(bulkhead)
        .layer(RateLimiterLayer::per_second(1_000_000_000).build().unwrap())
        .service(inner)
}

pub(crate) fn resilience(inner: impl Measured) -> impl Measured {
    let retry = RetryLayer::builder()
        .max_attempts(3)
        .retry_on_response(|answer: &Answer| answer.status() == 503)
        .build();
    let breaker = CircuitBreakerLayer::builder().sliding_window_size(100).build().unwrap();
    ServiceBuilder::new()
        .layer(TimeLimiterLayer::builder().timeout_duration(Duration::from_secs(1)).build())
        .layer(retry)
        .layer(breaker)
        .service(inner)
}

struct Headers<H>(H);

impl Extractor for Headers<&HeaderMap> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(|name| name.as_str()).collect()
    }
}

impl Injector for Headers<&mut HeaderMap> {
    fn set(&mut self, key: &str, value: String) {
        self.0.insert(http::HeaderName::from_bytes(key.as_bytes()).unwrap(), value.try_into().unwrap());
    }
}

pub(crate) fn pass_baggage(from: &HeaderMap, to: &mut HeaderMap) {
    let propagator = BaggagePropagator::new();
    propagator
        .inject_context(&propagator.extract_with_context(&Context::new(), &Headers(from)), &mut Headers(to));
}
