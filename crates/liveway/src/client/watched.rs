//! A response body, under the call's deadline and watched for how it ends.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use liveway_policy::Reason;
use liveway_policy::service::Answer;

use super::answer::TIMER_SLACK;
use super::attempt::Attempt;
use crate::clock::{Alarm, Clock, NEVER, Nanos};
use crate::protocol::body::{Body, Polled, pass_hints};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::grpc::{UNKNOWN, status as grpc_status};
use crate::protocol::reply::{grpc_trailers, says_deadline_exceeded};
use crate::runtime::counters::{Outcome, Timer};

pub(super) struct Watched {
    pub(super) inner: Body,
    /// Kept for its place in flight, and for an outcome that the body's end decides.
    pub(super) attempt: Option<Attempt>,
    pub(super) timer: Option<Timer>,
    /// Whether a gRPC status is still to come.
    pub(super) undecided: bool,
    /// When an attempt that is still running has succeeded.
    pub(super) proof: Option<(Nanos, Alarm)>,
    pub(super) limits: Limits,
}

pub(super) struct Limits {
    clock: Clock,
    deadline: Nanos,
    own_deadline: bool,
    idle: Nanos,
    alarm: Alarm,
    /// When the frame that is being waited for is too late.
    limit: Option<Nanos>,
    frames: u8,
}

impl Limits {
    pub(super) fn new(clock: Clock, deadline: Nanos, own_deadline: bool, idle: Nanos) -> Self {
        Self { clock, deadline, own_deadline, idle, alarm: Alarm::default(), limit: None, frames: 0 }
    }

    fn poll_passed(&mut self, cx: &mut Context<'_>) -> bool {
        let idle_until = || if self.idle == NEVER { NEVER } else { self.clock.now() + self.idle };
        let limit = *self.limit.get_or_insert_with(|| self.deadline.min(idle_until()));
        self.alarm.poll(limit, self.clock, cx).is_ready()
    }

    fn is_at_deadline(&self) -> bool {
        self.clock.now().saturating_add(TIMER_SLACK) >= self.deadline
    }

    /// A body that is never waited for must end at the deadline too.
    fn passed_unnoticed(&mut self) -> bool {
        (self.limit, self.frames) = (None, self.frames.wrapping_add(1));
        self.frames.is_multiple_of(16) && self.deadline != NEVER && self.clock.now() >= self.deadline
    }
}

impl Watched {
    /// Lets go of everything. If the outcome was still open, `learn` is told how it ended. True if a
    /// gRPC status was still to come.
    fn end(&mut self, ok: bool, learn: impl FnOnce(&mut Attempt, Nanos)) -> bool {
        let (attempt, undecided) = (self.attempt.take(), std::mem::take(&mut self.undecided));
        if let Some(mut attempt) = attempt.filter(|attempt| undecided || attempt.is_unjudged()) {
            learn(&mut attempt, self.limits.clock.now());
        }
        self.timer
            .take()
            .into_iter()
            .for_each(|timer| timer.stop(if ok { Outcome::Ok } else { Outcome::Error }));
        undecided
    }

    fn time_out(&mut self) -> Result<Frame<Bytes>, CallError> {
        let Limits { deadline, own_deadline, .. } = self.limits;
        let (reason, grpc) = (Reason::DeadlineExceeded, self.undecided);
        self.inner = Body::empty();
        // An HTTP body may reach the deadline because it is read slowly, so only its silence counts.
        let by_policy = |now: Nanos| own_deadline && grpc || now + TIMER_SLACK < deadline;
        match self.end(false, |attempt, now| attempt.timed_out(by_policy(now), now)) {
            true => Ok(Frame::trailers(grpc_trailers(reason))),
            false => Err(CallError::new(CallErrorKind::Timeout, crate::Refusal::from(reason))),
        }
    }
}

impl Drop for Watched {
    /// A caller may want no more of an HTTP response than its head.
    fn drop(&mut self) {
        if !self.undecided {
            self.end(true, Attempt::succeeded);
        }
    }
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let polled = this.inner.poll(cx);
        // Most bodies come in one piece, and need no timer.
        let goes_on = polled.is_pending() || this.limits.frames > 0;
        if this
            .proof
            .take_if(|(at, alarm)| goes_on && alarm.poll(*at, this.limits.clock, cx).is_ready())
            .is_some()
        {
            this.attempt.iter_mut().for_each(|attempt| attempt.succeeded(this.limits.clock.now()));
        }
        let frame = match polled {
            Poll::Pending if !this.limits.poll_passed(cx) => return Poll::Pending,
            Poll::Pending => Some(this.time_out()),
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && !this.inner.is_end_stream() => {
                Some(if this.limits.passed_unnoticed() { this.time_out() } else { Ok(frame) })
            }
            Poll::Ready(Some(Err(_))) if this.limits.is_at_deadline() => Some(this.time_out()),
            Poll::Ready(Some(Ok(frame)))
                if frame.trailers_ref().is_some_and(says_deadline_exceeded)
                    && this.limits.is_at_deadline() =>
            {
                Some(this.time_out())
            }
            Poll::Ready(Some(Err(error))) => {
                let (reason, is_reset) = (Reason::Unreachable, error.is_reset());
                this.inner = Body::empty();
                let lost = this.end(false, |attempt, now| attempt.failed(&error, now)) && !is_reset;
                Some(if lost { Ok(Frame::trailers(grpc_trailers(reason))) } else { Err(error) })
            }
            Poll::Ready(last) if !this.undecided => {
                this.end(true, Attempt::succeeded);
                this.inner = Body::empty();
                last
            }
            Poll::Ready(last) => {
                let none = HeaderMap::new();
                let fields =
                    last.as_ref().and_then(|frame| frame.as_ref().ok()?.trailers_ref()).unwrap_or(&none);
                let code = grpc_status(fields);
                let answer = Answer { status: 200, grpc: code.or(Some(UNKNOWN)), fields, body: None };
                this.end(code == Some(0), |attempt, now| attempt.answered(&answer, code.is_none(), now));
                this.inner = Body::empty();
                last
            }
        };
        Poll::Ready(frame)
    }

    pass_hints!(inner);
}
