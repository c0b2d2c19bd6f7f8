//! OpenTelemetry's spans for requests, calls and attempts.
//!
//! An application has a tracer in one of two ways, and a [`OtelSpan`] works with both:
//!
//! - With `tracing-opentelemetry`, our `tracing` span already is an OpenTelemetry span. We find it by entering
//!   ours, and give it its name and attributes.
//! - With the OpenTelemetry API alone, we ask the global tracer for a span.
//!
//! In this folder, only `context.rs` and `headers.rs` use OpenTelemetry's API, and `disabled.rs` stands in for them
//! without the feature. `runtime/tracer.rs` finds out whether there is a tracer at all.

#[cfg_attr(not(feature = "opentelemetry"), path = "disabled.rs")]
mod context;
mod description;
mod ending;
#[cfg(feature = "opentelemetry")]
mod headers;
mod span;

pub(crate) use self::context::{KeyValue, TraceContext, has_tracer};
pub(crate) use self::description::Description;
pub(crate) use self::span::OtelSpan;

/// What a span stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// A request that this process serves.
    Server,
    /// A call, with all its attempts and the waits between them.
    Call,
    /// A request that this process sends.
    Client,
}
