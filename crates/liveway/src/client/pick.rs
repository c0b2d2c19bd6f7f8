//! From all of a service's instances to the one that an attempt goes to.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use http::request::Parts;
use liveway_policy::draw::stable_hash;
use liveway_policy::pool::{Pass, Usable};
use liveway_policy::route::{Call, Narrowing, Routed, Scope};
use liveway_policy::service::{Balancer, Sticky};
use liveway_policy::space::Standing;
use tracing::Span;

use super::Step;
use super::attempt::Attempt;
use super::job::Job;
use crate::balance::Candidates;
use crate::clock::Nanos;
use crate::{Reason, Refusal, StickyKey};

/// How often an instance's breaker may turn an attempt away before it is refused.
const PICKS: usize = 16;

const ROUTING: Step = Step::UNIT.union(Step::ROUTE).union(Step::LANE).union(Step::BALANCE);

impl Job<'_> {
    #[inline]
    pub(crate) fn decision<'c>(&'c self, head: &'c Parts, scope: Scope<'c>) -> Call<'c> {
        let [units, destinations, lanes] =
            [Step::UNIT, Step::ROUTE, Step::LANE].map(|step| self.seen.contains(step));
        Call {
            policy: &self.view.snapshot.policy,
            here: &self.view.snapshot.here,
            service: &self.target.service,
            node: self.node,
            request: self.request(head),
            keys: self.keys(),
            scope,
            group: &self.group,
            write: self.write,
            origin: self.origin,
            narrowing: Narrowing { units, destinations, lanes },
        }
    }

    /// Layers that neither route nor balance leave the URL of a service with no instances as it is.
    #[inline]
    pub(super) fn pick(
        &self,
        attempt: &mut Attempt,
        head: &Parts,
        scope: Scope<'_>,
        now: Nanos,
        span: &Span,
    ) -> Result<(), Refusal> {
        let (pool, callee, outer) = (&self.target.pool, &self.target.state, attempt.member);
        if outer.is_some() && !self.steps.intersects(ROUTING | Step::BREAKER)
            || pool.members.is_empty() && !self.seen.intersects(ROUTING)
        {
            return Ok(());
        } else if outer.is_some() {
            attempt.let_go();
        }
        let call = self.decision(head, scope);
        let instances = (self.seen.contains(Step::BREAKER) && !self.node.breakers.is_empty())
            .then(|| pool.size(call.group(pool)) as u32);
        let sticky = self
            .node
            .balance
            .sticky
            .filter(|_| self.seen.contains(Step::BALANCE))
            .map(|mode| (mode, self.sticky_key(head)));
        let mut skipped =
            if matches!(sticky, Some((Sticky::Fixed, _))) { Default::default() } else { self.tried.clone() };
        let mut random = Rng::new();
        for _ in 0..PICKS {
            let known = callee.outage(self.node, pool, instances, now);
            let usable = Usable {
                pool,
                outage: known.as_ref().and_then(|known| known.outage.as_ref()),
                tried: &skipped,
                pass: Pass::Strict,
            };
            // A sticky user must draw the same cell and destination each time, or its instance would be out of reach.
            let mut stable = sticky.map(|(_, key)| Rng::with_seed(key));
            let routed = call.route(usable, stable.as_mut().unwrap_or(&mut random))?;
            let candidates = Candidates { routed: &routed, peers: &callee.peers, now };
            let member = match (
                outer.filter(|&outer| !self.steps.contains(Step::BALANCE) && candidates.holds(outer)),
                sticky,
            ) {
                (Some(outer), _) => Some(outer),
                (None, Some((mode, key))) => self.stick(&candidates, mode, key),
                (None, None)
                    if self.node.balance.balancer == Balancer::Random
                        || !self.seen.contains(Step::BALANCE) =>
                {
                    candidates.by_weight(&mut random)
                }
                (None, None) => {
                    candidates.choose(&self.node.balance, callee.cursors(self.node, pool), &mut random)
                }
            };
            let member = member.ok_or(Reason::NoInstance)?;
            let again = skipped.contains(&member);
            if attempt
                .take(member, instances, again || matches!(sticky, Some((Sticky::Fixed, _))), now)
                .is_ok()
            {
                self.count(member, &routed, span);
                return Ok(());
            } else if !again {
                skipped.push(member);
            }
        }
        Err(Reason::NoInstance.into())
    }

    /// A user has an instance of its own in each lane.
    fn sticky_key(&self, head: &Parts) -> u64 {
        let keys = self.keys();
        let user = || {
            if keys.user.is_empty() {
                self.view.process.sticky_key
            } else {
                stable_hash(keys.user.as_bytes())
            }
        };
        let lane = if self.view.snapshot.policy.lanes.is_default(&keys.lane_space, &keys.lane) {
            0
        } else {
            stable_hash(keys.lane.as_bytes())
        };
        head.extensions.get::<StickyKey>().map_or_else(user, |key| key.0) ^ lane.rotate_left(1)
    }

    /// Under FIXED, losing its instance fails one call, so that the caller knows; the next binds anew.
    fn stick(&self, candidates: &Candidates<'_>, mode: Sticky, key: u64) -> Option<usize> {
        let (pool, callee) = (&self.target.pool, &self.target.state);
        let bindings = &callee.nodes[self.node.index].bindings;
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

    #[inline]
    fn count(&self, member: usize, routed: &Routed<'_>, span: &Span) {
        let (member, traffic) = (&self.target.pool.members[member], &self.target.state.traffic);
        if let (Standing::In { unit, .. }, Some(own)) =
            (self.target.pool.buckets[member.bucket].standing, self.view.snapshot.here.unit())
            && unit != own
            && self.steps.contains(Step::UNIT)
        {
            traffic.cross_unit.fetch_add(1, Relaxed);
        }
        if routed.fell_back && self.steps.contains(Step::LANE) {
            traffic.lane_fallbacks.fetch_add(1, Relaxed);
        }
        if !span.is_disabled() {
            span.record("instance", member.instance.address()).record("lane_fallback", routed.fell_back);
            for field in ["unit", "cell", "lane"] {
                span.record(field, member.instance.location().get(field));
            }
        }
    }
}
