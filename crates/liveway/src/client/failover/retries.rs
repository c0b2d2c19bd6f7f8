//! Whether a call gets another attempt, and what its caller hears of if not.

use std::mem::take;
use std::sync::atomic::Ordering::Relaxed;

use http::{Request, Version};
use liveway_policy::Reason;
use liveway_policy::service::Mode;

use super::pauses::{Destination, Pauses};
use super::resends::{NeverRan, Resends};
use super::wait::AskedWait;
use crate::client::attempt::{Attempt, Plan};
use crate::client::call::Call;
use crate::client::failure::{AttemptFailure, OwnAnswer, reason_of};
use crate::clock::{Nanos, SECOND, nanos, within};
use crate::protocol::body::{Body, Peeked};
use crate::protocol::error::CallErrorKind;
use crate::protocol::saved::{RESEND_BYTES, SavedRequest};

/// How long a response is held back in case the rest of it is about to arrive.
pub(in crate::client) const PEEK_TIME: Nanos = SECOND / 40;
/// A server that asks for a longer wait ends the retries.
const LONGEST_WAIT: Nanos = 30 * SECOND;
/// The pause before a retry is up to this share shorter or longer than the policy's `interval`.
const JITTER: f64 = 0.25;

/// The retry state of one call.
pub(in crate::client) struct Retries {
    /// `None` if another layer sends the request again.
    request: Option<SavedRequest>,
    resends: Resends,
    /// How many of the policy's `retry` have been used.
    retries_used: u32,
    pauses: Pauses,
    /// What the caller gets if nothing better comes.
    best: Option<Box<AttemptFailure>>,
}

/// What makes a failure one to retry.
#[derive(Clone, Copy)]
enum RetryCause {
    NeverRan(NeverRan),
    /// The request may have run. Its response may have asked for a wait.
    Sent {
        asked_wait: Option<AskedWait>,
    },
}

impl Retries {
    #[inline]
    pub(in crate::client) fn new(call: &Call<'_>, request: &mut Request<Body>) -> Self {
        if call.retry.mode == Mode::Failover {
            call.target.state.retry_budget.deposit(call.effective.cluster.hedge_delay.is_some());
        }
        let saved = call.retry.resends.then(|| SavedRequest::of(request, bytes_to_keep(call, request)));
        Self {
            request: saved,
            resends: Resends::default(),
            retries_used: 0,
            pauses: Pauses::default(),
            best: None,
        }
    }

    /// Ends a failed attempt, waits, and puts the request for the next one in `request`. If there is to be
    /// no other attempt, the error is what the caller hears of.
    pub(in crate::client) async fn plan_another(
        &mut self,
        mut attempt: Attempt<'_>,
        mut failure: Box<AttemptFailure>,
        request: &mut Request<Body>,
    ) -> Result<Plan, Box<AttemptFailure>> {
        let call = attempt.call;
        attempt.reservation = None;
        let Some(cause) = self.cause(call, &failure) else { return Err(self.take_better(failure)) };

        let mut tried = attempt.plan.tried.clone();
        tried.extend(attempt.member.filter(|member| !attempt.plan.tried.contains(member)));
        let destination = self.apply_retry_after(&attempt, cause, &tried);
        let is_resend = match (cause, &self.request) {
            (RetryCause::NeverRan(cause), Some(saved)) if destination.paused_until.is_none() => {
                self.resends.spend(cause, &attempt, saved, &tried)
            }
            _ => false,
        };
        let wait = if is_resend { Some(0) } else { self.spend_retry(call, cause, destination) };
        let Some(wait) = wait else { return Err(self.take_better(failure)) };

        release(call, &mut failure).await;
        let best = self.take_better(failure);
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
            preferred: destination.member,
            ..Plan::default()
        })
    }

    /// Spends a retry on a hedge, if the policy and the budget have one left.
    pub(super) fn spend_hedge(&mut self, call: &Call<'_>) -> bool {
        let is_allowed = self.retries_used < call.effective.cluster.retries
            && call.target.state.retry_budget.withdraw_hedge();
        self.retries_used += u32::from(is_allowed);
        is_allowed
    }

    /// Keeps the failure of an attempt that others outlast, in case they do no better.
    pub(super) fn keep(&mut self, failed: &Attempt<'_>, mut failure: Box<AttemptFailure>) {
        if let AttemptFailure::RetryableResponse { reservation, asked_wait, .. } = &mut *failure {
            *reservation = None;
            if let Some(AskedWait::RetryAfter(wait)) = asked_wait {
                self.pauses.add(failed.member, failed.now.saturating_add(*wait));
            }
        }
        self.best = Some(self.take_better(failure));
    }

    /// The request as it first was, if it can still be sent again.
    pub(in crate::client) fn saved(&self) -> Option<&SavedRequest> {
        self.request.as_ref().filter(|request| request.can_replay())
    }

    /// Forgets what has been learnt of instances, as a later policy has another pool. Spent retries stay spent.
    pub(in crate::client) fn forget_instances(&mut self) {
        self.resends = Resends::default();
        self.pauses = Pauses::default();
    }

    /// Notes a `Retry-After`, and finds the instance that such waits leave free first.
    fn apply_retry_after(&mut self, failed: &Attempt<'_>, cause: RetryCause, tried: &[usize]) -> Destination {
        let now = failed.call.clock().now();
        self.pauses.forget_ended(now);
        if let RetryCause::Sent { asked_wait: Some(AskedWait::RetryAfter(wait)) } = cause {
            self.pauses.add(failed.member, now.saturating_add(wait));
        }
        match &self.request {
            Some(request) if !self.pauses.is_empty() => {
                self.pauses.soonest_destination(failed, &request.head(), tried)
            }
            _ => Destination::default(),
        }
    }

    /// `None` if this request is not to be sent again after such a failure.
    fn cause(&self, call: &Call<'_>, failure: &AttemptFailure) -> Option<RetryCause> {
        let request = self.saved()?;
        let may_retry = request.recorded_bytes() <= call.settings().body_limit;
        let unanswered =
            (may_retry && call.retry.may_run_twice).then_some(RetryCause::Sent { asked_wait: None });
        match failure {
            AttemptFailure::RetryableResponse { asked_wait, .. } => {
                may_retry.then_some(RetryCause::Sent { asked_wait: *asked_wait })
            }
            AttemptFailure::Error(error) => match error.kind() {
                CallErrorKind::Connect => Some(RetryCause::NeverRan(NeverRan::Unreachable)),
                CallErrorKind::Unsent => Some(RetryCause::NeverRan(NeverRan::NotTaken)),
                CallErrorKind::NoAnswer | CallErrorKind::Timeout => unanswered,
                CallErrorKind::Request | CallErrorKind::Middleware => None,
            },
            AttemptFailure::Own { kind: OwnAnswer::AttemptTimedOut, .. } => unanswered,
            AttemptFailure::TurnedAway(_) | AttemptFailure::Own { .. } => None,
        }
    }

    /// Spends a retry, if the policy, the deadline and the budget have one left. Returns the wait before it.
    fn spend_retry(&mut self, call: &Call<'_>, cause: RetryCause, destination: Destination) -> Option<Nanos> {
        if call.retry.mode != Mode::Failover {
            return None;
        }

        let now = call.clock().now();
        let pause_left = destination.paused_until.map(|at| at.saturating_sub(now));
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
        if !is_in_time || self.retries_used >= cluster.retries {
            return None;
        }
        if matches!(cause, RetryCause::Sent { .. }) && !call.target.state.retry_budget.withdraw() {
            return None;
        }
        self.retries_used += 1;
        Some(wait)
    }

    /// Of the latest failure and the best earlier one, takes the one that tells the caller more.
    fn take_better(&mut self, latest: Box<AttemptFailure>) -> Box<AttemptFailure> {
        let Some(earlier) = self.best.take() else { return latest };
        let had_response = matches!(*earlier, AttemptFailure::RetryableResponse { .. });
        let is_latest_better = match &*latest {
            AttemptFailure::RetryableResponse { .. } | AttemptFailure::TurnedAway(_) => true,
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

/// How much of a request's body is kept as it is sent. An HTTP/1.1 request that never ran has not been read at all,
/// unless a unit guard has refused it.
#[inline]
fn bytes_to_keep(call: &Call<'_>, request: &Request<Body>) -> usize {
    let may_be_http2 =
        call.is_grpc || call.target.pool.has_http2_members || request.version() == Version::HTTP_2;
    let may_meet_shift = call.is_write && call.scope.rule.is_some();
    let for_resend = if may_be_http2 || may_meet_shift { RESEND_BYTES } else { 0 };
    let for_retry = if call.retry.mode == Mode::Failover { call.settings().body_limit } else { 0 };
    for_resend.max(for_retry)
}

/// Lets go of what a failed response holds. Reading its body, if that is at hand, frees its connection for
/// the retry.
pub(super) async fn release(call: &Call<'_>, failure: &mut AttemptFailure) {
    let (response, _reservation) = match failure {
        AttemptFailure::RetryableResponse { response, reservation, .. } => (response, reservation.take()),
        AttemptFailure::TurnedAway(response) => (response, None),
        AttemptFailure::Error(_) | AttemptFailure::Own { .. } => return,
    };
    let clock = call.clock();
    let mut peeked = Peeked::new(take(response.body_mut()));
    within(call.deadline.at.min(clock.now() + PEEK_TIME), clock, peeked.fill(call.settings().body_limit))
        .await;
    *response.body_mut() = peeked.into_body();
}
