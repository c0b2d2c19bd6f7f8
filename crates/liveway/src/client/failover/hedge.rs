//! Asking another instance while the first is slow, and taking the answer that comes first.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use http::header::UPGRADE;
use http::{Request, Response};
use parking_lot::Mutex;

use super::retries::Retries;
use super::wait::AskedWait;
use crate::client::attempt::{Attempt, Pick, Plan};
use crate::client::balance;
use crate::client::call::Call;
use crate::client::failure::{AttemptFailure, OwnAnswer};
use crate::clock::{Alarm, NEVER, Nanos, nanos};
use crate::protocol::body::Body;
use crate::protocol::error::CallErrorKind;

/// An attempt that has ended, and how.
pub(in crate::client) type Ended<'c> = (Attempt<'c>, Result<Response<Body>, Box<AttemptFailure>>);

/// After how long an attempt of this call is hedged, if it is. A write never is, even if it may be retried.
#[inline]
pub(in crate::client) fn delay(call: &Call<'_>, request: &Request<Body>) -> Option<Nanos> {
    let delay = call.effective.cluster.hedge_delay?;
    let is_safe = call.retry.may_run_twice && !call.is_write && !request.headers().contains_key(UPGRADE);
    is_safe.then(|| nanos(delay))
}

/// One attempt and its hedges. Dropping the race cancels those that still run.
pub(in crate::client) struct Race<'r, 'c, L, F> {
    call: &'c Call<'c>,
    retries: &'r mut Retries,
    /// Makes one attempt.
    launch: L,
    running: Vec<Pin<Box<F>>>,
    /// The plan of the first attempt.
    first: Plan,
    /// Where each attempt has gone, in the order in which they began.
    picks: Vec<Arc<Mutex<Option<Pick>>>>,
    delay: Nanos,
    next_hedge_at: Nanos,
}

impl<'r, 'c, L, F> Race<'r, 'c, L, F>
where
    L: Fn(Attempt<'c>, Request<Body>) -> F,
    F: Future<Output = Ended<'c>>,
{
    pub(in crate::client) fn new(
        call: &'c Call<'c>,
        retries: &'r mut Retries,
        delay: Nanos,
        launch: L,
    ) -> Self {
        Self {
            call,
            retries,
            launch,
            running: Vec::new(),
            first: Plan::default(),
            picks: Vec::new(),
            delay,
            next_hedge_at: NEVER,
        }
    }

    /// Runs until an attempt has a response for the caller, or all have failed. Returns that attempt or the last one,
    /// with a number and a plan that account for all of them.
    pub(in crate::client) async fn run(mut self, first: Plan, request: Request<Body>) -> Ended<'c> {
        self.first = first.clone();
        self.start(first, request);

        let mut alarm = Alarm::default();
        loop {
            let Some((mut attempt, made)) = self.next_ending(&mut alarm).await else {
                self.hedge();
                continue;
            };
            match made {
                Err(failure) if !self.running.is_empty() && !ends_the_race(&failure) => {
                    attempt.spans.end_with_failure(&failure);
                    if stops_hedging(&failure) {
                        self.next_hedge_at = NEVER;
                    } else if self.next_hedge_at != NEVER {
                        self.next_hedge_at = attempt.now;
                    }
                    self.retries.keep(&attempt, failure);
                }
                made => {
                    self.settle(&mut attempt, made.is_ok());
                    return (attempt, made);
                }
            }
        }
    }

    /// The next attempt to end, or `None` if it is time for a hedge.
    async fn next_ending(&mut self, alarm: &mut Alarm) -> Option<Ended<'c>> {
        poll_fn(|cx| {
            for position in 0..self.running.len() {
                if let Poll::Ready(ended) = self.running[position].as_mut().poll(cx) {
                    self.running.remove(position);
                    return Poll::Ready(Some(ended));
                }
            }
            alarm.poll(self.next_hedge_at, self.call.clock(), cx).map(|()| None)
        })
        .await
    }

    fn start(&mut self, mut plan: Plan, request: Request<Body>) {
        let now = self.call.clock().now();
        self.picks.push(plan.pick.insert(Arc::default()).clone());
        self.running.push(Box::pin((self.launch)(Attempt::new(self.call, plan, now), request)));
        self.next_hedge_at = now.saturating_add(self.delay);
    }

    /// Starts another attempt if there can be one, and says when to try next.
    fn hedge(&mut self) {
        let call = self.call;
        self.next_hedge_at = NEVER;
        let Some(saved) =
            self.retries.saved().filter(|saved| saved.recorded_bytes() <= call.settings().body_limit)
        else {
            return;
        };
        let first_pick = *self.picks[0].lock();
        let Some((first_pick, request)) = first_pick.zip(saved.copy()) else {
            // The first attempt is still waiting for its turn, or for the end of its body.
            self.next_hedge_at = call.clock().now().saturating_add(self.delay);
            return;
        };

        let plan = self.plan_after(self.picks.len() as u32);
        let Some(member) = balance::member_for_hedge(call, &request, first_pick, &plan.tried) else { return };
        if self.retries.spend_hedge(call) {
            call.target.state.traffic.hedges.fetch_add(1, Relaxed);
            self.start(Plan { preferred: Some(member), ..plan }, request);
        }
    }

    /// The plan of an attempt that follows so many of this race's. It avoids the instances of all of them.
    ///
    /// Each counts as sent, since one that still runs may yet reach its instance.
    fn plan_after(&self, attempts: u32) -> Plan {
        let mut tried = self.first.tried.clone();
        for pick in self.picks.iter().filter_map(|pick| *pick.lock()) {
            if !tried.contains(&pick.member) {
                tried.push(pick.member);
            }
        }
        Plan {
            earlier: self.first.earlier + attempts,
            earlier_sent: self.first.earlier_sent + attempts,
            tried,
            ..Plan::default()
        }
    }

    /// Makes the attempt that ends the race stand for all of them.
    fn settle(&self, attempt: &mut Attempt<'_>, has_won: bool) {
        let is_hedge = attempt.plan.earlier > self.first.earlier;
        if has_won && is_hedge {
            self.call.target.state.traffic.hedges_won.fetch_add(1, Relaxed);
        }

        let hedges = self.picks.len() as u32 - 1;
        if hedges > 0 {
            // Whichever attempt has ended, it takes the place of the last one, which all the others came before.
            attempt.plan = self.plan_after(hedges);
            attempt.number = attempt.plan.earlier + 1;
            if has_won && let Some((entry, member)) = self.call.log_entry.zip(attempt.member) {
                let instance = &self.call.target.pool.members[member].instance;
                entry.note_instance(instance.address(), instance.location());
            }
        }
    }
}

/// The application must hear of its own layer's error, and a shift must be waited for.
fn ends_the_race(failure: &AttemptFailure) -> bool {
    match failure {
        AttemptFailure::Error(error) => error.kind() == CallErrorKind::Middleware,
        AttemptFailure::TurnedAway(_) => true,
        AttemptFailure::RetryableResponse { .. } | AttemptFailure::Own { .. } => false,
    }
}

/// gRPC's pushback speaks for the whole service, and a refusal of our own would be repeated.
fn stops_hedging(failure: &AttemptFailure) -> bool {
    match failure {
        AttemptFailure::RetryableResponse { asked_wait, .. } => {
            matches!(asked_wait, Some(AskedWait::Pushback(_)))
        }
        AttemptFailure::Own { kind, .. } => *kind != OwnAnswer::AttemptTimedOut,
        AttemptFailure::Error(_) | AttemptFailure::TurnedAway(_) => false,
    }
}
