//! The server span of a request, unless the application has made one.
//!
//! A layer around ours may activate its span only while it polls our future, as tonic's `trace_fn` does. So if
//! no such span is active when a request arrives, the request waits for its first poll, and we look again.

use http::{HeaderMap, Request, Response};

use super::connection::{connection, policy_request};
use crate::context::Context;
use crate::protocol::body::Body;
use crate::protocol::reply;
use crate::runtime::settings::Settings;
use crate::telemetry::trace::{Description, KeyValue, OtelSpan, TraceContext};

/// Who has made a request's server span.
#[derive(Default)]
pub(super) enum ServerSpan {
    /// There is no tracer, or another layer of ours has the span.
    #[default]
    None,
    /// That is found out at the first poll. The layer has the request wait until then, before any step.
    Undecided,
    MadeByApplication(Box<TraceContext>),
    Ours(OtelSpan),
}

impl ServerSpan {
    /// What can be told when a request arrives. Unless we `may_start` a span, any active one is the application's.
    pub(super) fn on_arrival<B>(request: &Request<B>, may_start: bool) -> Self {
        if may_start && !TraceContext::has_server_span(request.headers()) {
            Self::Undecided
        } else {
            Self::of_application()
        }
    }

    /// Starts our span if the application has made none by now.
    #[inline(never)]
    pub(super) fn on_first_poll<B>(request: &Request<B>, settings: &Settings) -> Self {
        if TraceContext::has_server_span(request.headers()) {
            return Self::of_application();
        }
        let parent = TraceContext::for_request(request.headers());
        let tracing = parent.in_scope(|| tracing::info_span!("liveway.request", otel.kind = "server"));

        let connection = connection(request, settings);
        let description = Description::server(&policy_request(request, &connection), route(request));
        OtelSpan::start(&parent, &tracing, description).map_or(Self::None, Self::Ours)
    }

    fn of_application() -> Self {
        Self::MadeByApplication(Box::new(TraceContext::current()))
    }

    /// Does `work` with our span active, if we have made one.
    pub(super) fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        match self {
            Self::Ours(span) => span.in_scope(work),
            _ => work(),
        }
    }

    /// Tells the span of the handler's or our own answer. Ours then ends with the response's body.
    pub(super) fn answered<E>(self, answer: &mut Result<Response<Body>, E>) {
        match (self, answer) {
            (Self::Ours(span), Ok(response)) => span.end_with_body(response),
            (Self::Ours(span), Err(_)) => span.end_with_service_error(),
            (Self::MadeByApplication(span), Ok(response)) => {
                span.set_attributes(
                    reply::reason_for(response).map(|reason| KeyValue::new("refusal", reason.as_str())),
                );
            }
            _ => {}
        }
    }
}

/// Gives the active server span the unit, the cell and the lane. It also saves that span in the context, as the
/// parent of the calls that spawned tasks make.
///
/// If the application makes the span further in, the caller's span stands in for it.
#[inline(never)]
pub(super) fn link_context(context: &Context, headers: &HeaderMap, settings: &Settings) {
    let span = TraceContext::current_or_from_headers(headers);
    span.save_as_request_span(context);
    if span.is_recording() {
        let lane = context.lane().map(|lane| KeyValue::new("lane", lane.to_owned()));
        span.set_attributes(Description::parts_of(&settings.location, &["unit", "cell"]).chain(lane));
    }
}

/// The pattern of the route, if an axum router outside this layer has chosen one.
#[cfg(feature = "axum")]
fn route<B>(request: &Request<B>) -> Option<&str> {
    request.extensions().get().map(axum::extract::MatchedPath::as_str)
}

#[cfg(not(feature = "axum"))]
fn route<B>(_: &Request<B>) -> Option<&str> {
    None
}
