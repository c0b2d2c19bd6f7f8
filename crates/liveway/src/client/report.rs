//! Ending a call: what the caller gets, and what the metrics, the spans and the access log are told.

use std::mem::take;

use http::{Request, Response, StatusCode};
use http_body::Body as _;
use liveway_policy::{Reason, Refusal};

use super::attempt::{Attempt, Plan};
use super::body::WatchedBody;
use super::call::Call;
use super::failure::{AttemptFailure, OwnAnswer, reason_of};
use super::nesting::Nesting;
use super::reservation::Reservation;
use super::spans::CallSpans;
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::reply;
use crate::runtime::counters::{Outcome, Timer};
use crate::transport::{Endpoint, UpgradedSocket};

/// The account of one call. Of several stacked layers, only the outermost counts it and makes its span.
pub(super) struct Report {
    /// Dropping it counts the call as cancelled.
    timer: Option<Timer>,
    pub(super) spans: CallSpans,
    /// How many attempts have begun.
    pub(super) attempts: u32,
    is_outermost: bool,
}

impl Report {
    #[inline]
    pub(super) fn begin(call: &Call<'_>, nesting: &Nesting, request: &Request<Body>) -> Self {
        match nesting.outer_span() {
            Some(outer) => Self {
                timer: None,
                spans: CallSpans::of_outer_layer(outer),
                attempts: 1,
                is_outermost: false,
            },
            None => {
                let timer = call.target.state.traffic.start(call.started_at);
                Self {
                    timer: Some(timer),
                    spans: CallSpans::start(call, request),
                    attempts: 1,
                    is_outermost: true,
                }
            }
        }
    }

    /// Readies an instance's response for the caller. The call is counted now if its outcome is known, and
    /// otherwise when the body ends.
    #[inline]
    pub(super) fn deliver(&mut self, attempt: &mut Attempt<'_>, response: &mut Response<Body>) {
        self.record_attempts();
        if let Some(is_success) = attempt.is_success
            && let Some(timer) = self.timer.take()
        {
            timer.stop_at(if is_success { Outcome::Ok } else { Outcome::Error }, attempt.now);
        }

        if !response.body().is_end_stream() {
            let body =
                WatchedBody::new(take(response.body_mut()), attempt, self.timer.take(), self.is_outermost);
            *response.body_mut() = Body::boxed(body);
        } else if response.status() == StatusCode::SWITCHING_PROTOCOLS
            && let Some(socket) = response.extensions().get::<UpgradedSocket>()
            && let Some(reservation) = attempt.reservation.take()
        {
            // An open WebSocket is load on its instance.
            socket.keep(reservation);
        }

        attempt.spans.end_with_body(response);
        self.spans.end_with_body(response);
    }

    /// Ends a call that has no attempt left, with the failure that the caller is to hear of.
    #[cold]
    pub(super) fn fail(
        &mut self,
        call: &Call<'_>,
        failure: Box<AttemptFailure>,
    ) -> Result<Response<Body>, CallError> {
        match *failure {
            AttemptFailure::RetryableResponse { response, is_success, reservation, .. } => {
                Ok(self.deliver_kept(call, response, is_success, reservation))
            }
            AttemptFailure::TurnedAway(response) => Ok(self.deliver_kept(call, response, false, None)),
            AttemptFailure::Own { response, kind } => Ok(self.answer(call, response, kind)),
            AttemptFailure::Error(ref error)
                if self.is_outermost
                    && let Some(refusal) = error.refusal() =>
            {
                Ok(self.answer(call, reply::refuse(refusal.clone(), call.is_grpc), OwnAnswer::Refused))
            }
            // tonic would report most transport errors as UNKNOWN.
            AttemptFailure::Error(error) if call.is_grpc && self.is_outermost && !error.is_local() => {
                let response = reply::refuse_with(
                    refusal_for(&call.target.service.name, &error),
                    true,
                    error.grpc_code(),
                );
                Ok(self.answer(call, response, OwnAnswer::InPlaceOfError))
            }
            AttemptFailure::Error(error) => {
                self.end(Outcome::Error);
                self.spans.end_with_error(&error);
                Err(if self.is_outermost { error.ending_a_call() } else { error })
            }
        }
    }

    /// Ends the call with an instance's response that was kept in the hope of a better one.
    fn deliver_kept(
        &mut self,
        call: &Call<'_>,
        mut response: Response<Body>,
        is_success: bool,
        reservation: Option<Reservation>,
    ) -> Response<Body> {
        let mut attempt = Attempt::new(call, Plan::default(), call.clock().now());
        attempt.is_success = Some(is_success);
        attempt.reservation = reservation;
        self.deliver(&mut attempt, &mut response);
        response
    }

    /// Ends the call with an answer of Liveway's own.
    fn answer(&mut self, call: &Call<'_>, mut response: Response<Body>, kind: OwnAnswer) -> Response<Body> {
        self.end(if kind == OwnAnswer::InPlaceOfError { Outcome::Error } else { Outcome::Refused });
        if !self.is_outermost {
            response.extensions_mut().insert(kind);
        } else if let Some(reason) = reason_of(&response) {
            self.spans.record_refusal(reason);
            call.target.state.traffic.refused(reason);
        }
        self.spans.end_with_body(&mut response);
        response
    }

    fn end(&mut self, outcome: Outcome) {
        self.record_attempts();
        if let Some(timer) = self.timer.take() {
            timer.stop(outcome);
        }
    }

    #[inline]
    fn record_attempts(&self) {
        if self.is_outermost {
            self.spans.record_attempts(self.attempts);
        }
    }
}

/// Tells a gateway's access log that an attempt goes to this member of the pool.
#[inline]
pub(super) fn log_attempt(call: &Call<'_>, member: usize) {
    if let Some(entry) = call.log_entry {
        entry.note_attempt(&call.target.pool.members[member].instance);
    }
}

/// Tells a gateway's access log of the failure that its call ends with.
#[cold]
pub(super) fn log_last_failure(call: &Call<'_>, failure: &AttemptFailure) {
    let Some(entry) = call.log_entry else { return };
    match failure {
        AttemptFailure::Error(error) => entry.note_error(&error.with_causes()),
        // The response may be that of an earlier attempt than the last.
        AttemptFailure::RetryableResponse { response, .. } => {
            if let Some(endpoint) = response.extensions().get::<Endpoint>() {
                entry.note_instance(endpoint.address(), endpoint.location());
            }
        }
        AttemptFailure::TurnedAway(_) | AttemptFailure::Own { .. } => {}
    }
}

/// The refusal that stands for an error, where the caller must get a response. It names the kind of failure,
/// and neither the instance nor the cause.
pub(crate) fn refusal_for(service: &str, error: &CallError) -> Refusal {
    if error.kind() == CallErrorKind::Connect && !error.is_of_handshake() {
        return Refusal::from(Reason::Unreachable).because(format_args!("`{service}` could not be reached."));
    }
    let reason = if error.is_shortage() { Reason::OutOfResources } else { Reason::Unreachable };
    Refusal::from(reason).because(format_args!("`{service}`: {error}."))
}
