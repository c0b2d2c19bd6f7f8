//! Reading the counters out, for Prometheus, OpenTelemetry and the status page.

mod breakers;
mod metrics;
#[cfg(feature = "opentelemetry")]
mod otel;
mod prometheus;

pub(crate) use self::breakers::{BreakerCensus, breaker_censuses};
#[cfg(feature = "opentelemetry")]
pub(crate) use self::otel::observe;
pub(crate) use self::prometheus::prometheus;
