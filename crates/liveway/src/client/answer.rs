//! Judging a response, and handing it to the caller.

use std::time::SystemTime;

use http::{HeaderMap, Response};
use http_body::Body as _;
use liveway_policy::service::{Answer, FailureTest};

use super::Step;
use super::attempt::Attempt;
use super::failover::{Ended, asked_wait};
use super::job::Job;
use super::relay::Local;
use super::watched::{Limits, Watched};
use crate::body::Peeked;
use crate::clock::{NEVER, Nanos, SECOND, nanos, within};
use crate::descriptors::Direction;
use crate::reply::grpc_status;
use crate::telemetry::Outcome;
use crate::{Body, CallError, CallErrorKind, Reason, Refusal};

/// How long a body may take to arrive when a policy reads a code from it.
const READ_TIME: Nanos = SECOND;
/// How long a response is held back in case the rest of it is about to arrive.
pub(super) const HOLD_TIME: Nanos = SECOND / 40;

/// Why a body is read before its response is judged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    /// A policy reads a code or a message from it.
    ForItsContent,
    /// A unary gRPC call's status follows its head at once. Waiting for it lets a call be retried that
    /// fails in its trailers, or whose instance dies between the two.
    ForItsStatus,
}

/// The gRPC code that a client makes of a response with no `grpc-status`.
pub(super) fn implied_code(status: u16) -> u16 {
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
    /// Takes the attempt back from the layers inside, unless one of them has settled it.
    #[inline]
    fn reclaim(&mut self) {
        if let Some(shared) =
            self.relay.as_ref().filter(|_| self.steps.contains(Step::OPEN) && self.attempt.is_none())
        {
            let slot = &mut *shared.attempt.lock();
            (self.attempt, self.member) = (slot.0.take(), slot.1);
        }
        self.now = self.view.process.clock.now();
    }

    #[cold]
    pub(super) fn fail(&mut self, error: CallError) -> Box<Ended> {
        self.reclaim();
        self.attempt.take().into_iter().for_each(|mut attempt| attempt.failed(&error, self.now));
        Ended::failed(error)
    }

    #[cold]
    pub(super) fn expire(&mut self) -> Box<Ended> {
        self.reclaim();
        let is_own = self.limit < self.deadline;
        self.attempt
            .take()
            .into_iter()
            .for_each(|mut attempt| attempt.timed_out(is_own || self.own_deadline, self.now));
        if is_own { Box::new(Ended::TimedOut) } else { Ended::refused(Reason::DeadlineExceeded) }
    }

    /// Notes that a response has begun, and says whether its body must be read to judge it.
    pub(super) fn receive(&mut self, response: &mut Response<Body>) -> Result<Option<Reading>, Box<Ended>> {
        self.reclaim();
        if self.steps.contains(Step::OPEN)
            && let Some(local) = response.extensions_mut().remove()
        {
            return Err(Box::new(match (local, response.extensions().get::<Refusal>()) {
                (Local::Refused(code), Some(refusal)) => Ended::Refused(refusal.clone(), code),
                _ => Ended::Degraded(std::mem::take(response)),
            }));
        }
        if let Some(attempt) = &mut self.attempt {
            attempt.heard(self.now);
        }
        if self.grpc {
            correct_timeout(response.headers_mut());
        }
        let (status, fields) = (response.status().as_u16(), response.headers());
        if response.body().is_end_stream() || self.grpc && (status != 200 || grpc_status(fields).is_some()) {
            return Ok(None);
        }
        let head = Answer { status, grpc: self.grpc.then_some(0), fields, body: None };
        let mut tests = self
            .attempt
            .iter()
            .flat_map(Attempt::judges)
            .map(|policy| &policy.failure)
            .chain(self.retry_test());
        if (!self.grpc || self.rpc.is_some()) && tests.any(|test| test.wants_body(&head)) {
            return Ok(Some(Reading::ForItsContent));
        }
        Ok((self.grpc && self.retryable).then_some(Reading::ForItsStatus))
    }

    pub(super) async fn read_ahead(
        &mut self,
        response: &mut Response<Body>,
        reading: Reading,
    ) -> Result<(), Box<Ended>> {
        let (process, mut peeked) = (&self.view.process, Peeked::new(std::mem::take(response.body_mut())));
        let until =
            self.limit.min(self.now + if reading == Reading::ForItsContent { READ_TIME } else { HOLD_TIME });
        within(until, process.clock, peeked.fill(process.body_limit)).await;
        if let Some(error) = peeked.take_error() {
            return Err(self.fail(CallError::new(CallErrorKind::NoAnswer, error)));
        }
        let json = (reading == Reading::ForItsContent && peeked.is_whole()).then(|| peeked.data()).and_then(
            |data| match &self.rpc {
                Some(method) => process.descriptors.decode(method.path(), Direction::Reply, &data),
                None => serde_json::from_slice(&data).ok(),
            },
        );
        let trailers =
            (self.grpc && peeked.is_whole()).then(|| peeked.trailers().cloned().unwrap_or_default());
        (*response.body_mut(), self.now) = (peeked.into_body(), process.clock.now());
        self.judge(response, trailers.as_ref(), json.as_ref())
    }

    fn retry_test(&self) -> Option<&FailureTest> {
        self.retryable.then_some(&self.node.cluster.failure)
    }

    /// Tells the breakers and the balancer, and fails if the retry policy lists the response.
    /// `trailers` are given if a gRPC response has been read to its end.
    pub(super) fn judge(
        &mut self,
        response: &mut Response<Body>,
        trailers: Option<&HeaderMap>,
        body: Option<&serde_json::Value>,
    ) -> Result<(), Box<Ended>> {
        let (status, fields) = (response.status().as_u16(), trailers.unwrap_or(response.headers()));
        let code = self.grpc.then(|| grpc_status(fields));
        if code == Some(None) && status == 200 && trailers.is_none() && !response.body().is_end_stream() {
            return Ok(());
        }
        let answer = Answer {
            status,
            grpc: code.map(|code| code.unwrap_or_else(|| implied_code(status))),
            fields,
            body,
        };
        if let Some(attempt) = &mut self.attempt {
            attempt.answered(&answer, code == Some(None), self.now);
        }
        let ok = answer.grpc.map_or(status < 500, |code| code == 0);
        if self.retry_test().is_some_and(|test| test.fails(&answer)) {
            let wait = asked_wait(fields, SystemTime::now());
            return Err(Box::new(Ended::Listed(std::mem::take(response), wait, ok)));
        }
        self.ok = Some(ok);
        Ok(())
    }

    /// Counts the call if its outcome is known, and has its body watched if it has one.
    pub(super) fn hand_over(&mut self, response: &mut Response<Body>) {
        if !self.span.is_none() {
            self.span.record("attempts", self.number() + 1);
        }
        if let Some(ok) = self.ok
            && let Some(timer) = self.timer.take()
        {
            timer.stop_at(if ok { Outcome::Ok } else { Outcome::Error }, self.now);
        }
        if !response.body().is_end_stream() {
            let idle = self
                .node
                .cluster
                .body_idle_timeout
                .filter(|_| self.steps.contains(Step::FAILOVER))
                .map_or(NEVER, nanos);
            let limits = Limits::new(self.view.process.clock, self.deadline, self.own_deadline, idle);
            let (inner, attempt, timer) =
                (std::mem::take(response.body_mut()), self.attempt.take(), self.timer.take());
            *response.body_mut() =
                Body::boxed(Watched { inner, attempt, timer, undecided: self.ok.is_none(), limits });
        }
    }
}
