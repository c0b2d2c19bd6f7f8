//! Whether a call gets another attempt, and what its caller hears of if not.

use std::mem::take;
use std::sync::atomic::Ordering::Relaxed;

use http::Request;
use liveway_policy::Reason;
use liveway_policy::service::Mode;
use tracing::Span;

use super::pauses::{Opening, Pauses};
use super::saved::SavedRequest;
use super::wait::AskedWait;
use crate::client::attempt::{Attempt, Plan};
use crate::client::call::Call;
use crate::client::failure::{AttemptFailure, OwnAnswer, reason_of};
use crate::clock::{Nanos, SECOND, nanos, within};
use crate::protocol::body::{Body, Peeked};
use crate::protocol::error::CallErrorKind;

/// How long a response is held back in case the rest of it is about to arrive.
pub(in crate::client) const HOLD_TIME: Nanos = SECOND / 40;
/// The most retries of a request that was never sent, besides those that the policy gives.
const FREE_RETRIES: u32 = 64;
/// A server that asks for a longer wait ends the retries.
const LONGEST_WAIT: Nanos = 30 * SECOND;
/// The pause before a retry is up to this share shorter or longer than the policy's `interval`.
const JITTER: f64 = 0.25;

/// The retry state of one call.
pub(in crate::client) struct Retries {
    /// `None` unless the call is under `failover`.
    request: Option<SavedRequest>,
    /// The retries so far of a request that was never sent, to an instance not yet tried.
    free: u32,
    /// The retries so far that count towards the policy's `retry`.
    counted: u32,
    pauses: Pauses,
    /// What the caller gets if nothing better comes.
    best: Option<Box<AttemptFailure>>,
}

/// What makes a failure one to retry.
#[derive(Clone, Copy)]
enum RetryCause {
    NeverSent,
    /// The request may have run. Its response may have asked for a wait.
    Sent {
        asked_wait: Option<AskedWait>,
    },
}

impl Retries {
    #[inline]
    pub(in crate::client) fn new(call: &Call<'_>, request: &mut Request<Body>) -> Self {
        let mut saved = None;
        if call.retry.mode == Mode::Failover {
            call.target.state.retry_budget.deposit();
            // A request of any method is kept, since a server may refuse a stream after reading its body.
            saved = Some(SavedRequest::of(request, call.settings().body_limit));
        }
        Self { request: saved, free: 0, counted: 0, pauses: Pauses::default(), best: None }
    }

    /// Ends a failed attempt, waits, and puts the request for the next one in `request`. If there is to be
    /// no other attempt, the error is what the caller hears of.
    pub(in crate::client) async fn plan_another(
        &mut self,
        mut attempt: Attempt<'_>,
        failure: Box<AttemptFailure>,
        request: &mut Request<Body>,
    ) -> Result<Plan, Box<AttemptFailure>> {
        let call = attempt.call;
        attempt.reservation = None;
        attempt.span = Span::none();
        let Some(cause) = self.cause(call, &failure) else { return Err(self.better(failure)) };

        let mut tried = take(&mut attempt.plan.tried);
        let is_first_at_instance = attempt.member.map_or(self.free == 0, |member| !tried.contains(&member));
        if is_first_at_instance {
            tried.extend(attempt.member);
        }
        let opening = self.next_opening(&attempt, cause, &tried);
        let Some(wait) = self.allow(call, cause, is_first_at_instance, opening) else {
            return Err(self.better(failure));
        };

        let best = self.better(release(call, failure).await);
        if wait > 0 {
            let clock = call.clock();
            tokio::time::sleep_until(clock.instant(clock.now() + wait)).await;
        }
        let Some(replayed) = self.request.as_ref().and_then(SavedRequest::replay) else { return Err(best) };
        *request = replayed;
        self.best = Some(best);
        call.target.state.traffic.retries.fetch_add(1, Relaxed);

        Ok(Plan {
            earlier: attempt.plan.earlier + 1,
            earlier_sent: attempt.plan.earlier_sent + u32::from(matches!(cause, RetryCause::Sent { .. })),
            tried,
            preferred: opening.member,
            ..Plan::default()
        })
    }

    /// Notes a `Retry-After`, and finds the instance that such waits leave free first.
    fn next_opening(&mut self, failed: &Attempt<'_>, cause: RetryCause, tried: &[usize]) -> Opening {
        let now = failed.call.clock().now();
        self.pauses.forget_ended(now);
        if let RetryCause::Sent { asked_wait: Some(AskedWait::RetryAfter(wait)) } = cause {
            self.pauses.add(failed.member, now.saturating_add(wait));
        }
        match &self.request {
            Some(request) if !self.pauses.is_empty() => {
                self.pauses.next_opening(failed, &request.head(), tried)
            }
            _ => Opening::default(),
        }
    }

    /// `None` if this request is not to be sent again after such a failure.
    fn cause(&self, call: &Call<'_>, failure: &AttemptFailure) -> Option<RetryCause> {
        if !self.request.as_ref()?.can_replay() {
            return None;
        }
        let unanswered = call.retry.may_run_twice.then_some(RetryCause::Sent { asked_wait: None });
        match failure {
            AttemptFailure::RetryableResponse { asked_wait, .. } => {
                Some(RetryCause::Sent { asked_wait: *asked_wait })
            }
            AttemptFailure::Error(error) if error.was_never_sent() => Some(RetryCause::NeverSent),
            AttemptFailure::Error(error) if error.is_local() => None,
            AttemptFailure::Error(_) | AttemptFailure::Own { kind: OwnAnswer::AttemptTimedOut, .. } => {
                unanswered
            }
            AttemptFailure::Own { .. } => None,
        }
    }

    /// Spends a retry, if the policy, the deadline and the budget have one left. Returns the wait before it.
    fn allow(
        &mut self,
        call: &Call<'_>,
        cause: RetryCause,
        is_first_at_instance: bool,
        opening: Opening,
    ) -> Option<Nanos> {
        let now = call.clock().now();
        let pause_left = opening.at.map(|at| at.saturating_sub(now));

        // Once an instance has come round again, there is no other to turn to at once.
        let is_free = matches!(cause, RetryCause::NeverSent) && is_first_at_instance && pause_left.is_none();
        if is_free && self.free < FREE_RETRIES {
            self.free += 1;
            return Some(0);
        }

        let cluster = &call.effective.cluster;
        let asked_wait = match cause {
            RetryCause::Sent { asked_wait: Some(AskedWait::Pushback(wait)) } => Some(wait).max(pause_left),
            _ => pause_left,
        };
        let wait = match asked_wait {
            Some(wait) if wait > LONGEST_WAIT => return None,
            Some(wait) => wait,
            None => {
                (nanos(cluster.interval) as f64 * (1.0 - JITTER + 2.0 * JITTER * fastrand::f64())) as Nanos
            }
        };
        let is_in_time = now.saturating_add(wait) < call.deadline.at;
        if !is_in_time || self.counted >= cluster.retries {
            return None;
        }
        if matches!(cause, RetryCause::Sent { .. }) && !call.target.state.retry_budget.withdraw() {
            return None;
        }
        self.counted += 1;
        Some(wait)
    }

    /// Of the latest failure and the best earlier one, the one that tells the caller more.
    fn better(&mut self, latest: Box<AttemptFailure>) -> Box<AttemptFailure> {
        let Some(earlier) = self.best.take() else { return latest };
        let had_response = matches!(*earlier, AttemptFailure::RetryableResponse { .. });
        let is_latest_better = match &*latest {
            AttemptFailure::RetryableResponse { .. } => true,
            // The application must hear of its own layer's error.
            AttemptFailure::Error(error) if error.kind() == CallErrorKind::Middleware => true,
            AttemptFailure::Error(_) | AttemptFailure::Own { kind: OwnAnswer::AttemptTimedOut, .. } => {
                !had_response
            }
            // A passed deadline is reported as such. Any other refusal to try again says less than a real failure.
            AttemptFailure::Own { response, .. } => reason_of(response) == Some(Reason::DeadlineExceeded),
        };
        if is_latest_better { latest } else { earlier }
    }
}

/// Lets go of what a failed response holds. Reading its body, if that is at hand, frees its connection for
/// the retry.
async fn release(call: &Call<'_>, mut failure: Box<AttemptFailure>) -> Box<AttemptFailure> {
    if let AttemptFailure::RetryableResponse { response, reservation, .. } = &mut *failure {
        let clock = call.clock();
        let mut peeked = Peeked::new(take(response.body_mut()));
        within(call.deadline.at.min(clock.now() + HOLD_TIME), clock, peeked.fill(call.settings().body_limit))
            .await;
        *response.body_mut() = peeked.into_body();
        *reservation = None;
    }
    failure
}
