//! Judging how an attempt has ended: for the breakers, for the balancer and for failover.

use std::mem::take;
use std::time::SystemTime;

use http::{HeaderMap, Response, StatusCode};
use http_body::Body as _;
use liveway_policy::route::edge::Origin;
use liveway_policy::service::{Answer, FailureTest};
use serde_json::Value as Json;

use super::attempt::Attempt;
use super::call::Call;
use super::content;
use super::failover::{AskedWait, PEEK_TIME};
use super::failure::AttemptFailure;
use super::reservation::Reservation;
use crate::clock::within;
use crate::protocol::body::{Body, Peeked};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::grpc;
use crate::protocol::reply::says_deadline_exceeded;
use crate::protocol::unserved::Unserved;

/// Why a body is read before its response is judged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    /// A policy reads a code or a message from it.
    ForItsContent,
    /// A unary gRPC call's status follows its head at once. Waiting for it lets a call be retried that
    /// fails in its trailers, or whose instance dies between the two.
    ForItsStatus,
}

/// Judges an attempt that the inner service has failed.
#[cold]
pub(super) fn error(attempt: &mut Attempt<'_>, error: CallError) -> Box<AttemptFailure> {
    let call = attempt.call;
    let has_timed_out = match error.kind() {
        CallErrorKind::NoAnswer => attempt.is_at_limit(),
        // A caller's deadline may be too short for any connection.
        CallErrorKind::Connect => attempt.now >= call.deadline.at && !call.deadline.is_by_policy,
        _ => false,
    };
    if has_timed_out {
        return timeout(attempt);
    }

    if let Some(mut reservation) = attempt.reservation.take() {
        reservation.log_error(&error, attempt.now);
        if is_clients_fault(call, &reservation, &error) {
            reservation.disregard();
        } else {
            reservation.record_error(&error, attempt.now);
        }
    }
    if error.kind() == CallErrorKind::Connect && attempt.now >= call.deadline.at {
        return AttemptFailure::deadline_exceeded(call);
    }
    AttemptFailure::error(error)
}

/// A gateway's client can make an attempt fail, which must not count against the instance. It can withhold its
/// body, or send a request that goes out in a protocol that the instance does not speak.
fn is_clients_fault(call: &Call<'_>, reservation: &Reservation, error: &CallError) -> bool {
    let is_for_client = call.origin != Origin::Service;
    if call.is_grpc {
        return is_for_client && reservation.is_to_plain_http();
    }
    let has_withheld_body = reservation.is_upload_stalled() && error.kind() != CallErrorKind::Connect;
    let is_wrong_protocol = is_for_client && error.is_of_http1() && reservation.is_to_http2();
    has_withheld_body || is_wrong_protocol
}

/// Judges an attempt whose time is up.
#[cold]
pub(super) fn timeout(attempt: &mut Attempt<'_>) -> Box<AttemptFailure> {
    let call = attempt.call;
    if let Some(mut reservation) = attempt.reservation.take() {
        let is_by_policy = attempt.has_own_timeout() || call.deadline.is_by_policy;
        let is_instances_fault = is_by_policy && reservation.instance_had_its_time(attempt.now);
        reservation.discount_upload(attempt.now);
        reservation.record_timeout(is_instances_fault, attempt.now);
    }

    if attempt.has_own_timeout() {
        AttemptFailure::attempt_timed_out(call)
    } else {
        AttemptFailure::deadline_exceeded(call)
    }
}

/// Notes that a response has begun, and says whether its body must be read to judge it.
#[inline]
pub(super) fn head(
    attempt: &mut Attempt<'_>,
    response: &mut Response<Body>,
) -> Result<Option<Reading>, Box<AttemptFailure>> {
    let call = attempt.call;
    if call.is_grpc {
        grpc::correct_tonic_timeout(response.headers_mut());
    }
    let fields = response.headers();
    if attempt.is_at_limit() && says_deadline_exceeded(fields) {
        return Err(timeout(attempt));
    }
    if let Some(reservation) = &mut attempt.reservation {
        reservation.head_arrived(attempt.now, call.is_grpc);
    }
    if Unserved::may_be_in(response, call.is_grpc) && has_lost_race_with_shift(call, fields) {
        // The instance is not at fault.
        if let Some(mut reservation) = attempt.reservation.take() {
            reservation.disregard();
        }
        if call.retry.resends {
            return Err(Box::new(AttemptFailure::TurnedAway(take(response))));
        }
    }

    let has_grpc_ended =
        call.is_grpc && (response.status() != StatusCode::OK || grpc::status(fields).is_some());
    if response.body().is_end_stream() || has_grpc_ended {
        return Ok(None);
    }

    let head = Answer {
        status: response.status().as_u16(),
        grpc: call.is_grpc.then_some(grpc::OK),
        fields,
        body: None,
    };
    let breaker_tests =
        attempt.reservation.iter().flat_map(Reservation::waiting_breakers).map(|policy| &policy.failure);
    let is_wanted = breaker_tests.chain(retry_test(call)).any(|test| test.wants_body(&head));
    if is_wanted && content::may_be_readable(call, response) {
        return Ok(Some(Reading::ForItsContent));
    }
    Ok((call.is_grpc && call.retry.retries_responses).then_some(Reading::ForItsStatus))
}

/// Whether the instance's guard has refused this very request, and either side knows of a shift.
#[cold]
fn has_lost_race_with_shift(call: &Call<'_>, fields: &HeaderMap) -> bool {
    match Unserved::read(&call.settings().name, fields) {
        Some(Unserved::DuringShift) => !call.is_external(),
        Some(Unserved::WrongUnit) => !call.is_external() && call.view.is_near_shift(),
        None => false,
    }
}

/// Reads the start of the body, and judges the response by it. The body is handed on whole.
pub(super) async fn after_reading(
    attempt: &mut Attempt<'_>,
    response: &mut Response<Body>,
    reading: Reading,
) -> Result<(), Box<AttemptFailure>> {
    let call = attempt.call;
    let mut peeked = Peeked::new(take(response.body_mut()));
    let mut content = None;
    match reading {
        Reading::ForItsContent => content = content::read(attempt, &mut peeked).await,
        Reading::ForItsStatus => {
            let until = attempt.time_limit.min(attempt.now + PEEK_TIME);
            within(until, call.clock(), peeked.fill(call.settings().body_limit)).await;
        }
    }
    attempt.read_clock();

    if let Some(cause) = peeked.take_error() {
        // The request has run, whatever the connection now says of itself.
        let cause = if cause.is_local() { cause } else { CallError::new(CallErrorKind::NoAnswer, cause) };
        return Err(error(attempt, cause));
    }

    let mut trailers = None;
    if peeked.is_whole() && call.is_grpc {
        trailers = Some(peeked.trailers().cloned().unwrap_or_default());
    }
    *response.body_mut() = peeked.into_body();

    if attempt.is_at_limit() && trailers.as_ref().is_some_and(says_deadline_exceeded) {
        return Err(timeout(attempt));
    }
    self::response(attempt, response, trailers.as_ref(), content.as_ref())
}

/// Tells the breakers and the balancer of a response, and fails if the retry policy lists it.
///
/// `trailers` are given if a gRPC response has been read to its end. If its status is still to come,
/// nothing is decided here, and the response's body does that later.
#[inline]
pub(super) fn response(
    attempt: &mut Attempt<'_>,
    response: &mut Response<Body>,
    trailers: Option<&HeaderMap>,
    content: Option<&Json>,
) -> Result<(), Box<AttemptFailure>> {
    let call = attempt.call;
    let status = response.status();
    let fields = trailers.unwrap_or(response.headers());
    let has_more = trailers.is_none() && !response.body().is_end_stream();

    let grpc_status = if call.is_grpc { grpc::status(fields) } else { None };
    let lacks_grpc_status = call.is_grpc && grpc_status.is_none();
    if lacks_grpc_status && status == StatusCode::OK && has_more {
        return Ok(());
    }

    let grpc = call.is_grpc.then(|| grpc_status.unwrap_or_else(|| grpc::implied_code(status)));
    let answer = Answer { status: status.as_u16(), grpc, fields, body: content };
    let is_success = grpc.map_or(answer.status < 500, |code| code == grpc::OK);
    let is_retryable = retry_test(call).is_some_and(|test| test.fails(&answer));

    if let Some(reservation) = &mut attempt.reservation {
        // A good HTTP response may still break off, so its breakers wait for its end if they can.
        let may_break_off = is_success && !call.is_grpc && !is_retryable && has_more;
        if !(may_break_off && reservation.can_wait_for_body(&answer)) {
            reservation.record_answer(&answer, lacks_grpc_status && !status.is_client_error(), attempt.now);
        }
    }

    if is_retryable {
        return Err(Box::new(AttemptFailure::RetryableResponse {
            asked_wait: AskedWait::of(fields, SystemTime::now()),
            response: take(response),
            grpc_code: grpc,
            is_success,
            reservation: attempt.reservation.take(),
        }));
    }
    attempt.is_success = Some(is_success);
    Ok(())
}

/// The test for the responses that this layer retries, if it retries any.
fn retry_test<'c>(call: &Call<'c>) -> Option<&'c FailureTest> {
    call.retry.retries_responses.then_some(&call.effective.cluster.failure)
}
