//! Attempt after attempt, under one deadline and the service's retry budget.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::SystemTime;

use http::header::RETRY_AFTER;
use http::request::Parts;
use http::{HeaderMap, Response};
use liveway_policy::service::Mode;
use smallvec::SmallVec;

use super::job::Job;
use super::relay::Local;
use super::send::Ended;
use super::{Inner, Step};
use crate::body::Recording;
use crate::clock::{Clock, NEVER, Nanos, SECOND, nanos};
use crate::error::explained;
use crate::telemetry::{Outcome, Timer};
use crate::{Body, CallError, CallErrorKind, Reason, Refusal, reply};

/// The instances that a call has been to.
pub(super) type Tried = SmallVec<[usize; 4]>;

/// The most retries of a request that was never sent, besides those that the policy gives.
const FREE_RETRIES: u32 = 64;
/// A server that asks for a longer wait ends the retries.
const LONGEST_WAIT: Nanos = 30 * SECOND;

/// The future's output, or `None` at `limit`. Most are ready at once or have no limit, and need no timer.
#[inline]
pub(super) async fn within<F: Future>(
    limit: Nanos,
    clock: Clock,
    mut future: Pin<&mut F>,
) -> Option<F::Output> {
    let mut timer = None;
    poll_fn(move |cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending if limit == NEVER => Poll::Pending,
        Poll::Pending => timer
            .get_or_insert_with(|| Box::pin(tokio::time::sleep_until(clock.instant(limit))))
            .as_mut()
            .poll(cx)
            .map(|()| None),
    })
    .await
}

/// The wait that a response asks for, if it does. `NEVER` means "do not retry".
pub(super) fn asked_wait(fields: &HeaderMap, now: SystemTime) -> Option<Nanos> {
    if let Some(pushback) = fields.get(reply::PUSHBACK) {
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

/// How many retries of each kind a call has made.
#[derive(Default)]
struct Spent {
    free: u32,
    paid: u32,
}

impl Job<'_> {
    #[inline]
    pub(super) async fn failover<S: Inner>(&mut self, inner: &mut S, head: Parts, body: Body) -> Ended {
        let (process, mut now) = (&self.view.process, self.started);
        let fails_over = self.steps.contains(Step::FAILOVER) && self.node.cluster.mode == Mode::Failover;
        // Kept for the next attempt.
        let mut kept = None;
        let mut next = if fails_over {
            self.target.state.budget.deposit();
            let (head, recording) = kept
                .insert((head, Recording::new(body, if self.retryable { process.body_limit } else { 0 })));
            (head.clone(), recording.play().unwrap_or_default())
        } else {
            (head, body)
        };
        let (mut spent, mut best) = (Spent::default(), None);
        loop {
            let (number, mut member) = (spent.free + spent.paid, None);
            let ended = self.send(inner, next.0, next.1, number, now, &mut member).await;
            self.attempts = number + 1;
            let Some((head, recording)) = kept.as_ref().filter(|_| best.is_some() || !ended.is_final())
            else {
                return ended;
            };
            let wait = self.wait_after(&ended, member, &mut spent, recording);
            let ended = self.better(ended, best.take().map(|best: Box<Ended>| *best));
            let Some(wait) = wait else { return ended };
            let ended = Box::pin(self.pause(ended, wait)).await;
            let Some(body) = recording.play() else { return ended };
            self.target.state.traffic.retries.fetch_add(1, Relaxed);
            (next, best, now) = ((head.clone(), body), Some(Box::new(ended)), process.clock.now());
        }
    }

    /// How long to wait before another attempt, if there is to be one.
    fn wait_after(
        &mut self,
        ended: &Ended,
        member: Option<usize>,
        spent: &mut Spent,
        recording: &Recording,
    ) -> Option<Nanos> {
        let is_new = member.map_or(spent.free == 0, |member| !self.tried.contains(&member));
        self.tried.extend(member.filter(|_| is_new));
        let (never_sent, asked) = match ended {
            _ if !recording.can_replay() => return None,
            Ended::Failed(error)
                if matches!(error.kind(), CallErrorKind::Connect | CallErrorKind::Unsent) =>
            {
                (true, None)
            }
            Ended::Failed(error) if error.kind() != CallErrorKind::Request && self.repeatable => {
                (false, None)
            }
            Ended::TimedOut if self.repeatable => (false, None),
            Ended::Answered(answered) if answered.listed => (false, answered.asked_wait),
            _ => return None,
        };
        // Once an instance has come round again, there is no other to turn to at once.
        if never_sent && is_new && spent.free < FREE_RETRIES {
            spent.free += 1;
            return Some(0);
        }
        let cluster = &self.node.cluster;
        let wait = asked
            .unwrap_or_else(|| (nanos(cluster.interval) as f64 * (0.75 + fastrand::f64() / 2.0)) as Nanos);
        let in_time = asked.is_none_or(|wait| wait <= LONGEST_WAIT)
            && self.view.process.clock.now().saturating_add(wait) < self.deadline;
        (in_time && spent.paid < cluster.retries && (never_sent || self.target.state.budget.withdraw())).then(
            || {
                spent.paid += 1;
                wait
            },
        )
    }

    /// What the caller gets if no further attempt is made: the last real response if there was one,
    /// and the last real failure rather than a refusal to try again. A passed deadline is reported as such.
    fn better(&self, ended: Ended, earlier: Option<Ended>) -> Ended {
        match (&ended, earlier) {
            (Ended::Answered(_), _) | (_, None) => ended,
            (Ended::Refused(refusal, _), _) if refusal.reason() == Reason::DeadlineExceeded => ended,
            (Ended::Refused(..) | Ended::Degraded(_), Some(earlier))
            | (_, Some(earlier @ Ended::Answered(_))) => earlier,
            _ => ended,
        }
    }

    /// Waits, with a response that may yet be returned set aside.
    async fn pause(&self, mut ended: Ended, wait: Nanos) -> Ended {
        let clock = self.view.process.clock;
        let until = clock.now() + wait;
        if let Ended::Answered(answered) = &mut ended {
            self.set_aside(answered).await;
        }
        if wait > 0 {
            tokio::time::sleep_until(clock.instant(until)).await;
        }
        ended
    }

    #[inline]
    pub(super) fn timer(&self) -> Option<Timer> {
        self.outermost.then(|| self.target.state.traffic.start(self.view.process.clock, self.started))
    }

    #[inline]
    pub(super) fn finish(&self, ended: Ended, timer: Option<Timer>) -> Result<Response<Body>, CallError> {
        self.span.record("attempts", self.attempts);
        match ended {
            Ended::Answered(answered) => Ok(self.hand_over(answered, timer)),
            other => self.give_up(other, timer),
        }
    }

    fn give_up(&self, ended: Ended, timer: Option<Timer>) -> Result<Response<Body>, CallError> {
        let failsafe = self.steps.contains(Step::FAILOVER) && self.node.cluster.mode == Mode::Failsafe;
        let is_refusal = !matches!(ended, Ended::Failed(_));
        timer
            .into_iter()
            .for_each(|timer| timer.stop(if is_refusal { Outcome::Refused } else { Outcome::Error }));
        let refuse = |refusal: Refusal, code: Option<u16>| match code {
            _ if failsafe => (reply::empty_success(refusal, self.grpc), Local::Degraded),
            Some(code) => (reply::refuse_with(refusal, self.grpc, code), Local::Refused(Some(code))),
            None => (reply::refuse(refusal, self.grpc), Local::Refused(None)),
        };
        let (mut response, local) = match ended {
            Ended::Answered(answered) => return Ok(answered.response),
            Ended::Degraded(response) => (*response, Local::Degraded),
            Ended::Refused(refusal, code) => refuse(refusal, code),
            Ended::TimedOut => {
                refuse(Refusal::from(Reason::DeadlineExceeded).because("The last attempt timed out."), None)
            }
            // tonic would report most transport errors as UNKNOWN.
            Ended::Failed(error)
                if failsafe || self.grpc && self.outermost && error.kind() != CallErrorKind::Request =>
            {
                tracing::debug!(parent: &self.span, error = explained(&error), "a call failed");
                refuse(
                    Refusal::from(Reason::Unreachable)
                        .because(format_args!("`{}`: {error}.", self.target.service.name)),
                    None,
                )
            }
            Ended::Failed(error) => return Err(error),
        };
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
