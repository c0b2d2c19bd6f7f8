//! The spans of a call and of its attempts.
//!
//! Each has a `tracing` span if a subscriber wants one, and an OpenTelemetry span if there is a tracer.

use http::uri::Scheme;
use http::{Request, Response};
use liveway_policy::request::{Connection, Request as PolicyRequest};
use liveway_policy::route::edge::Origin;
use liveway_policy::{Instance, Reason};
use tracing::Level;
use tracing::field::Empty;

use super::attempt::Attempt;
use super::balance::Choice;
use super::call::Call;
use super::failure::AttemptFailure;
use crate::context::Context;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::runtime::settings::Settings;
use crate::telemetry::trace::{Description, KeyValue, OtelSpan, TraceContext, has_tracer};

/// What the spans of a call's attempts are children of. Every layer of the call has a copy.
#[derive(Clone)]
pub(super) struct AttemptParent {
    tracing: tracing::Span,
    /// `None` if there is no tracer.
    otel: Option<Box<TraceContext>>,
}

/// The spans of a call, as one of its layers has them.
pub(super) struct CallSpans {
    pub(super) for_attempts: AttemptParent,
    /// Only the outermost layer has it.
    otel: Option<OtelSpan>,
}

impl CallSpans {
    #[inline]
    pub(super) fn start(call: &Call<'_>, request: &Request<Body>) -> Self {
        if has_tracer(call.settings(), call.started_at) {
            return Self::start_with_tracer(call, request);
        }
        Self { for_attempts: AttemptParent { tracing: tracing_call_span(call), otel: None }, otel: None }
    }

    /// For a layer inside the one that has started them.
    pub(super) fn of_outer_layer(parent: &AttemptParent) -> Self {
        Self { for_attempts: parent.clone(), otel: None }
    }

    #[inline(never)]
    fn start_with_tracer(call: &Call<'_>, request: &Request<Body>) -> Self {
        let around_call = TraceContext::for_call(&call.context, request.headers(), call.origin);
        let tracing = around_call.in_scope(|| tracing_call_span(call));

        let mut description = Description::call(request.method(), call.is_grpc);
        description.add_tracing_fields([
            KeyValue::new("service", call.target.service.name.to_string()),
            KeyValue::new("policy", call.effective.name.to_string()),
            KeyValue::new("write", call.is_write),
        ]);
        let otel = OtelSpan::start(&around_call, &tracing, description);

        let around_attempts = otel.as_ref().map_or(around_call, |span| span.context().clone());
        Self { for_attempts: AttemptParent { tracing, otel: Some(Box::new(around_attempts)) }, otel }
    }

    #[inline]
    pub(super) fn record_attempts(&self, attempts: u32) {
        if !self.for_attempts.tracing.is_none() {
            self.for_attempts.tracing.record("attempts", attempts);
        }
        if let Some(span) = &self.otel {
            span.set_tracing_field(KeyValue::new("attempts", i64::from(attempts)));
        }
    }

    pub(super) fn record_refusal(&self, reason: Reason) {
        self.for_attempts.tracing.record("refusal", reason.as_str());
        if let Some(span) = &self.otel {
            span.set_tracing_field(KeyValue::new("refusal", reason.as_str()));
        }
    }

    #[inline]
    pub(super) fn end_with_body(&mut self, response: &mut Response<Body>) {
        if let Some(span) = self.otel.take() {
            span.end_with_body(response);
        }
    }

    pub(super) fn end_with_error(&mut self, error: &CallError) {
        if let Some(span) = self.otel.take() {
            span.end_with_error(error);
        }
    }
}

#[inline]
fn tracing_call_span(call: &Call<'_>) -> tracing::Span {
    if !tracing::span_enabled!(Level::INFO) {
        return tracing::Span::none();
    }
    tracing::info_span!(
        "liveway.call",
        service = call.target.service.name.as_str(),
        policy = call.effective.name.as_str(),
        write = call.is_write,
        attempts = Empty,
        refusal = Empty
    )
}

/// The spans of one attempt. Dropping them ends them as cancelled.
pub(super) struct AttemptSpans {
    tracing: tracing::Span,
    otel: Option<OtelSpan>,
}

impl AttemptSpans {
    /// For an attempt that has not got as far as an instance.
    #[inline]
    pub(super) fn none() -> Self {
        Self { tracing: tracing::Span::none(), otel: None }
    }

    /// Starts the spans of an attempt, and names its span in the request's headers. With no `choice`, the
    /// attempt goes to the host in its URL.
    #[inline]
    pub(super) fn start(
        parent: &AttemptParent,
        attempt: &Attempt<'_>,
        choice: Option<Choice>,
        request: &mut Request<Body>,
    ) -> Self {
        let mut spans = Self::none();
        if !parent.tracing.is_none() {
            spans.tracing = tracing_attempt_span(&parent.tracing, attempt, choice);
        }
        if let Some(parent) = &parent.otel {
            let description = describe_attempt(attempt, choice, request);
            spans.otel = start_client_span(parent, &spans.tracing, description, request);
        }
        spans
    }

    #[inline]
    pub(super) fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        match &self.otel {
            Some(span) => span.in_scope(work),
            None => self.tracing.in_scope(work),
        }
    }

    #[inline]
    pub(super) fn end_with_body(&mut self, response: &mut Response<Body>) {
        if let Some(span) = self.otel.take() {
            span.end_with_body(response);
        }
    }

    #[cold]
    pub(super) fn end_with_failure(&mut self, failure: &AttemptFailure) {
        self.tracing = tracing::Span::none();
        let Some(span) = self.otel.take() else { return };
        match failure {
            AttemptFailure::RetryableResponse { response, grpc_code, .. } => {
                span.end_with_head(response, *grpc_code)
            }
            AttemptFailure::TurnedAway(response) => {
                span.end_with_head(response, crate::protocol::grpc::status(response.headers()))
            }
            AttemptFailure::Error(error) => span.end_with_error(error),
            AttemptFailure::Own { response, .. } => span.end_with_refusal(response),
        }
    }
}

fn instance_of<'c>(attempt: &Attempt<'c>, choice: Option<Choice>) -> Option<&'c Instance> {
    Some(&attempt.call.target.pool.members[choice?.member].instance)
}

fn tracing_attempt_span(
    parent: &tracing::Span,
    attempt: &Attempt<'_>,
    choice: Option<Choice>,
) -> tracing::Span {
    let instance = instance_of(attempt, choice);
    let part = |name| instance?.location().get(name);
    tracing::info_span!(
        parent: parent,
        "liveway.attempt",
        number = attempt.plan.earlier,
        instance = instance.map(Instance::address),
        unit = part("unit"),
        cell = part("cell"),
        lane = part("lane"),
        lane_fallback = choice.map(|choice| choice.lane_fell_back),
        otel.kind = "client"
    )
}

#[inline(never)]
fn describe_attempt(attempt: &Attempt<'_>, choice: Option<Choice>, request: &Request<Body>) -> Description {
    let instance = instance_of(attempt, choice);
    let mut description = describe_request(request, instance);
    description.add(KeyValue::new("service.peer.name", attempt.call.target.service.name.to_string()));
    if attempt.plan.earlier > 0 {
        description.add(KeyValue::new("http.request.resend_count", i64::from(attempt.plan.earlier)));
    }

    if let (Some(instance), Some(choice)) = (instance, choice) {
        description.add_tracing_fields([
            KeyValue::new("instance", instance.address().to_owned()),
            KeyValue::new("lane_fallback", choice.lane_fell_back),
        ]);
        description.add_tracing_fields(Description::parts_of(instance.location(), &["unit", "cell", "lane"]));
    }
    description
}

/// A request that goes to `instance`, or else to the host in its URL.
fn describe_request(request: &Request<Body>, instance: Option<&Instance>) -> Description {
    let mut is_secure = request.uri().scheme() == Some(&Scheme::HTTPS);
    let mut authority = request.uri().authority();
    if let Some((scheme, address)) = instance.map(Instance::origin) {
        is_secure |= scheme == Scheme::HTTPS;
        authority = Some(address);
    }
    Description::client(&PolicyRequest::of(request, Connection::UNKNOWN), is_secure, authority)
}

/// If a filter keeps our span from the tracer, the callee's parent is the application's span.
fn start_client_span(
    parent: &TraceContext,
    tracing: &tracing::Span,
    description: Description,
    request: &mut Request<Body>,
) -> Option<OtelSpan> {
    let span = OtelSpan::start(parent, tracing, description);
    span.as_ref().map_or(parent, OtelSpan::context).inject(request.headers_mut());
    span
}

/// The client span of a request that is sent once and under no policy: to a host that is no known service, or
/// to another unit's gateway.
pub(crate) struct DirectSpan(AttemptSpans);

impl DirectSpan {
    /// Starts the span if there is a tracer, and names it in the request's headers.
    pub(crate) fn start(
        request: &mut Request<Body>,
        context: &Context,
        origin: Origin,
        settings: &Settings,
    ) -> Option<Self> {
        if !has_tracer(settings, settings.clock.now()) {
            return None;
        }
        let parent = TraceContext::for_call(context, request.headers(), origin);
        let tracing = parent.in_scope(|| tracing::info_span!("liveway.attempt", otel.kind = "client"));

        let otel = start_client_span(&parent, &tracing, describe_request(request, None), request);
        Some(Self(AttemptSpans { tracing, otel }))
    }

    /// Runs the future that sends the request in `span`, and ends that with the outcome.
    pub(crate) async fn around(
        span: Option<Self>,
        sending: impl Future<Output = Result<Response<Body>, CallError>>,
    ) -> Result<Response<Body>, CallError> {
        let Some(Self(mut spans)) = span else { return sending.await };
        let mut sending = std::pin::pin!(sending);
        let mut answer = std::future::poll_fn(|cx| spans.in_scope(|| sending.as_mut().poll(cx))).await;

        match (&mut answer, spans.otel.take()) {
            (Ok(response), Some(span)) => span.end_with_body(response),
            (Err(error), Some(span)) => span.end_with_error(error),
            (_, None) => {}
        }
        answer
    }
}
