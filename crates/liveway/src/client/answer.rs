//! Judging a response, and handing it to the caller.

use std::time::SystemTime;

use http::{HeaderMap, Response};
use http_body::Body as _;
use liveway_policy::route::edge::Origin;
use liveway_policy::service::{Answer, FailureTest};
use liveway_policy::{Reason, Refusal};

use super::Step;
use super::attempt::Attempt;
use super::failover::{Ended, asked_wait};
use super::job::Job;
use super::relay::Local;
use super::watched::{Limits, Watched};
use crate::clock::{Alarm, NEVER, Nanos, SECOND, nanos, within};
use crate::protocol::body::{Body, Peeked, Upload};
use crate::protocol::descriptors::Direction;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::grpc::{correct_tonic_timeout, implied_code, status as grpc_status};
use crate::protocol::reply::says_deadline_exceeded;
use crate::runtime::counters::Outcome;

/// How long a body may take to arrive when a policy reads a code from it.
const READ_TIME: Nanos = SECOND;
/// How long a response is held back in case the rest of it is about to arrive.
pub(super) const HOLD_TIME: Nanos = SECOND / 40;

/// An instance is sent the time left in whole milliseconds, so its timer may run out a little before ours.
pub(super) const TIMER_SLACK: Nanos = SECOND / 500;
/// A gRPC stream that lasts this long after its head has passed as a probe. It may never end, and its
/// breaker waits for it for longer than this.
const PROBE_PROOF: Nanos = 5 * SECOND;
/// An HTTP body that lasts this long is a success. Failures count at once, and would otherwise fill the
/// window of a service whose responses stream.
const BODY_PROOF: Nanos = SECOND;

/// Why a body is read before its response is judged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    /// A policy reads a code or a message from it.
    ForItsContent,
    /// A unary gRPC call's status follows its head at once. Waiting for it lets a call be retried that
    /// fails in its trailers, or whose instance dies between the two.
    ForItsStatus,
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
        self.now = self.view.settings.clock.now();
    }

    /// Whether the instance's own timer, which is set to the attempt's limit, may have run out.
    #[inline]
    fn is_at_limit(&self) -> bool {
        self.now.saturating_add(TIMER_SLACK) >= self.limit
    }

    #[cold]
    pub(super) fn fail(&mut self, error: CallError) -> Box<Ended> {
        self.reclaim();
        if error.kind() == CallErrorKind::NoAnswer && self.is_at_limit() {
            return self.expire(false);
        }
        // A client of a gateway can doom an attempt: by never sending its body, or by giving gRPC's content
        // type to a request for an instance that has only ever spoken plain HTTP.
        let is_stalled =
            !self.grpc && self.upload.as_ref().is_some_and(|upload| upload.waited_until() == NEVER);
        let is_foreign = self.grpc && self.origin != Origin::Service;
        self.attempt.take_if(|attempt| {
            is_stalled && error.kind() != CallErrorKind::Connect || is_foreign && attempt.is_to_plain_http()
        });
        self.attempt.take().into_iter().for_each(|mut attempt| attempt.failed(&error, self.now));
        Ended::failed(error)
    }

    /// Ends an attempt at its limit. If it was still `connecting`, nothing has been sent.
    #[cold]
    pub(super) fn expire(&mut self, connecting: bool) -> Box<Ended> {
        self.reclaim();
        let (is_own, mut attempt) = (self.limit < self.deadline, self.attempt.take());
        if connecting && (is_own || self.own_deadline) {
            let error = CallError::new(CallErrorKind::Connect, "the attempt's time ran out first");
            attempt.iter_mut().for_each(|attempt| attempt.failed(&error, self.now));
            return if is_own { Ended::failed(error) } else { Ended::refused(Reason::DeadlineExceeded) };
        }
        let waited_until = self.upload.as_ref().map_or(0, Upload::waited_until);
        if let Some(attempt) = &mut attempt {
            // A call whose body was slow to come has left the instance less than its time.
            let had_its_time =
                waited_until.saturating_sub(attempt.sent_at) <= self.now.saturating_sub(waited_until);
            attempt.sent_at = attempt.sent_at.max(waited_until.min(self.now));
            attempt.timed_out((is_own || self.own_deadline) && had_its_time, self.now);
        }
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
        if self.grpc {
            correct_tonic_timeout(response.headers_mut());
        }
        let (status, fields) = (response.status().as_u16(), response.headers());
        if self.is_at_limit() && says_deadline_exceeded(fields) {
            return Err(self.expire(false));
        }
        if let Some(attempt) = &mut self.attempt {
            // The time that the request's body took to come is not the instance's.
            let waited_until = self.upload.as_ref().map_or(0, Upload::waited_until);
            attempt.sent_at = attempt.sent_at.max(waited_until.min(self.now));
            attempt.heard(self.now, self.grpc);
        }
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
        let (settings, mut peeked) = (&self.view.settings, Peeked::new(std::mem::take(response.body_mut())));
        let until =
            self.limit.min(self.now + if reading == Reading::ForItsContent { READ_TIME } else { HOLD_TIME });
        within(until, settings.clock, peeked.fill(settings.body_limit)).await;
        if let Some(error) = peeked.take_error() {
            let is_ours = error.kind() == CallErrorKind::Request;
            return Err(self.fail(if is_ours {
                error
            } else {
                CallError::new(CallErrorKind::NoAnswer, error)
            }));
        }
        let json = (reading == Reading::ForItsContent && peeked.is_whole()).then(|| peeked.data()).and_then(
            |data| match &self.rpc {
                Some(method) => settings.descriptors.decode(method.path(), Direction::Reply, &data),
                None => serde_json::from_slice(&data).ok(),
            },
        );
        let trailers =
            (self.grpc && peeked.is_whole()).then(|| peeked.trailers().cloned().unwrap_or_default());
        (*response.body_mut(), self.now) = (peeked.into_body(), settings.clock.now());
        if self.is_at_limit() && trailers.as_ref().is_some_and(says_deadline_exceeded) {
            return Err(self.expire(false));
        }
        self.judge(response, trailers.as_ref(), json.as_ref())
    }

    fn retry_test(&self) -> Option<&FailureTest> {
        self.retryable.then_some(&self.effective.cluster.failure)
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
            grpc: code.map(|code| code.unwrap_or_else(|| implied_code(response.status()))),
            fields,
            body,
        };
        let ok = answer.grpc.map_or(status < 500, |code| code == 0);
        let is_listed = self.retry_test().is_some_and(|test| test.fails(&answer));
        if let Some(attempt) = &mut self.attempt {
            let may_break_off = ok && !self.grpc && !is_listed && !response.body().is_end_stream();
            if !(may_break_off && attempt.can_wait_for_body(&answer)) {
                attempt.answered(&answer, code == Some(None) && !(400..500).contains(&status), self.now);
            }
        }
        if is_listed {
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
                .effective
                .cluster
                .body_idle_timeout
                .filter(|_| self.steps.contains(Step::FAILOVER))
                .map_or(NEVER, nanos);
            let limits = Limits::new(self.view.settings.clock, self.deadline, self.own_deadline, idle);
            let (inner, attempt, timer) =
                (std::mem::take(response.body_mut()), self.attempt.take(), self.timer.take());
            let proof = attempt.as_ref().and_then(|attempt| match self.ok {
                None => attempt.is_probe().then_some(PROBE_PROOF),
                Some(_) => attempt.is_unjudged().then_some(BODY_PROOF),
            });
            let proof = proof.map(|time| (self.now + time, Alarm::default()));
            *response.body_mut() =
                Body::boxed(Watched { inner, attempt, timer, undecided: self.ok.is_none(), proof, limits });
        }
    }
}
