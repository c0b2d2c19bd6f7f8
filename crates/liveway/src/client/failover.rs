//! Whether to try again, within one deadline and the service's retry budget, and what the caller gets if not.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use http::header::RETRY_AFTER;
use http::{HeaderMap, Request, Response};
use liveway_policy::service::Mode;
use liveway_policy::{Reason, Refusal};

use super::Step;
use super::answer::HOLD_TIME;
use super::job::Job;
use super::relay::{Local, Shared};
use crate::clock::{NEVER, Nanos, SECOND, nanos, within};
use crate::error::explained;
use crate::protocol::body::{Body, Peeked, Recording, Upload};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::reply;
use crate::runtime::counters::Outcome;

/// The most retries of a request that was never sent, besides those that the policy gives.
const FREE_RETRIES: u32 = 64;
/// A server that asks for a longer wait ends the retries.
const LONGEST_WAIT: Nanos = 30 * SECOND;

/// How an attempt ended, if not with a response that is final.
pub(super) enum Ended {
    /// With a response that the retry policy lists, the wait that it asks for, and whether it counts as a success.
    Listed(Response<Body>, Option<Nanos>, bool),
    Failed(CallError),
    /// The attempt's own limit passed, and not the deadline.
    TimedOut,
    /// With the status or code of an injected fault.
    Refused(Refusal, Option<u16>),
    Degraded(Response<Body>),
}

impl Ended {
    #[cold]
    pub(super) fn refused(refusal: impl Into<Refusal>) -> Box<Self> {
        Box::new(Self::Refused(refusal.into(), None))
    }

    #[cold]
    pub(super) fn failed(error: CallError) -> Box<Self> {
        Box::new(Self::Failed(error))
    }
}

/// What a call's earlier attempts have left.
#[derive(Default)]
pub(super) struct Retries {
    /// The instances that it has been to, each once.
    tried: Vec<usize>,
    free: u32,
    paid: u32,
    /// How many may have reached an instance.
    pub(super) sent: u32,
    /// What the caller gets if nothing better comes.
    best: Option<Box<Ended>>,
}

impl Retries {
    pub(super) fn after(tried: Vec<usize>) -> Box<Self> {
        Box::new(Self { tried, ..Self::default() })
    }
}

/// The wait that a response asks for, if it does. `NEVER` means "do not retry".
pub(super) fn asked_wait(fields: &HeaderMap, now: SystemTime) -> Option<Nanos> {
    if let Some(pushback) = fields.get(crate::protocol::grpc::PUSHBACK) {
        let millis =
            pushback.to_str().ok().and_then(|millis| u64::try_from(millis.parse::<i32>().ok()?).ok());
        return Some(millis.map_or(NEVER, |millis| millis * 1_000_000));
    }
    let text = fields.get(RETRY_AFTER)?.to_str().ok().filter(|text| !text.is_empty())?;
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(text.parse().map_or(NEVER, |seconds: u64| seconds.saturating_mul(SECOND)));
    }
    Some(nanos(httpdate::parse_http_date(text).ok()?.duration_since(now).unwrap_or_default()))
}

/// The last real response if there was one, and the last real failure rather than a refusal to try
/// again. A passed deadline is reported as such.
fn better(ended: Box<Ended>, earlier: Option<Box<Ended>>) -> Box<Ended> {
    let Some(earlier) = earlier else { return ended };
    match (&*ended, &*earlier) {
        (Ended::Listed(..), _) => ended,
        (Ended::Failed(error), _) if error.kind() == CallErrorKind::Middleware => ended,
        (Ended::Refused(refusal, _), _) if refusal.reason() == Reason::DeadlineExceeded => ended,
        (Ended::Refused(..) | Ended::Degraded(_), _) | (_, Ended::Listed(..)) => earlier,
        _ => ended,
    }
}

impl Job<'_> {
    #[inline]
    pub(super) fn tried(&self) -> &[usize] {
        self.retries.as_ref().map_or(&[], |retries| &retries.tried)
    }

    /// The number of the attempt under way, from 0.
    #[inline]
    pub(super) fn number(&self) -> u32 {
        self.retries.as_ref().map_or(0, |retries| retries.free + retries.paid)
    }

    pub(super) fn prepare_attempts(&mut self, request: &mut Request<Body>) {
        if self.steps.contains(Step::OPEN) && self.relay.is_none() {
            let (view, target, context) = (self.view.clone(), self.target.clone(), self.context.clone());
            self.relay = Some(Arc::new(Shared { view, target, context, attempt: Default::default() }));
        }
        if !self.effective.breakers.is_empty() {
            self.upload = Upload::of(request.body_mut(), self.view.settings.clock);
        }
        if self.steps.contains(Step::FAILOVER) && self.effective.cluster.mode == Mode::Failover {
            self.target.state.retry_budget.deposit();
            // Whatever its method, as a server may refuse a stream after its body has been read.
            self.recording = Some(Recording::start(request.body_mut(), self.view.settings.body_limit));
        }
    }

    /// Waits and readies the request for another attempt, or returns what the caller gets.
    pub(super) async fn fail_over(
        &mut self,
        ended: Box<Ended>,
        request: &mut Request<Body>,
    ) -> Result<(), Box<Ended>> {
        let (settings, mut retries) = (&self.view.settings, self.retries.take().unwrap_or_default());
        self.now = settings.clock.now();
        let (wait, is_fresh) = (self.wait_after(&ended, &mut retries), matches!(*ended, Ended::Listed(..)));
        let mut best = better(ended, retries.best.take());
        let retries = self.retries.insert(retries);
        let Some(wait) = wait else { return Err(best) };
        // Reading a failed response's body, if it is at hand, frees its connection for the retry.
        if let (Ended::Listed(response, ..), true) = (&mut *best, is_fresh) {
            let mut peeked = Peeked::new(std::mem::take(response.body_mut()));
            within(self.deadline.min(self.now + HOLD_TIME), settings.clock, peeked.fill(settings.body_limit))
                .await;
            *response.body_mut() = peeked.into_body();
        }
        (self.attempt, self.member, self.attempt_span) = (None, None, tracing::Span::none());
        if wait > 0 {
            tokio::time::sleep_until(settings.clock.instant(self.now + wait)).await;
        }
        self.now = settings.clock.now();
        let Some(body) = self.recording.as_ref().and_then(Recording::play) else { return Err(best) };
        (*request.body_mut(), retries.best) = (body, Some(best));
        self.target.state.traffic.retries.fetch_add(1, Relaxed);
        Ok(())
    }

    /// How long to wait before another attempt, if there is to be one.
    fn wait_after(&self, ended: &Ended, retries: &mut Retries) -> Option<Nanos> {
        let is_new = self.member.map_or(retries.free == 0, |member| !retries.tried.contains(&member));
        retries.tried.extend(self.member.filter(|_| is_new));
        let (never_sent, asked) = match ended {
            _ if !self.recording.as_ref()?.can_replay() => return None,
            Ended::Failed(error) if error.was_never_sent() => (true, None),
            Ended::Failed(error) if !error.is_local() && self.repeatable => (false, None),
            Ended::TimedOut if self.repeatable => (false, None),
            Ended::Listed(_, asked, _) => (false, *asked),
            _ => return None,
        };
        retries.sent += u32::from(!never_sent);
        // Once an instance has come round again, there is no other to turn to at once.
        if never_sent && is_new && retries.free < FREE_RETRIES {
            retries.free += 1;
            return Some(0);
        }
        let cluster = &self.effective.cluster;
        let wait = asked
            .unwrap_or_else(|| (nanos(cluster.interval) as f64 * (0.75 + fastrand::f64() / 2.0)) as Nanos);
        let in_time =
            asked.is_none_or(|wait| wait <= LONGEST_WAIT) && self.now.saturating_add(wait) < self.deadline;
        (in_time
            && retries.paid < cluster.retries
            && (never_sent || self.target.state.retry_budget.withdraw()))
        .then(|| {
            retries.paid += 1;
            wait
        })
    }

    #[cold]
    #[expect(clippy::boxed_local, reason = "unboxing it here keeps it out of the caller's future")]
    pub(super) fn finish(&mut self, ended: Box<Ended>) -> Result<Response<Body>, CallError> {
        let (failsafe, grpc) =
            (self.steps.contains(Step::FAILOVER) && self.effective.cluster.mode == Mode::Failsafe, self.grpc);
        let refuse = |refusal: Refusal, code: Option<u16>| match code {
            _ if failsafe => (reply::empty_success(refusal, grpc), Local::Degraded),
            Some(code) => (reply::refuse_with(refusal, grpc, Some(code)), Local::Refused(Some(code))),
            None => (reply::refuse(refusal, grpc), Local::Refused(None)),
        };
        let outcome = if matches!(*ended, Ended::Failed(_)) { Outcome::Error } else { Outcome::Refused };
        let own = match *ended {
            Ended::Listed(mut response, _, ok) => {
                self.ok = Some(ok);
                self.hand_over(&mut response);
                return Ok(response);
            }
            Ended::Degraded(response) => Ok((response, Local::Degraded)),
            Ended::Refused(refusal, code) => Ok(refuse(refusal, code)),
            Ended::TimedOut => Ok(refuse(
                Refusal::from(Reason::DeadlineExceeded).because("The last attempt timed out."),
                None,
            )),
            // tonic would report most transport errors as UNKNOWN.
            Ended::Failed(error)
                if failsafe && error.kind() != CallErrorKind::Middleware
                    || grpc && self.outermost && !error.is_local() =>
            {
                tracing::debug!(parent: &self.span, error = explained(&error), "a call failed");
                Ok(refuse(
                    Refusal::from(Reason::Unreachable)
                        .because(format_args!("`{}`: {error}.", self.target.service.name)),
                    error.grpc_code().filter(|_| grpc),
                ))
            }
            Ended::Failed(error) if self.outermost => Err(error.ending_a_call()),
            Ended::Failed(error) => Err(error),
        };
        self.span.record("attempts", self.number() + 1);
        self.timer.take().into_iter().for_each(|timer| timer.stop(outcome));
        let (mut response, local) = own?;
        match response.extensions().get::<Refusal>().map(Refusal::reason) {
            Some(reason) if self.outermost => {
                self.span.record("refusal", reason.as_str());
                self.target.state.traffic.refused(reason);
            }
            _ => drop(response.extensions_mut().insert(local)),
        }
        Ok(response)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_server_may_ask_for_any_wait_without_breaking_the_sum() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
        for (name, value, wait) in [
            ("retry-after", "2", Some(2 * SECOND)),
            ("retry-after", "Sun, 09 Sep 2001 01:46:43 GMT", Some(3 * SECOND)),
            ("retry-after", "Sun, 06 Nov 1994 08:49:37 GMT", Some(0)),
            ("retry-after", "99999999999999999999999", Some(NEVER)),
            ("retry-after", "-1", None),
            ("retry-after", "soon", None),
            ("grpc-retry-pushback-ms", "250", Some(SECOND / 4)),
            ("grpc-retry-pushback-ms", "-1", Some(NEVER)),
            ("grpc-retry-pushback-ms", "x", Some(NEVER)),
        ] {
            let fields = [(name.parse().unwrap(), value.parse().unwrap())].into_iter().collect();
            assert_eq!(asked_wait(&fields, now), wait, "{name}: {value}");
        }
    }
}
