//! A place in a trace: finding the parent of a span, and starting a span under it.

use std::borrow::Cow;
use std::sync::LazyLock;

use http::HeaderMap;
use liveway_policy::keys::is_routing_key;
use liveway_policy::route::edge::Origin;
pub(crate) use opentelemetry::KeyValue;
use opentelemetry::baggage::{Baggage, BaggageExt};
use opentelemetry::trace::{Span as _, SpanBuilder, SpanContext, SpanKind, Status, TraceContextExt, Tracer};
use opentelemetry::{Context as Otel, InstrumentationScope, global};

use super::description::Description;
use super::{Role, headers};
use crate::clock::Nanos;
use crate::context::Context;
use crate::runtime::settings::Settings;
use crate::runtime::tracer::has_local_span;

/// Names this library as the maker of its spans.
static SCOPE: LazyLock<InstrumentationScope> = LazyLock::new(|| {
    InstrumentationScope::builder("liveway").with_version(env!("CARGO_PKG_VERSION")).build()
});

/// Whether a request or a call that begins `now` may be traced. Nothing else here is used unless it may.
#[inline]
pub(crate) fn has_tracer(settings: &Settings, now: Nanos) -> bool {
    settings.tracer.has_tracer(now)
}

/// OpenTelemetry's context, whose span is the parent of the next one. If it has none, that one starts a trace.
#[derive(Clone)]
pub(crate) struct TraceContext(Otel);

impl TraceContext {
    /// The context that is current.
    pub(crate) fn current() -> Self {
        Self(Otel::current())
    }

    /// The current context or, if that has no span, the caller's span that `headers` name.
    pub(crate) fn current_or_from_headers(headers: &HeaderMap) -> Self {
        let current = Otel::current();
        if !has_span(&current)
            && let Some(caller) = headers::extract(headers)
        {
            return Self(current.with_remote_span_context(caller));
        }
        Self(current)
    }

    /// Whether the active span is taken for the application's server span of the request with these headers.
    pub(crate) fn has_server_span(headers: &HeaderMap) -> bool {
        let current = Otel::current();
        has_local_span(&current)
            && may_be_server_span(current.span().span_context(), headers::extract(headers).as_ref())
    }

    /// The parent of a server span of ours: the caller's span, if the headers name one.
    pub(crate) fn for_request(headers: &HeaderMap) -> Self {
        let current = without_routing_keys(Otel::current());
        Self(match headers::extract(headers) {
            Some(caller) => current.with_remote_span_context(caller),
            None => current,
        })
    }

    /// The parent of a call's span: the active span, or else that of the request that `context` is from.
    ///
    /// With neither, the call continues the trace in its own `headers`. It also does so if an application has
    /// injected another trace there by hand. A gateway's headers are its client's, so they never replace a span.
    pub(crate) fn for_call(context: &Context, headers: &HeaderMap, origin: Origin) -> Self {
        let mut parent = Otel::current();
        if !has_span(&parent)
            && let Some(request_span) = context.data().request_span.get()
        {
            parent = parent.with_remote_span_context(SpanContext::clone(request_span));
        }

        let may_follow_headers = origin == Origin::Service || !has_span(&parent);
        if may_follow_headers
            && let Some(injected) = headers::extract(headers)
            && injected.trace_id() != parent.span().span_context().trace_id()
        {
            parent = parent.with_remote_span_context(injected);
        }
        Self(parent)
    }

    /// Makes this the parent of the calls that have `context` and no active span, as in a spawned task.
    pub(crate) fn save_as_request_span(&self, context: &Context) {
        if context.is_of_request() && has_span(&self.0) {
            context.data().request_span.get_or_init(|| Box::new(self.0.span().span_context().clone()));
        }
    }

    /// Does `work` with this context current.
    pub(crate) fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        let _attached = self.0.clone().attach();
        work()
    }

    /// Names this context's span as the parent of a request, if a tracer of this process has made it.
    pub(crate) fn inject(&self, headers: &mut HeaderMap) {
        if has_local_span(&self.0) {
            headers::inject(self.0.span().span_context(), headers);
        }
    }

    /// The child of this context that `tracing-opentelemetry` has made of `span`, if it has.
    pub(super) fn bridged_child(&self, span: &tracing::Span) -> Option<Self> {
        if span.is_disabled() {
            return None;
        }
        let entered = self.in_scope(|| span.in_scope(Otel::current));
        self.is_new_span(entered.span().span_context()).then_some(Self(entered))
    }

    /// Starts a child of this context with the global tracer, if there is one.
    pub(super) fn start_child(&self, description: Description) -> Option<Self> {
        let kind = match description.role {
            Role::Server => SpanKind::Server,
            Role::Call => SpanKind::Internal,
            Role::Client => SpanKind::Client,
        };
        let mut attributes = description.attributes;
        attributes.extend(description.tracing_fields);
        let builder = SpanBuilder::from_name(description.name).with_kind(kind).with_attributes(attributes);

        let span = global::tracer_with_scope(SCOPE.clone()).build_with_context(builder, &self.0);
        self.is_new_span(span.span_context()).then(|| Self(self.0.with_span(span)))
    }

    /// Whether a tracer has made `span`, which was started in this context. Without one, it has its parent's id or none.
    fn is_new_span(&self, span: &SpanContext) -> bool {
        span.is_valid() && span.span_id() != self.0.span().span_context().span_id()
    }

    /// The id of the span's trace, in hexadecimal.
    pub(crate) fn trace_id(&self) -> Option<String> {
        let span = self.0.span();
        span.span_context().is_valid().then(|| span.span_context().trace_id().to_string())
    }

    /// False if the span is not sampled, so that it needs no attributes.
    pub(crate) fn is_recording(&self) -> bool {
        self.0.span().is_recording()
    }

    pub(crate) fn set_attributes(&self, attributes: impl IntoIterator<Item = KeyValue>) {
        self.0.span().set_attributes(attributes);
    }

    pub(super) fn set_name(&self, name: Cow<'static, str>) {
        self.0.span().update_name(name);
    }

    pub(super) fn set_error_status(&self, description: String) {
        self.0.span().set_status(Status::error(description));
    }

    /// Ends the span, even if a task that was spawned in it still holds it.
    pub(super) fn end(&self) {
        self.0.span().end();
    }
}

fn has_span(otel: &Otel) -> bool {
    otel.span().span_context().is_valid()
}

/// Whether the `active` span around the server layer may be the request's server span, or lie inside that.
///
/// OpenTelemetry does not tell a span's kind, so this compares the span with the `caller`'s.
fn may_be_server_span(active: &SpanContext, caller: Option<&SpanContext>) -> bool {
    match caller {
        // Even a span that is plainly no server span may lie inside one, and we must not make a second.
        None => true,
        // The caller's own span is active if it calls the service with no network between.
        Some(caller) if caller.trace_id() == active.trace_id() => caller.span_id() != active.span_id(),
        // A server span may start a trace of its own on purpose. A `tracing` span needs this field to be one.
        Some(_) => tracing::Span::current().has_field("otel.kind"),
    }
}

/// Keeps a client's routing keys out of the baggage of our server span.
///
/// A layer outside an edge may have read them into its own span. The edge notes the trace in which it finds such
/// keys, and removes them from the calls of that trace (see `context/outside.rs`). It looks while our span is
/// active. If the keys were there too, it would note our trace and miss the other layer's.
fn without_routing_keys(otel: Otel) -> Otel {
    if !otel.baggage().iter().any(|(key, _)| is_routing_key(key.as_str())) {
        return otel;
    }
    let others = otel.baggage().iter().filter(|(key, _)| !is_routing_key(key.as_str()));
    otel.with_baggage(Baggage::from_iter(others.map(|(key, value)| (key.clone(), value.clone()))))
}
