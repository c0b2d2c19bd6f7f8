//! Reading the counters out, for Prometheus, OpenTelemetry and the status page.

#[cfg(feature = "opentelemetry")]
mod otel;
mod prometheus;
mod sample;

#[cfg(feature = "opentelemetry")]
pub(crate) use self::otel::observe;
pub(crate) use self::prometheus::prometheus;
pub(crate) use self::sample::{breaker_phases, distinct_limits};
