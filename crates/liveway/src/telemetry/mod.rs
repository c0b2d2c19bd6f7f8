//! What a process tells of its traffic: metrics, spans and the access log.

pub(crate) mod access_log;
mod breakers;
pub(crate) mod history;
mod metrics;
#[cfg(feature = "opentelemetry")]
mod otel;
mod prometheus;
pub(crate) mod trace;

pub(crate) use self::breakers::{BreakerCensus, breaker_censuses};
#[cfg(feature = "opentelemetry")]
pub(crate) use self::otel::observe;
pub(crate) use self::prometheus::prometheus;
