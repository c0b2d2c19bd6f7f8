//! The client stack, from top to bottom.
//!
//! A call's future is allocated once, and the steps change its request in place. Few of them ever wait,
//! and what seldom happens has a future of its own in a box, which keeps the call's future small.

use std::future::poll_fn;
use std::mem::take;
use std::task::Poll;

use http::{Request, Response};

use super::attempt::{Attempt, Plan};
use super::call::Call;
use super::failover::hedge::{self, Ended, Race};
use super::failover::{self, Hold, Retries};
use super::failure::AttemptFailure;
use super::inner::Inner;
use super::nesting::Nesting;
use super::report::{self, Report};
use super::spans::AttemptSpans;
use super::{
    balance, breaker, call_limit, credential, exchange, fault, health_check, judge, lane, propagate, unit,
};
use crate::clock::Nanos;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;

/// Makes a call: its first attempt by `plan`, and as many more as failover allows.
#[inline]
pub(super) async fn run<S: Inner>(
    call: &Call<'_>,
    plan: Plan,
    nesting: &Nesting,
    inner: &mut S,
    request: &mut Request<Body>,
) -> Result<Response<Body>, CallError> {
    let mut report = Report::begin(call, nesting, request);
    health_check::ensure_started(call);

    // The user decides the route, so it is found before the body is recorded or sent.
    let call_for_user;
    let mut call = call;
    let mut now = call.started_at;
    if let Some(expression) = &call.effective.live.expression
        && nesting.is_outermost()
        && !call.is_external()
    {
        call_for_user = match Box::pin(unit::find_user(call, expression, request)).await {
            Ok(user) => user.map(|user| Box::new(call.for_user(&user))),
            Err(refusal) => return report.fail(call, AttemptFailure::refused(call, refusal)),
        };
        call = call_for_user.as_deref().unwrap_or(call);
        now = call.clock().now();
    }

    let mut attempts = Attempts { retries: Retries::new(call, request), report, nesting, inner, request };
    let mut last = match attempts.make(call, plan, now).await {
        Ok(response) => return Ok(response),
        Err(failure) => failure,
    };
    if call.view.is_near_shift() || matches!(*last, AttemptFailure::TurnedAway(_)) {
        last = match Box::pin(attempts.make_after_shift(call, last)).await {
            Ok(response) => return Ok(response),
            Err(failure) => failure,
        };
    }
    report::log_last_failure(call, &last);
    attempts.report.fail(call, failover::give_up(call, last))
}

/// A response for the caller, or the failure that the caller is to hear of.
type Outcome = Result<Response<Body>, Box<AttemptFailure>>;

/// What all the attempts of one call work with.
struct Attempts<'a, S> {
    retries: Retries,
    report: Report,
    nesting: &'a Nesting,
    inner: &'a mut S,
    request: &'a mut Request<Body>,
}

impl<S: Inner> Attempts<'_, S> {
    /// Makes an attempt by `plan`, and as many more as the policy of the call's view allows.
    #[inline]
    async fn make(&mut self, call: &Call<'_>, mut plan: Plan, mut now: Nanos) -> Outcome {
        loop {
            let mut attempt = Attempt::new(call, plan, now);
            let made = match hedge::delay(call, self.request) {
                None => {
                    make_attempt(&mut attempt, &self.report, self.nesting, self.inner, self.request).await
                }
                Some(delay) => Box::pin(self.make_hedged(&mut attempt, delay)).await,
            };
            self.report.attempts = attempt.number;
            let failure = match made {
                Ok(mut response) => {
                    self.report.deliver(&mut attempt, &mut response);
                    return Ok(response);
                }
                Err(failure) => failure,
            };
            attempt.spans.end_with_failure(&failure);

            plan = Box::pin(self.retries.plan_another(attempt, failure, self.request)).await?;
            now = call.clock().now();
        }
    }

    /// Makes an attempt, and others beside it while it is slow. The one that decides takes the place of `attempt`.
    async fn make_hedged<'c>(&mut self, attempt: &mut Attempt<'c>, delay: Nanos) -> Outcome {
        let report = &self.report;
        let nesting = self.nesting;
        // A service need not be `Sync`, so the race gets a clone of its own to clone from.
        let inner = self.inner.clone();
        let launch =
            move |attempt, request| make_owned_attempt(attempt, report, nesting, inner.clone(), request);

        let race = Race::new(attempt.call, &mut self.retries, delay, launch);
        let (deciding, made) = race.run(take(&mut attempt.plan), take(self.request)).await;
        nesting.cancel_unsettled();
        *attempt = deciding;
        made
    }

    /// Holds a call that a shift has made fail, and makes it again under the policy that is then in force.
    async fn make_after_shift(&mut self, first: &Call<'_>, mut failure: Box<AttemptFailure>) -> Outcome {
        let mut hold = Hold::new(first);
        let mut view = first.view.clone();
        while let Some(saved) = self.retries.saved() {
            let Some(later_view) = hold.wait(&view, &mut failure, saved).await else { break };
            view = later_view;
            let Some(request) = saved.replay() else { break };
            *self.request = request;
            let Some(call) = first.under(&view, self.request) else { break };

            #[cfg(feature = "gateway")]
            if let Some(redirection) = super::Redirection::after_hold(&call, self.request) {
                return Ok(redirection);
            }

            self.retries.forget_instances();
            let plan = Plan { earlier: self.report.attempts, ..Plan::default() };
            failure = match self.make(&call, plan, call.clock().now()).await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
        }
        Err(failure)
    }
}

/// [`make_attempt`] for an attempt that runs beside others.
async fn make_owned_attempt<'c, S: Inner>(
    mut attempt: Attempt<'c>,
    report: &Report,
    nesting: &Nesting,
    mut inner: S,
    mut request: Request<Body>,
) -> Ended<'c> {
    let made = make_attempt(&mut attempt, report, nesting, &mut inner, &mut request).await;
    (attempt, made)
}

/// `Ok` is a response for the caller, and `Err` whatever failover may want to try again.
///
/// It changes nothing that another attempt of the same call would use.
#[inline]
async fn make_attempt<S: Inner>(
    attempt: &mut Attempt<'_>,
    report: &Report,
    nesting: &Nesting,
    inner: &mut S,
    request: &mut Request<Body>,
) -> Result<Response<Body>, Box<AttemptFailure>> {
    let call = attempt.call;
    if attempt.now >= call.deadline.at {
        return Err(AttemptFailure::deadline_exceeded(call));
    }

    // The steps of an attempt are taken by the innermost of our layers, for all of them.
    let takes_steps = !nesting.has_layer_inside();
    if takes_steps {
        // An open breaker answers before anything is waited for or spent.
        breaker::admit(attempt, request)?;
        if let Some(turn) = call_limit::reserve(attempt, request)? {
            Box::pin(call_limit::wait(attempt, turn)).await?;
        }
    }

    let readiness = poll_fn(|cx| Poll::Ready(inner.poll_ready(cx))).await;
    if readiness.map_err(AttemptFailure::error)?.is_pending() {
        Box::pin(exchange::wait_until_ready(attempt, inner)).await?;
    }
    attempt.start_timeout();

    if takes_steps {
        // The instance is picked after those waits, on fresh knowledge.
        if nesting.may_hide_a_layer() {
            balance::prefer_as_whole_stack(attempt, request);
        }
        let choice = balance::pick(attempt, request)?;
        if let Some(choice) = choice {
            unit::count_crossing(attempt, choice.member);
            lane::count_fallback(attempt, choice.lane_fell_back);
            nesting.tell_of_pick(attempt);
            report::log_attempt(call, choice.member);
        }
        attempt.spans = AttemptSpans::start(&report.spans.for_attempts, attempt, choice, request);
        // A delay counts as the instance's, so that it can trip timeouts and breakers.
        if fault::applies(attempt) {
            Box::pin(fault::inject(attempt, request)).await?;
        }
        let refused = |refusal| AttemptFailure::refused(call, refusal);
        propagate::write_keys(call, request).map_err(refused)?;
        credential::add(call, request.headers_mut()).map_err(refused)?;
    }

    let mut response = exchange::send(attempt, report, nesting, takes_steps, inner, request).await?;
    match judge::head(attempt, &mut response)? {
        None => judge::response(attempt, &mut response, None, None)?,
        Some(reading) => Box::pin(judge::after_reading(attempt, &mut response, reading)).await?,
    }
    Ok(response)
}
