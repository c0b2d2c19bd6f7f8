//! What stands in for `context.rs` without the `opentelemetry` feature. There is never a tracer, so none of
//! the rest is reached.

use std::borrow::Cow;

use http::HeaderMap;
use liveway_policy::route::edge::Origin;

use super::description::Description;
use crate::clock::Nanos;
use crate::context::Context;
use crate::runtime::settings::Settings;

#[inline]
pub(crate) fn has_tracer(_: &Settings, _: Nanos) -> bool {
    false
}

pub(crate) struct KeyValue;

impl KeyValue {
    pub(crate) fn new<V>(_: &'static str, _: V) -> Self {
        Self
    }
}

#[derive(Clone)]
pub(crate) struct TraceContext;

impl TraceContext {
    pub(crate) fn current() -> Self {
        Self
    }

    pub(crate) fn current_or_from_headers(_: &HeaderMap) -> Self {
        Self
    }

    pub(crate) fn has_server_span(_: &HeaderMap) -> bool {
        false
    }

    pub(crate) fn for_request(_: &HeaderMap) -> Self {
        Self
    }

    pub(crate) fn for_call(_: &Context, _: &HeaderMap, _: Origin) -> Self {
        Self
    }

    pub(crate) fn save_as_request_span(&self, _: &Context) {}

    pub(crate) fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        work()
    }

    pub(crate) fn inject(&self, _: &mut HeaderMap) {}

    pub(super) fn bridged_child(&self, _: &tracing::Span) -> Option<Self> {
        None
    }

    pub(super) fn start_child(&self, _: Description) -> Option<Self> {
        None
    }

    pub(crate) fn trace_id(&self) -> Option<String> {
        None
    }

    pub(crate) fn is_recording(&self) -> bool {
        false
    }

    pub(crate) fn set_attributes(&self, _: impl IntoIterator<Item = KeyValue>) {}

    pub(super) fn set_name(&self, _: Cow<'static, str>) {}

    pub(super) fn set_error_status(&self, _: String) {}

    pub(super) fn end(&self) {}
}
