//! A span from its start until its response's body has ended.

use http::{Response, StatusCode};

use super::description::Description;
use super::ending::{Ending, Failure};
use super::{KeyValue, Role, TraceContext};
use crate::protocol::body::{Body, BodyEnd, BodyObserver, observe};
use crate::protocol::error::CallError;
use crate::protocol::{grpc, reply};

/// An OpenTelemetry span of ours. Dropping it ends it, as cancelled unless it has been told of an outcome.
///
/// It is boxed, so that the futures of a process with no tracer stay small.
pub(crate) struct OtelSpan(Box<OpenSpan>);

struct OpenSpan {
    context: TraceContext,
    /// The `tracing` span of the same work.
    tracing_span: tracing::Span,
    /// Whether the two are one span, which `tracing-opentelemetry` exports.
    is_bridged: bool,
    role: Role,
    is_grpc: bool,
    is_head: bool,
    ending: Ending,
}

impl OtelSpan {
    /// Starts a child of `parent`, or returns `None` if no tracer takes it.
    ///
    /// `tracing_span` stands for the same work, and must have been made with `parent` as its parent.
    pub(crate) fn start(
        parent: &TraceContext,
        tracing_span: &tracing::Span,
        description: Description,
    ) -> Option<Self> {
        let Description { role, is_grpc, is_head, .. } = description;
        let bridged = parent.bridged_child(tracing_span);
        let is_bridged = bridged.is_some();
        let context = match bridged {
            Some(context) => {
                context.set_name(description.name);
                context.set_attributes(description.attributes);
                context
            }
            None => parent.start_child(description)?,
        };

        let tracing_span = tracing_span.clone();
        let ending = Ending::default();
        Some(Self(Box::new(OpenSpan { context, tracing_span, is_bridged, role, is_grpc, is_head, ending })))
    }

    pub(crate) fn context(&self) -> &TraceContext {
        &self.0.context
    }

    /// Does `work` with this span active, for OpenTelemetry and for `tracing`.
    pub(crate) fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        let OpenSpan { context, tracing_span, is_bridged, .. } = &*self.0;
        if *is_bridged {
            tracing_span.in_scope(work)
        } else {
            tracing_span.in_scope(|| context.in_scope(work))
        }
    }

    /// Sets an attribute that has also been recorded as a field of the `tracing` span.
    pub(crate) fn set_tracing_field(&self, field: KeyValue) {
        if !self.0.is_bridged {
            self.0.context.set_attributes([field]);
        }
    }

    /// Ends the span when the body of `response` does.
    pub(crate) fn end_with_body(mut self, response: &mut Response<Body>) {
        // A handler's body may make calls, which need their parent even in a trace that is not sampled.
        if self.0.role == Role::Server || self.0.context.is_recording() {
            self.note_head(response);
            observe(response, self.0.is_head, self);
        }
    }

    /// Ends the span with a response whose body is not waited for.
    pub(crate) fn end_with_head(mut self, response: &Response<Body>, grpc_code: Option<u16>) {
        self.note_head(response);
        self.0.ending.grpc_code = grpc_code;
        self.0.ending.is_complete = true;
    }

    /// Ends the span of an attempt that got no response, and for which Liveway has made this one.
    pub(crate) fn end_with_refusal(mut self, refusal: &Response<Body>) {
        self.0.ending.refusal = reply::reason_for(refusal);
        self.0.ending.grpc_code = grpc::status(refusal.headers());
        let kind = self.0.ending.refusal.map_or("_OTHER", |reason| reason.as_str());
        self.end_with_failure(Failure::of_kind(kind));
    }

    pub(crate) fn end_with_error(mut self, error: &CallError) {
        self.0.ending.grpc_code = self.0.ending.grpc_code.or(error.grpc_code());
        self.end_with_failure(Failure::of_error(error));
    }

    /// Ends the span of a request whose service has returned an error, of which nothing more is known.
    pub(crate) fn end_with_service_error(mut self) {
        self.0.ending.grpc_code = Some(grpc::UNKNOWN);
        self.end_with_failure(Failure::of_kind("_OTHER"));
    }

    fn end_with_failure(mut self, failure: Failure) {
        self.0.ending.failure = Some(failure);
        self.0.ending.is_complete = true;
    }

    fn note_head(&mut self, response: &Response<Body>) {
        let OpenSpan { ending, is_grpc, .. } = &mut *self.0;
        let status = response.status();
        ending.head = Some((status, response.version()));
        ending.refusal = reply::reason_for(response);
        if *is_grpc {
            let implied = (status != StatusCode::OK).then(|| grpc::implied_code(status));
            ending.grpc_code = grpc::status(response.headers()).or(implied);
        }
    }
}

impl BodyObserver for OtelSpan {
    fn around_poll<T>(&self, poll: impl FnOnce() -> T) -> T {
        if self.0.role == Role::Server { self.in_scope(poll) } else { poll() }
    }

    fn end(mut self, end: BodyEnd<'_>) {
        let OpenSpan { ending, role, is_grpc, .. } = &mut *self.0;
        match end {
            BodyEnd::Whole { trailers } => {
                ending.is_complete = true;
                ending.refusal = ending.refusal.or(trailers.and_then(reply::stated_reason));
                if *is_grpc && ending.grpc_code.is_none() {
                    ending.grpc_code = Some(trailers.and_then(grpc::status).unwrap_or(grpc::UNKNOWN));
                }
            }
            BodyEnd::Failed(error) => self.end_with_error(error),
            // A caller may want no more of an HTTP response than its head.
            BodyEnd::Abandoned if *role != Role::Server && !*is_grpc => ending.is_complete = true,
            BodyEnd::Abandoned => ending.is_complete = ending.grpc_code.is_some(),
        }
    }
}

impl Drop for OpenSpan {
    fn drop(&mut self) {
        if self.context.is_recording() {
            if !self.ending.is_complete && std::thread::panicking() {
                self.ending.failure = Some(Failure::of_kind("panic"));
                self.ending.grpc_code = Some(grpc::INTERNAL);
                self.ending.is_complete = true;
            }

            self.context.set_attributes(self.ending.attributes(self.role, self.is_grpc));
            if let Some(Failure { kind, description }) = self.ending.take_failure(self.role) {
                self.context.set_attributes([KeyValue::new("error.type", kind)]);
                self.context.set_error_status(description);
            }
        }
        self.context.end();
    }
}
