//! What one attempt holds, and what is learnt from how it ends.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::request::Request;
use liveway_policy::service::{self, Answer, Balancer, EffectivePolicy, Level};
use smallvec::SmallVec;

use crate::clock::{Nanos, nanos};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::runtime::callee::Target;
use crate::runtime::outage::outlier_cap;
use crate::state::balance::InstanceState;
use crate::state::breaker::{Breaker, Denial, Ejection, Outcome, Ticket};

/// Dropping it frees its probes and its place in flight, and teaches nothing.
pub(super) struct Attempt {
    target: Arc<Target>,
    effective: usize,
    /// The instance, which counts it as in flight.
    pub(super) member: Option<usize>,
    /// The size of the instance's group, for the outlier cap.
    instances: u32,
    held: SmallVec<[Held; 1]>,
    pub(super) sent_at: Nanos,
    /// How long the response's head took.
    took: Option<Nanos>,
}

/// A breaker's ticket, with the position of its policy.
struct Held {
    breaker: Arc<Breaker>,
    ticket: Ticket,
    policy: usize,
}

impl Attempt {
    #[inline]
    pub(super) fn new(target: &Arc<Target>, effective: &EffectivePolicy) -> Self {
        Self {
            target: target.clone(),
            effective: effective.index,
            member: None,
            instances: 0,
            held: SmallVec::new(),
            sent_at: 0,
            took: None,
        }
    }

    fn peer(&self) -> Option<&InstanceState> {
        self.member.map(|member| &*self.target.state.instances[member])
    }

    /// The policies of the breakers that wait for its outcome.
    pub(super) fn judges(&self) -> impl Iterator<Item = &service::Breaker> {
        self.held
            .iter()
            .map(|held| &self.target.service.effective_policies[self.effective].breakers[held.policy])
    }

    /// Asks the SERVICE and API breakers, and returns the first that refuses.
    #[inline]
    pub(super) fn pass_breakers<'n>(
        &mut self,
        effective: &'n EffectivePolicy,
        request: &Request<'_>,
        now: Nanos,
    ) -> Result<(), &'n service::Breaker> {
        for (index, (policy, family)) in effective
            .breakers
            .iter()
            .zip(&self.target.state.effective_policies[self.effective].breakers)
            .enumerate()
        {
            let breaker = match policy.level {
                _ if policy.force_open => return Err(policy),
                Level::Instance => continue,
                Level::Service => family.shared.clone(),
                Level::Api => family.api(request.method.as_str(), request.uri.path(), now),
            };
            let ticket = breaker.admit(&policy.settings, now, fastrand::f64).map_err(|_| policy)?;
            self.held.push(Held { breaker, ticket, policy: index });
        }
        Ok(())
    }

    /// Takes an instance, if its breakers allow. `instances` is the size of its group, or `None` to
    /// leave breakers out. With `insist`, one that is ramping up does not turn the attempt away.
    #[inline]
    pub(super) fn take(
        &mut self,
        member: usize,
        instances: Option<u32>,
        insist: bool,
        now: Nanos,
    ) -> Result<(), Denial> {
        let (callee, policies) =
            (&self.target.state, &self.target.service.effective_policies[self.effective].breakers);
        let peer = &callee.instances[member];
        self.instances = instances.unwrap_or(0);
        for (index, (policy, family)) in
            policies.iter().zip(&callee.effective_policies[self.effective].breakers).enumerate()
        {
            if policy.level != Level::Instance || instances.is_none() {
                continue;
            }
            let breaker = peer.breaker(family, &callee.health_version);
            match breaker.admit(&policy.settings, now, || if insist { 0.0 } else { fastrand::f64() }) {
                Ok(ticket) => self.held.push(Held { breaker, ticket, policy: index }),
                Err(_) if family.exceeds_cap(outlier_cap(policy, self.instances)) => {}
                Err(denial) => {
                    self.let_go();
                    return Err(denial);
                }
            }
        }
        peer.picked(now, &callee.health_version);
        self.member = Some(member);
        Ok(())
    }

    /// Gives up the instance, and keeps the tickets of the SERVICE and API breakers.
    pub(super) fn let_go(&mut self) {
        if let Some(peer) = self.peer() {
            peer.in_flight.fetch_sub(1, Relaxed);
            peer.attempts.fetch_sub(1, Relaxed);
        }
        self.member = None;
        let policies = &self.target.service.effective_policies[self.effective].breakers;
        self.held.retain(|held| {
            let is_instances = policies[held.policy].level == Level::Instance;
            is_instances.then(|| held.breaker.cancel(held.ticket)).is_none()
        });
    }

    /// The response has begun.
    #[inline]
    pub(super) fn heard(&mut self, now: Nanos, grpc: bool) {
        self.took = Some(now.saturating_sub(self.sent_at));
        self.peer().into_iter().for_each(|peer| peer.answered(grpc, &self.target.state.health_version));
    }

    pub(super) fn is_to_plain_http(&self) -> bool {
        self.peer().is_some_and(InstanceState::speaks_only_plain_http)
    }

    #[inline]
    pub(super) fn is_probe(&self) -> bool {
        self.held.iter().any(|held| held.ticket.is_probe)
    }

    /// Whether a breaker still waits for its outcome.
    #[inline]
    pub(super) fn is_unjudged(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether its breakers have nothing against this head, and need not know that before the body ends.
    #[inline]
    pub(super) fn can_wait_for_body(&self, head: &Answer<'_>) -> bool {
        let is_fine = |policy: &service::Breaker| {
            !policy.failure.fails(head) && self.took <= Some(nanos(policy.settings.slow_after))
        };
        head.status != 429 && self.is_unjudged() && !self.is_probe() && self.judges().all(is_fine)
    }

    pub(super) fn succeeded(&mut self, now: Nanos) {
        self.record(now, false, |_| false);
    }

    /// Judges a response. A gRPC one that ended with no status is `broken`.
    #[inline]
    pub(super) fn answered(&mut self, answer: &Answer<'_>, broken: bool, now: Nanos) {
        let unwell = broken
            || answer.grpc.map_or(
                answer.status >= 500 || answer.status == 429,
                crate::protocol::grpc::is_server_failure,
            );
        self.record(now, unwell, |policy| broken || policy.failure.fails(answer));
    }

    pub(super) fn failed(&mut self, error: &CallError, now: Nanos) {
        if let (CallErrorKind::Connect, Some(peer)) = (error.kind(), self.peer()) {
            peer.refused_connection(now, &self.target.state.health_version);
        }
        // A stream that a closing connection did not take says nothing about the instance.
        if !error.is_local() && error.kind() != CallErrorKind::Unsent {
            self.record(now, true, |_| true);
        }
    }

    /// The policy's own limit passing is a failure. A caller's deadline may be as short as the caller
    /// likes, so then the attempt counts only as what it was by that time: slow, or nothing.
    pub(super) fn timed_out(&mut self, by_policy: bool, now: Nanos) {
        let took = self.took.unwrap_or(now.saturating_sub(self.sent_at));
        if by_policy || self.judges().any(|policy| took > nanos(policy.settings.slow_after)) {
            self.record(now, true, |_| by_policy);
        }
    }

    #[inline]
    fn record(&mut self, now: Nanos, unwell: bool, fails: impl Fn(&service::Breaker) -> bool) {
        let (effective, state) = (
            &self.target.service.effective_policies[self.effective],
            &self.target.state.effective_policies[self.effective],
        );
        let (took, mut unwell) = (self.took.unwrap_or(now.saturating_sub(self.sent_at)), unwell);
        for Held { breaker, ticket, policy } in self.held.drain(..) {
            let (family, policy) = (&state.breakers[policy], &effective.breakers[policy]);
            let outcome = Outcome { failed: fails(policy), took };
            let eject = || {
                if policy.level == Level::Instance {
                    family.eject(outlier_cap(policy, self.instances))
                } else {
                    Ejection::UNCAPPED
                }
            };
            breaker.record(ticket, outcome, &policy.settings, now, eject);
            unwell |= outcome.failed;
        }
        match self.peer() {
            Some(peer) if unwell => peer.failed(now),
            Some(peer) => peer.succeeded(
                took,
                now,
                matches!(effective.balance.balancer, Balancer::ShortestResponse | Balancer::WeightedResponse),
            ),
            None => {}
        }
    }
}

impl Drop for Attempt {
    #[inline]
    fn drop(&mut self) {
        self.held.iter().for_each(|held| held.breaker.cancel(held.ticket));
        if let Some(peer) = self.peer() {
            peer.in_flight.fetch_sub(1, Relaxed);
        }
    }
}
