//! What an attempt holds of a service's state, and what that state learns from how the attempt ends.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;
use liveway_policy::request::Request;
use liveway_policy::service::{Answer, Balancer, Breaker as BreakerPolicy, EffectivePolicy};

use super::breaker::{Breakers, Tickets};
use crate::clock::{Clock, NEVER, Nanos, nanos};
use crate::protocol::body::{Body, Upload};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::protocol::grpc;
use crate::runtime::callee::Target;
use crate::state::balance::InstanceState;
use crate::state::breaker::Denial;

/// An attempt's breaker tickets, and its place in its instance's in-flight count.
///
/// It owns what it needs, so it can outlive the call in a response body. Dropping it releases the
/// breaker probes and the in-flight count. An attempt that has no outcome by then has been cancelled, and
/// counts only if it was already slow.
pub(super) struct Reservation {
    target: Arc<Target>,
    /// The position of the effective policy among the service's.
    effective_index: usize,
    tickets: Tickets,
    /// The member of the pool that counts the attempt as in flight.
    member: Option<usize>,
    /// Watches a request body that streams.
    upload: Option<Upload>,
    /// From when the time counts as the instance's.
    sent_at: Nanos,
    /// Whether the attempt has begun, and nothing has been decided about its outcome.
    is_running: bool,
    /// How long the response's head took.
    head_took: Option<Nanos>,
}

impl Reservation {
    #[inline]
    pub(super) fn new(target: &Arc<Target>, effective: &EffectivePolicy) -> Self {
        Self {
            target: target.clone(),
            effective_index: effective.index,
            tickets: Tickets::default(),
            member: None,
            upload: None,
            sent_at: 0,
            is_running: false,
            head_took: None,
        }
    }

    /// Asks the `SERVICE` and `API` breakers. The error is the policy of the first that is open.
    #[inline]
    pub(super) fn pass_service_breakers(
        &mut self,
        request: &Request<'_>,
        now: Nanos,
    ) -> Result<(), &BreakerPolicy> {
        self.tickets.take_for_service(Breakers::of(&self.target, self.effective_index), request, now)
    }

    /// Asks an instance's breakers. `group_size` is the size of its group. With `ignores_ramp_up`, a breaker that
    /// is ramping up does not turn the attempt away.
    #[inline]
    pub(super) fn pass_instance_breakers(
        &mut self,
        member: usize,
        group_size: u32,
        ignores_ramp_up: bool,
        now: Nanos,
    ) -> Result<(), Denial> {
        let breakers = Breakers::of(&self.target, self.effective_index);
        self.tickets.take_for_instance(breakers, member, group_size, ignores_ramp_up, now)
    }

    /// Starts the attempt's time, and counts it as in flight at `member`.
    #[inline]
    pub(super) fn begin(&mut self, member: Option<usize>, now: Nanos) {
        self.sent_at = now;
        self.is_running = true;
        self.member = member;
        if let Some(instance) = self.instance() {
            instance.picked(now, &self.target.state.health_version);
        }
    }

    /// Watches a request's body, so that the instance is not blamed for a slow or failing sender.
    ///
    /// Nearly every gRPC body streams, and HTTP/2 tells by itself when one has failed. So a gRPC body is
    /// watched only if the policy has breakers.
    #[inline]
    pub(super) fn watch_upload(&mut self, body: &mut Body, is_grpc: bool, clock: Clock) {
        if !is_grpc || !self.effective().breakers.is_empty() {
            self.upload = Upload::of(body, clock);
        }
    }

    /// Gives up an attempt that was never made, as if its instance had not been picked.
    pub(super) fn withdraw(mut self) {
        self.disregard();
        if let Some(instance) = self.instance() {
            instance.attempts.fetch_sub(1, Relaxed);
        }
    }

    /// Lets the attempt count for nothing, however long it has taken.
    pub(super) fn disregard(&mut self) {
        self.is_running = false;
    }

    /// The policies of the breakers that wait for the outcome.
    pub(super) fn waiting_breakers(&self) -> impl Iterator<Item = &BreakerPolicy> {
        self.tickets.policies(&self.effective().breakers)
    }

    /// Whether a breaker still waits for the outcome.
    #[inline]
    pub(super) fn is_unjudged(&self) -> bool {
        !self.tickets.is_empty()
    }

    /// Whether a half-open breaker has let the attempt through to try the service.
    #[inline]
    pub(super) fn is_probe(&self) -> bool {
        self.tickets.has_probe()
    }

    /// Whether the request's body is keeping the connection waiting.
    pub(super) fn is_upload_stalled(&self) -> bool {
        self.upload_waited_until() == NEVER
    }

    pub(super) fn has_upload_failed(&self) -> bool {
        self.upload.as_ref().is_some_and(Upload::has_failed)
    }

    /// Whether all that is known of the instance is that it speaks HTTP/2: by its label, or by its gRPC answers.
    pub(super) fn is_to_http2(&self) -> bool {
        let is_labelled =
            self.member.is_some_and(|member| self.target.pool.members[member].instance.speaks_h2());
        is_labelled || self.instance().is_some_and(InstanceState::speaks_only_grpc)
    }

    pub(super) fn is_to_plain_http(&self) -> bool {
        self.instance().is_some_and(InstanceState::speaks_only_plain_http)
    }

    /// Whether the instance has had at least half of the attempt's time. A request whose body was slow
    /// to come has left it less.
    pub(super) fn instance_had_its_time(&self, now: Nanos) -> bool {
        let waited_until = self.upload_waited_until();
        waited_until.saturating_sub(self.sent_at) <= now.saturating_sub(waited_until)
    }

    /// Takes the time that the request's body took to come off the instance's.
    #[inline]
    pub(super) fn discount_upload(&mut self, now: Nanos) {
        self.sent_at = self.sent_at.max(self.upload_waited_until().min(now));
    }

    /// Notes that the response has begun.
    #[inline]
    pub(super) fn head_arrived(&mut self, now: Nanos, is_grpc: bool) {
        self.discount_upload(now);
        self.head_took = Some(now.saturating_sub(self.sent_at));
        if let Some(instance) = self.instance() {
            instance.answered(is_grpc, &self.target.state.health_version);
        }
    }

    /// Whether the breakers have nothing against this head, and need not know that before the body ends.
    #[inline]
    pub(super) fn can_wait_for_body(&self, head: &Answer<'_>) -> bool {
        let is_content = |policy: &BreakerPolicy| {
            !policy.failure.fails(head) && self.head_took <= Some(nanos(policy.settings.slow_after))
        };
        head.status != StatusCode::TOO_MANY_REQUESTS
            && self.is_unjudged()
            && !self.is_probe()
            && self.waiting_breakers().all(is_content)
    }

    pub(super) fn record_success(&mut self, now: Nanos) {
        self.record(now, false, |_| false);
    }

    /// Records a response by what each breaker's policy makes of it. A gRPC response that ended with no
    /// status `is_broken`, which is a failure under any policy.
    #[inline]
    pub(super) fn record_answer(&mut self, answer: &Answer<'_>, is_broken: bool, now: Nanos) {
        let is_server_failure = match answer.grpc {
            Some(code) => grpc::is_server_failure(code),
            None => answer.status >= 500 || answer.status == StatusCode::TOO_MANY_REQUESTS,
        };
        self.record(now, is_broken || is_server_failure, |policy| is_broken || policy.failure.fails(answer));
    }

    /// Says in the log why the attempt got no whole answer.
    pub(super) fn log_error(&self, error: &CallError, now: Nanos) {
        let Target { service, pool, state, .. } = &*self.target;
        let instance = self.member.map(|member| pool.members[member].instance.address());
        state.failure_log.attempt_failed(&service.name, instance, error, now);
    }

    pub(super) fn record_error(&mut self, error: &CallError, now: Nanos) {
        if error.kind() == CallErrorKind::Connect
            && let Some(instance) = self.instance()
        {
            instance.refused_connection(now, &self.target.state.health_version);
        }
        if error.blames_instance() {
            self.record(now, true, |_| true);
        } else {
            self.disregard();
        }
    }

    /// A limit that the policy has set is a failure to miss. A caller's deadline only cancels the attempt.
    pub(super) fn record_timeout(&mut self, is_by_policy: bool, now: Nanos) {
        if is_by_policy {
            self.record(now, true, |_| true);
        } else {
            self.record_cancellation(now);
        }
    }

    /// Records that a cancelled attempt would have taken at least as long as it has run. Only the breakers
    /// whose slow threshold has passed count it, and it can only raise the instance's mean latency.
    #[cold]
    fn record_cancellation(&mut self, now: Nanos) {
        self.disregard();
        if self.head_took.is_none() {
            self.discount_upload(now);
        }
        let took = self.took(now);

        let policies = &self.target.service.effective_policies[self.effective_index].breakers;
        self.tickets.keep_only(policies, |policy| took > nanos(policy.settings.slow_after));
        if self.is_unjudged() {
            self.record(now, true, |_| false);
        }
        if let Some(instance) = self.instance()
            && self.uses_latency()
        {
            instance.took_at_least(took, now);
        }
    }

    /// Tells each breaker whether the attempt `fails` under its policy. The balancer hears of a failure
    /// if any breaker does, or if the attempt `is_failure` by itself.
    #[inline]
    fn record(&mut self, now: Nanos, is_failure: bool, fails: impl Fn(&BreakerPolicy) -> bool) {
        self.is_running = false;
        let took = self.took(now);
        let breakers = Breakers::of(&self.target, self.effective_index);
        let has_failed_a_breaker = self.tickets.record(breakers, took, now, fails);

        let Some(instance) = self.instance() else { return };
        if is_failure || has_failed_a_breaker {
            instance.failed(now);
        } else {
            instance.succeeded(took, now, self.uses_latency());
        }
    }

    #[inline]
    fn uses_latency(&self) -> bool {
        matches!(self.effective().balance.balancer, Balancer::ShortestResponse | Balancer::WeightedResponse)
    }

    fn took(&self, now: Nanos) -> Nanos {
        self.head_took.unwrap_or(now.saturating_sub(self.sent_at))
    }

    fn upload_waited_until(&self) -> Nanos {
        self.upload.as_ref().map_or(0, Upload::waited_until)
    }

    fn effective(&self) -> &EffectivePolicy {
        &self.target.service.effective_policies[self.effective_index]
    }

    fn instance(&self) -> Option<&InstanceState> {
        Some(&self.target.state.instances[self.member?])
    }
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        if self.is_running {
            self.record_cancellation(self.target.state.traffic.clock.now());
        }
        if let Some(instance) = self.instance() {
            instance.in_flight.fetch_sub(1, Relaxed);
        }
    }
}
