//! OpenTelemetry's spans for requests, calls and attempts.
//!
//! An application has a tracer in one of two ways, and a [`Span`] works with both:
//!
//! - With `tracing-opentelemetry`, our `tracing` span already is an OpenTelemetry span. We find it by entering
//!   ours, and give it its name and attributes.
//! - With the OpenTelemetry API alone, we ask the global tracer for a span.
//!
//! Only `context.rs` and `headers.rs` use OpenTelemetry's API. `disabled.rs` stands in for them without the feature.

#[cfg_attr(not(feature = "opentelemetry"), path = "disabled.rs")]
mod context;
mod description;
mod ending;
#[cfg(feature = "opentelemetry")]
mod headers;
mod span;

pub(crate) use self::context::{KeyValue, TraceContext, has_tracer};
pub(crate) use self::description::Description;
pub(crate) use self::span::Span;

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
