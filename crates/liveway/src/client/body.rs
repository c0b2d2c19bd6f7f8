//! A response body, under the call's deadline and watched for how it ends.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use http_body::{Body as _, Frame};
use liveway_policy::service::Answer;
use liveway_policy::{Reason, Refusal};

use super::Steps;
use super::attempt::{Attempt, TIMER_SLACK};
use super::call::Deadline;
use super::reservation::Reservation;
use crate::clock::{Alarm, Clock, NEVER, Nanos, SECOND, nanos};
use crate::protocol::body::{Body, Polled, pass_hints};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::grpc;
use crate::protocol::reply::{grpc_trailers, says_deadline_exceeded};
use crate::runtime::counters::{Outcome, Timer};

/// A gRPC stream that lasts this long after its head has passed as a probe. It may never end, and its
/// breaker waits for it for longer than this.
const PROBE_PROOF: Nanos = 5 * SECOND;
/// An HTTP body that lasts this long is a success. Failures count at once, and would otherwise fill the
/// window of a service whose responses stream.
const BODY_PROOF: Nanos = SECOND;
/// A body whose frames are always at hand sets no timer, so the clock is read once in this many frames.
const FRAMES_BETWEEN_CHECKS: u8 = 16;

pub(super) struct WatchedBody {
    inner: Body,
    /// Kept for its place in flight, and for an outcome that the body's end decides.
    reservation: Option<Reservation>,
    /// Kept if the body's end decides how the call is counted.
    timer: Option<Timer>,
    awaits_grpc_status: bool,
    /// Whether the caller reads this body. A layer further out must see a failure as the error that it is.
    is_outermost: bool,
    /// When an attempt whose body is still running has succeeded.
    proof: Option<Proof>,
    limits: TimeLimits,
}

struct Proof {
    at: Nanos,
    alarm: Alarm,
}

/// The call's deadline, and the limit on silence between two frames.
struct TimeLimits {
    clock: Clock,
    deadline: Deadline,
    idle_timeout: Option<Nanos>,
    alarm: Alarm,
    /// When the frame that is being waited for is too late.
    frame_due: Option<Nanos>,
    /// The data frames so far. The count wraps around.
    frames: u8,
}

impl TimeLimits {
    /// Whether the frame that is being waited for is too late.
    fn poll_passed(&mut self, cx: &mut Context<'_>) -> bool {
        let due = *self.frame_due.get_or_insert_with(|| match self.idle_timeout {
            Some(timeout) => self.deadline.at.min(self.clock.now() + timeout),
            None => self.deadline.at,
        });
        self.alarm.poll(due, self.clock, cx).is_ready()
    }

    /// Notes a data frame. True if the deadline is found to have passed.
    fn frame_arrived(&mut self) -> bool {
        self.frame_due = None;
        self.frames = self.frames.wrapping_add(1);
        self.frames.is_multiple_of(FRAMES_BETWEEN_CHECKS)
            && self.deadline.at != NEVER
            && self.clock.now() >= self.deadline.at
    }

    /// Whether the instance's timer, which is set to the deadline, may have run out.
    fn is_at_deadline(&self) -> bool {
        self.clock.now().saturating_add(TIMER_SLACK) >= self.deadline.at
    }
}

impl WatchedBody {
    /// Takes over what the attempt still holds.
    pub(super) fn new(
        inner: Body,
        attempt: &mut Attempt<'_>,
        timer: Option<Timer>,
        is_outermost: bool,
    ) -> Self {
        let call = attempt.call;
        let reservation = attempt.reservation.take();
        let awaits_grpc_status = attempt.is_success.is_none();
        let proof_time = match &reservation {
            Some(reservation) if awaits_grpc_status => reservation.is_probe().then_some(PROBE_PROOF),
            Some(reservation) => reservation.is_unjudged().then_some(BODY_PROOF),
            None => None,
        };
        let idle_timeout =
            call.effective.cluster.body_idle_timeout.filter(|_| call.steps.contains(Steps::FAILOVER));

        Self {
            inner,
            reservation,
            timer,
            awaits_grpc_status,
            is_outermost,
            proof: proof_time.map(|time| Proof { at: attempt.now + time, alarm: Alarm::default() }),
            limits: TimeLimits {
                clock: call.clock(),
                deadline: call.deadline,
                idle_timeout: idle_timeout.map(nanos),
                alarm: Alarm::default(),
                frame_due: None,
                frames: 0,
            },
        }
    }

    /// Records a success once the body has lasted long enough.
    fn poll_proof(&mut self, cx: &mut Context<'_>) {
        let clock = self.limits.clock;
        let Some(proof) = &mut self.proof else { return };
        if proof.alarm.poll(proof.at, clock, cx).is_ready() {
            self.proof = None;
            if let Some(reservation) = &mut self.reservation {
                reservation.record_success(clock.now());
            }
        }
    }

    /// Lets go of everything. If the attempt's outcome was still open, `record` is called to settle it.
    fn end(&mut self, outcome: Outcome, record: impl FnOnce(&mut Reservation, Nanos)) {
        self.inner = Body::empty();
        if let Some(mut reservation) = self.reservation.take()
            && (self.awaits_grpc_status || reservation.is_unjudged())
        {
            record(&mut reservation, self.limits.clock.now());
        }
        if let Some(timer) = self.timer.take() {
            timer.stop(outcome);
        }
        self.awaits_grpc_status = false;
    }

    /// Ends a body that has come whole, with or without `trailers`.
    fn complete(&mut self, trailers: Option<&HeaderMap>) {
        if !self.awaits_grpc_status {
            return self.end(Outcome::Ok, Reservation::record_success);
        }

        let no_trailers = HeaderMap::new();
        let fields = trailers.unwrap_or(&no_trailers);
        let status = grpc::status(fields);
        let code = status.unwrap_or(grpc::UNKNOWN);
        let answer = Answer { status: StatusCode::OK.as_u16(), grpc: Some(code), fields, body: None };
        let outcome = if code == grpc::OK { Outcome::Ok } else { Outcome::Error };
        self.end(outcome, |reservation, now| reservation.record_answer(&answer, status.is_none(), now));
    }

    fn time_out(&mut self) -> Result<Frame<Bytes>, CallError> {
        let is_grpc = self.awaits_grpc_status;
        let deadline = self.limits.deadline;
        self.end(Outcome::Error, |reservation, now| {
            // An HTTP body may reach the deadline because it is read slowly, so only its silence counts.
            let fell_silent = now + TIMER_SLACK < deadline.at;
            reservation.record_timeout(fell_silent || is_grpc && deadline.is_by_policy, now);
        });

        if is_grpc && self.is_outermost {
            return Ok(Frame::trailers(grpc_trailers(Reason::DeadlineExceeded, None)));
        }
        Err(CallError::new(CallErrorKind::Timeout, Refusal::from(Reason::DeadlineExceeded)))
    }

    fn break_off(&mut self, mut error: CallError) -> Result<Frame<Bytes>, CallError> {
        // A body further in, of ours, reports its own timeout in this way.
        let has_timed_out_inside = error.kind() == CallErrorKind::Timeout && self.reservation.is_none();
        if has_timed_out_inside || self.limits.is_at_deadline() {
            return self.time_out();
        }

        if let Some(reservation) = &self.reservation {
            // A response that has begun is cut off when its request's body fails.
            if reservation.has_upload_failed() {
                error = CallError::new(CallErrorKind::Request, error);
            }
            reservation.log_error(&error, self.limits.clock.now());
        }

        // tonic would report the error as UNKNOWN.
        let needs_grpc_status = self.awaits_grpc_status && self.is_outermost;
        self.end(Outcome::Error, |reservation, now| reservation.record_error(&error, now));
        if needs_grpc_status {
            Ok(Frame::trailers(grpc_trailers(Reason::Unreachable, error.grpc_code())))
        } else {
            Err(error)
        }
    }

    fn pass_on(&mut self, frame: Frame<Bytes>) -> Result<Frame<Bytes>, CallError> {
        let has_timed_out = match frame.trailers_ref() {
            Some(trailers) => says_deadline_exceeded(trailers) && self.limits.is_at_deadline(),
            None => !self.inner.is_end_stream() && self.limits.frame_arrived(),
        };
        if has_timed_out {
            return self.time_out();
        }
        if frame.is_trailers() || self.inner.is_end_stream() {
            self.complete(frame.trailers_ref());
        }
        Ok(frame)
    }
}

impl http_body::Body for WatchedBody {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let polled = this.inner.poll(cx);
        // Most bodies come in one piece, and need no timer.
        if polled.is_pending() || this.limits.frames > 0 {
            this.poll_proof(cx);
        }

        match polled {
            Poll::Ready(Some(Ok(frame))) => Poll::Ready(Some(this.pass_on(frame))),
            Poll::Ready(Some(Err(error))) => Poll::Ready(Some(this.break_off(error))),
            Poll::Ready(None) => {
                this.complete(None);
                Poll::Ready(None)
            }
            Poll::Pending => {
                if this.limits.poll_passed(cx) {
                    Poll::Ready(Some(this.time_out()))
                } else {
                    Poll::Pending
                }
            }
        }
    }

    pass_hints!(inner);
}

impl Drop for WatchedBody {
    /// A caller may want no more of an HTTP response than its head.
    fn drop(&mut self) {
        if !self.awaits_grpc_status {
            self.end(Outcome::Ok, Reservation::record_success);
        }
    }
}
