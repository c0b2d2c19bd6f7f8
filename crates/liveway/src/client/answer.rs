//! Judging a response, and watching its body to the end.

use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::SystemTime;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, Response};
use http_body::{Body as _, Frame};
use liveway_policy::service::{Answer, FailureTest};
use tokio::time::Sleep;

use super::Step;
use super::attempt::Attempt;
use super::failover::{asked_wait, within};
use super::job::Job;
use super::send::Ended;
use crate::body::{Peeked, Polled, pass_hints};
use crate::clock::{Clock, NEVER, Nanos, SECOND, nanos};
use crate::descriptors::Direction;
use crate::reply::{grpc_fields, grpc_status};
use crate::telemetry::{Outcome, Timer};
use crate::{Body, CallError, CallErrorKind, Reason};

/// How long a body may take to arrive when a policy reads a code from it.
const READ_TIME: Nanos = SECOND;
/// How long a response is held back in case the rest of it is about to arrive.
const HOLD_TIME: Nanos = SECOND / 40;

pub(super) struct Answered {
    pub(super) response: Response<Body>,
    /// Until the body ends, for its place in flight and any outcome that the trailers decide.
    attempt: Option<Attempt>,
    /// Whether the retry policy lists it as a failure, and the wait that it then asks for.
    pub(super) listed: bool,
    pub(super) asked_wait: Option<Nanos>,
    /// Whether it is a success. `None` while a gRPC status is still to come.
    ok: Option<bool>,
    /// When it was judged, until it is set aside for a retry.
    at: Option<Nanos>,
}

/// The gRPC code that a client makes of a response with no `grpc-status`.
fn implied_code(status: u16) -> u16 {
    match status {
        400 => 13,
        401 => 16,
        403 => 7,
        404 => 12,
        429 | 502 | 503 | 504 => 14,
        _ => 2,
    }
}

/// A tonic server reports its own timer as CANCELLED.
fn correct_timeout(headers: &mut HeaderMap) {
    if grpc_status(headers) == Some(1)
        && headers.get("grpc-message").is_some_and(|message| message == "Timeout%20expired")
    {
        let _ = headers.try_insert("grpc-status", Reason::DeadlineExceeded.grpc_code().into());
    }
}

impl Job<'_> {
    #[inline]
    pub(super) async fn receive(
        &self,
        mut response: Response<Body>,
        mut attempt: Option<Attempt>,
        path: Option<PathAndQuery>,
        limit: Nanos,
    ) -> Ended {
        let (process, status) = (&self.view.process, response.status().as_u16());
        let now = process.clock.now();
        attempt.iter_mut().for_each(|attempt| attempt.heard(now));
        if self.grpc {
            correct_timeout(response.headers_mut());
        }
        let (path, is_open) =
            (path.as_ref().map_or("", PathAndQuery::path), !response.body().is_end_stream());
        let pending = self.grpc && is_open && status == 200 && grpc_status(response.headers()).is_none();
        let reads = is_open && (pending || !self.grpc) && {
            let head =
                Answer { status, grpc: self.grpc.then_some(0), fields: response.headers(), body: None };
            let mut tests = attempt
                .iter()
                .flat_map(Attempt::judges)
                .map(|policy| &policy.failure)
                .chain(self.retry_test());
            tests.any(|test| test.wants_body(&head))
                && (!self.grpc || process.descriptors.reads(path, Direction::Reply))
        };
        // A unary call's status follows its head at once. Waiting for it lets a call be retried
        // that fails in its trailers, or whose instance dies between the two.
        if !(reads || pending && self.retryable) {
            return self.judge(response, attempt, None, None, now);
        }
        let mut peeked = Peeked::new(std::mem::take(response.body_mut()));
        let until = limit.min(now + if reads { READ_TIME } else { HOLD_TIME });
        within(until, process.clock, Box::pin(peeked.fill(process.body_limit)).as_mut()).await;
        if let Some(error) = peeked.take_error() {
            return self.fail(attempt, CallError::new(CallErrorKind::NoAnswer, error));
        }
        let json = (reads && peeked.is_whole()).then(|| peeked.data()).and_then(|data| match self.grpc {
            true => process.descriptors.decode(path, Direction::Reply, &data),
            false => serde_json::from_slice(&data).ok(),
        });
        let trailers =
            (self.grpc && peeked.is_whole()).then(|| peeked.trailers().cloned().unwrap_or_default());
        *response.body_mut() = peeked.into_body();
        self.judge(response, attempt, trailers.as_ref(), json.as_ref(), process.clock.now())
    }

    fn retry_test(&self) -> Option<&FailureTest> {
        self.retryable.then_some(&self.node.cluster.failure)
    }

    /// `trailers` are given if a gRPC response has been read to its end.
    #[inline]
    fn judge(
        &self,
        response: Response<Body>,
        mut attempt: Option<Attempt>,
        trailers: Option<&HeaderMap>,
        body: Option<&serde_json::Value>,
        now: Nanos,
    ) -> Ended {
        let (status, fields) = (response.status().as_u16(), trailers.unwrap_or(response.headers()));
        let code = self.grpc.then(|| grpc_status(fields));
        if code == Some(None) && status == 200 && trailers.is_none() && !response.body().is_end_stream() {
            return Ended::Answered(Answered {
                response,
                attempt,
                listed: false,
                asked_wait: None,
                ok: None,
                at: Some(now),
            });
        }
        let answer = Answer {
            status,
            grpc: code.map(|code| code.unwrap_or_else(|| implied_code(status))),
            fields,
            body,
        };
        attempt.iter_mut().for_each(|attempt| attempt.answered(&answer, code == Some(None), now));
        let listed = self.retry_test().is_some_and(|test| test.fails(&answer));
        let (asked_wait, ok) = (
            listed.then(|| asked_wait(fields, SystemTime::now())).flatten(),
            answer.grpc.map_or(status < 500, |code| code == 0),
        );
        Ended::Answered(Answered { response, attempt, listed, asked_wait, ok: Some(ok), at: Some(now) })
    }

    /// Reads a failed response's body if it is at hand, which frees its connection for the retry.
    pub(super) async fn set_aside(&self, answered: &mut Answered) {
        let Some(at) = answered.at.take() else { return };
        let (process, mut peeked) =
            (&self.view.process, Peeked::new(std::mem::take(answered.response.body_mut())));
        within(self.deadline.min(at + HOLD_TIME), process.clock, pin!(peeked.fill(process.body_limit))).await;
        (*answered.response.body_mut(), answered.attempt) = (peeked.into_body(), None);
    }

    /// The response as the caller gets it.
    #[inline]
    pub(super) fn hand_over(&self, answered: Answered, mut timer: Option<Timer>) -> Response<Body> {
        let (Answered { response, attempt, ok, at, .. }, clock) = (answered, self.view.process.clock);
        if let Some((ok, timer)) = ok.and_then(|ok| Some((ok, timer.take()?))) {
            timer.stop_at(if ok { Outcome::Ok } else { Outcome::Error }, at.unwrap_or_else(|| clock.now()));
        }
        if response.body().is_end_stream() {
            return response;
        }
        let idle = self
            .node
            .cluster
            .body_idle_timeout
            .filter(|_| self.steps.contains(Step::FAILOVER))
            .map_or(NEVER, nanos);
        let limits = Limits {
            clock,
            deadline: self.deadline,
            own_deadline: self.own_deadline,
            idle,
            timer: None,
            waiting: false,
            frames: 0,
        };
        response.map(|inner| Body::boxed(Watched { inner, attempt, timer, undecided: ok.is_none(), limits }))
    }
}

struct Watched {
    inner: Body,
    attempt: Option<Attempt>,
    timer: Option<Timer>,
    /// Whether a gRPC status is still to come.
    undecided: bool,
    limits: Limits,
}

struct Limits {
    clock: Clock,
    deadline: Nanos,
    own_deadline: bool,
    idle: Nanos,
    timer: Option<Pin<Box<Sleep>>>,
    /// Whether the timer is set for the frame that is being waited for.
    waiting: bool,
    frames: u8,
}

impl Limits {
    fn poll_passed(&mut self, cx: &mut Context<'_>) -> bool {
        if self.deadline == NEVER && self.idle == NEVER {
            return false;
        } else if !std::mem::replace(&mut self.waiting, true) {
            let at = self.clock.instant(self.deadline.min(self.clock.now().saturating_add(self.idle)));
            self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at))).as_mut().reset(at);
        }
        self.timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_ready())
    }

    /// A body that is never waited for must end at the deadline too.
    fn passed_unnoticed(&mut self) -> bool {
        (self.waiting, self.frames) = (false, self.frames.wrapping_add(1));
        self.frames.is_multiple_of(16) && self.deadline != NEVER && self.clock.now() >= self.deadline
    }
}

impl Watched {
    /// Lets go of everything. If a gRPC status was still to come, `learn` is told how it ended.
    fn end(&mut self, ok: bool, learn: impl FnOnce(&mut Attempt, Nanos)) -> bool {
        let (attempt, undecided) = (self.attempt.take(), std::mem::take(&mut self.undecided));
        if let Some(mut attempt) = attempt.filter(|_| undecided) {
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
        let reason = Reason::DeadlineExceeded;
        self.inner = Body::empty();
        match self.end(false, |attempt, now| attempt.timed_out(own_deadline || now < deadline, now)) {
            true => Ok(Frame::trailers(grpc_fields(reason.grpc_code(), &reason.into()))),
            false => Err(CallError::new(CallErrorKind::Timeout, crate::Refusal::from(reason))),
        }
    }
}

impl http_body::Body for Watched {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let frame = match this.inner.poll(cx) {
            Poll::Pending if !this.limits.poll_passed(cx) => return Poll::Pending,
            Poll::Pending => Some(this.time_out()),
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && !this.inner.is_end_stream() => {
                Some(if this.limits.passed_unnoticed() { this.time_out() } else { Ok(frame) })
            }
            Poll::Ready(Some(Err(error))) => {
                let (reason, is_reset) = (Reason::Unreachable, error.is_reset());
                this.inner = Body::empty();
                let lost = this.end(false, |attempt, now| attempt.failed(&error, now)) && !is_reset;
                Some(if lost {
                    Ok(Frame::trailers(grpc_fields(reason.grpc_code(), &reason.into())))
                } else {
                    Err(error)
                })
            }
            Poll::Ready(last) => {
                let none = HeaderMap::new();
                let fields =
                    last.as_ref().and_then(|frame| frame.as_ref().ok()?.trailers_ref()).unwrap_or(&none);
                let code = grpc_status(fields);
                let answer =
                    Answer { status: 200, grpc: code.or(Some(implied_code(200))), fields, body: None };
                this.end(code == Some(0), |attempt, now| attempt.answered(&answer, code.is_none(), now));
                this.inner = Body::empty();
                last
            }
        };
        Poll::Ready(frame)
    }

    pass_hints!(inner);
}
