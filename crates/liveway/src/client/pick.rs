//! From all of a service's instances to the one that an attempt goes to.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use http::Request;
use liveway_policy::draw::stable_hash;
use liveway_policy::pool::{Pass, Usable};
use liveway_policy::route::{Narrowing, RouteQuery};
use liveway_policy::service::{Balancer, Sticky};
use liveway_policy::space::Standing;
use liveway_policy::{Reason, Refusal};

use super::Step;
use super::failover::Ended;
use super::job::Job;
use crate::clock::{NEVER, nanos};
use crate::protocol::body::Body;
use crate::state::balance::{Candidates, StickyKey};

/// How often an instance's breaker may turn an attempt away before it is refused.
const PICKS: usize = 16;

const ROUTING: Step = Step::UNIT.union(Step::ROUTE).union(Step::LANE).union(Step::BALANCE);

#[derive(Clone, Copy)]
struct Choice {
    member: usize,
    /// The size of its group, if instance breakers count.
    instances: Option<u32>,
    fell_back: bool,
}

impl Job<'_> {
    #[inline]
    pub(crate) fn decision<'c>(&'c self, request: &'c Request<Body>) -> RouteQuery<'c> {
        let [units, destinations, lanes] =
            [Step::UNIT, Step::ROUTE, Step::LANE].map(|step| self.seen.contains(step));
        RouteQuery {
            policy: &self.view.snapshot.policy,
            here: &self.view.snapshot.here,
            service: &self.target.service,
            effective: self.effective,
            request: self.shown(request),
            keys: self.keys(),
            scope: self.scope,
            group: &self.group,
            write: self.write,
            origin: self.origin,
            narrowing: Narrowing { units, destinations, lanes },
        }
    }

    /// Gives the attempt its instance and its limit. Layers that neither route nor balance leave the
    /// URL of a service with no instances as it is.
    pub(super) fn pick(&mut self, request: &Request<Body>) -> Result<(), Box<Ended>> {
        let own_limit =
            self.effective.cluster.attempt_timeout.filter(|_| self.steps.contains(Step::FAILOVER));
        self.limit = own_limit.map_or(NEVER, |timeout| self.now + nanos(timeout)).min(self.deadline);
        let Some(attempt) = &mut self.attempt else { return Ok(()) };
        (attempt.sent_at, self.member) = (self.now, attempt.member);
        let keeps_outer = self.member.is_some() && !self.steps.intersects(ROUTING | Step::BREAKER);
        if keeps_outer || self.target.pool.members.is_empty() && !self.seen.intersects(ROUTING) {
            return Ok(());
        } else if self.member.is_some() {
            attempt.let_go();
        }
        let mut skipped = Vec::new();
        for _ in 0..PICKS {
            let choice = self.choose(request, &skipped).map_err(Ended::refused)?;
            let again = skipped.contains(&choice.member);
            let insist = again || self.effective.balance.sticky == Some(Sticky::Fixed);
            if self.attempt.as_mut().is_some_and(|attempt| {
                attempt.take(choice.member, choice.instances, insist, self.now).is_ok()
            }) {
                self.note(choice);
                return Ok(());
            }
            skipped.extend((!again).then_some(choice.member));
        }
        Err(Ended::refused(Reason::NoInstance))
    }

    /// Routes, then balances. The `skipped` instances count as tried.
    #[inline]
    fn choose(&self, request: &Request<Body>, skipped: &[usize]) -> Result<Choice, Refusal> {
        let (pool, callee, call) = (&self.target.pool, &self.target.state, self.decision(request));
        let sticky = self
            .effective
            .balance
            .sticky
            .filter(|_| self.seen.contains(Step::BALANCE))
            .map(|mode| (mode, self.sticky_key(request)));
        let (mut tried, with_skipped): (_, Vec<_>);
        tried = if matches!(sticky, Some((Sticky::Fixed, _))) { &[] } else { self.tried() };
        if !skipped.is_empty() {
            with_skipped =
                tried.iter().filter(|member| !skipped.contains(member)).chain(skipped).copied().collect();
            tried = &with_skipped;
        }
        let instances = (self.seen.contains(Step::BREAKER) && self.effective.has_instance_breakers)
            .then(|| pool.size(call.group(pool)) as u32);
        let known = callee.outage(self.effective, pool, instances, self.now);
        let usable = Usable {
            pool,
            outage: known.as_ref().and_then(|known| known.outage.as_ref()),
            tried,
            pass: Pass::Strict,
        };
        // A sticky user must draw the same cell and destination each time, or its instance would be out of reach.
        let mut random = sticky.map_or_else(Rng::new, |(_, key)| Rng::with_seed(key));
        let routed = call.route(usable, &mut random)?;
        let candidates = Candidates { routed: &routed, instances: &callee.instances, now: self.now };
        let member = match (
            self.member.filter(|&outer| !self.steps.contains(Step::BALANCE) && candidates.holds(outer)),
            sticky,
        ) {
            (Some(outer), _) => Some(outer),
            (None, Some((mode, key))) => self.stick(&candidates, mode, key),
            (None, None)
                if self.effective.balance.balancer == Balancer::Random
                    || !self.seen.contains(Step::BALANCE) =>
            {
                candidates.by_weight(&mut random)
            }
            (None, None) => {
                candidates.choose(&self.effective.balance, callee.cursors(self.effective, pool), &mut random)
            }
        };
        Ok(Choice { member: member.ok_or(Reason::NoInstance)?, instances, fell_back: routed.fell_back })
    }

    /// A user has an instance of its own in each lane.
    fn sticky_key(&self, request: &Request<Body>) -> u64 {
        let keys = self.keys();
        let user = || {
            if keys.user.is_empty() {
                self.view.settings.sticky_key
            } else {
                stable_hash(keys.user.as_bytes())
            }
        };
        let lane = if self.view.snapshot.policy.lanes.is_default(&keys.lane_space, &keys.lane) {
            0
        } else {
            stable_hash(keys.lane.as_bytes())
        };
        request.extensions().get::<StickyKey>().map_or_else(user, |key| key.0) ^ lane.rotate_left(1)
    }

    /// Under FIXED, losing its instance fails one call, so that the caller knows; the next binds anew.
    fn stick(&self, candidates: &Candidates<'_>, mode: Sticky, key: u64) -> Option<usize> {
        let (pool, callee) = (&self.target.pool, &self.target.state);
        let bindings = &callee.effective_policies[self.effective.index].bindings;
        let bound = bindings.get(key);
        let member =
            match bound.and_then(|hash| callee.member(pool, hash)).filter(|&member| candidates.holds(member))
            {
                Some(member) => member,
                None if bound.is_some() && mode == Sticky::Fixed => return bindings.take(key).and(None),
                None => candidates.by_hash(key)?,
            };
        bindings.bind(key, pool.members[member].hash);
        Some(member)
    }

    /// Counts and traces where the attempt goes.
    #[inline]
    fn note(&mut self, Choice { member, fell_back, .. }: Choice) {
        self.member = Some(member);
        let (member, traffic) = (&self.target.pool.members[member], &self.target.state.traffic);
        if self.steps.contains(Step::UNIT)
            && let (Standing::In { unit, .. }, Some(own)) =
                (self.target.pool.buckets[member.bucket].standing, self.view.snapshot.here.unit())
            && unit != own
        {
            traffic.cross_unit.fetch_add(1, Relaxed);
        }
        if fell_back && self.steps.contains(Step::LANE) {
            traffic.lane_fallbacks.fetch_add(1, Relaxed);
        }
        if !self.span.is_none() {
            let [unit, cell, lane] =
                ["unit", "cell", "lane"].map(|part| member.instance.location().get(part));
            let (number, instance) = (self.number(), member.instance.address());
            self.attempt_span = tracing::info_span!(parent: &self.span, "liveway.attempt", number, instance, unit, cell, lane, lane_fallback = fell_back);
        }
    }
}
