//! One choice of an instance: routing narrows them, and the balancer takes one of those that are left.

use std::borrow::Cow;

use fastrand::Rng;
use http::Request;
use liveway_policy::pool::{Pass, Usable};
use liveway_policy::route::{RouteQuery, Routed};
use liveway_policy::service::Sticky;
use liveway_policy::{Reason, Refusal};

use super::backups;
use super::sticky::Stickiness;
use crate::client::Steps;
use crate::client::attempt::Attempt;
use crate::protocol::body::Body;
use crate::state::balance::Candidates;

/// How often routing is drawn, to see whether it can lead to the instance that an attempt prefers.
const DRAWS_FOR_PREFERRED: usize = 64;

#[derive(Clone, Copy)]
pub(in crate::client) struct Choice {
    pub(in crate::client) member: usize,
    /// Whether the call's lane had no instance.
    pub(in crate::client) lane_fell_back: bool,
    /// The size of the instance's group, if its breakers are to be asked.
    pub(super) group_size: Option<u32>,
    /// How much routing has had to give up to find an instance.
    pub(super) pass: Pass,
}

/// Chooses as a stack with these `steps` does. The instances that have `turned_away` the attempt count as tried.
#[inline]
pub(super) fn choose(
    attempt: &Attempt<'_>,
    request: &Request<Body>,
    steps: Steps,
    turned_away: &[usize],
) -> Result<Choice, Refusal> {
    let call = attempt.call;
    let pool = &call.target.pool;
    let callee = &call.target.state;
    let query = call.route_query(request, steps);
    let stickiness = if steps.contains(Steps::BALANCE) { Stickiness::of(call, request) } else { None };

    let has_breakers = steps.contains(Steps::BREAKER) && call.effective.has_instance_breakers;
    let group_size = has_breakers.then(|| pool.size(query.group(pool)) as u32);
    let has_checks = steps.contains(Steps::HEALTH_CHECK) && call.target.service.has_health_checks();
    let known_outage = callee.outage(call.effective, pool, group_size, has_checks, attempt.now);
    let usable = Usable {
        pool,
        outage: known_outage.as_ref().and_then(|known| known.outage.as_ref()),
        tried: &tried(attempt, stickiness, turned_away),
        pass: Pass::Strict,
    };

    if let (Some(member), None) = (attempt.plan.preferred, stickiness)
        && let Some(routed) = route_to(member, attempt, &query, usable)
    {
        return Ok(Choice { member, lane_fell_back: routed.fell_back, group_size, pass: routed.usable.pass });
    }

    // A sticky user must draw the same cell and destination each time, or its instance would be out of reach.
    let mut random = stickiness.map_or_else(Rng::new, |stickiness| Rng::with_seed(stickiness.key));
    let mut routed = query.route(usable, &mut random)?;

    let avoided;
    if pool.has_backups && !usable.tried.is_empty() {
        let is_up =
            |member: usize| !callee.instances[member].is_unreachable() && !turned_away.contains(&member);
        avoided = backups::still_avoided(usable.tried, &routed, is_up);
        if avoided.len() < usable.tried.len() {
            routed = query.route(Usable { tried: &avoided, ..usable }, &mut random)?;
        }
    }

    let candidates = candidates(attempt, &routed);
    let member = match stickiness {
        Some(stickiness) => stickiness.choose(call, &candidates),
        None if steps.contains(Steps::BALANCE) => {
            candidates.choose(&call.effective.balance, || callee.cursors(call.effective, pool), &mut random)
        }
        None => candidates.by_weight(&mut random),
    };
    Ok(Choice {
        member: member.ok_or(Reason::NoInstance)?,
        lane_fell_back: routed.fell_back,
        group_size,
        pass: routed.usable.pass,
    })
}

/// The members to avoid while there are others, each once.
#[inline]
fn tried<'a>(
    attempt: &'a Attempt<'_>,
    stickiness: Option<Stickiness>,
    turned_away: &[usize],
) -> Cow<'a, [usize]> {
    // Under FIXED a retry goes to the same instance.
    let is_fixed = stickiness.is_some_and(|stickiness| stickiness.mode == Sticky::Fixed);
    let earlier = if is_fixed { &[] } else { &attempt.plan.tried[..] };
    if turned_away.is_empty() {
        return earlier.into();
    }
    earlier.iter().filter(|member| !turned_away.contains(member)).chain(turned_away).copied().collect()
}

/// A draw of the routing steps that leaves `member` among the candidates, if one is found.
#[cold]
fn route_to<'p>(
    member: usize,
    attempt: &Attempt<'_>,
    query: &RouteQuery<'_>,
    usable: Usable<'p>,
) -> Option<Routed<'p>> {
    let mut random = Rng::new();
    let mut draws = (0..DRAWS_FOR_PREFERRED).filter_map(|_| query.route(usable, &mut random).ok());
    draws.find(|routed| candidates(attempt, routed).holds(member))
}

#[inline]
fn candidates<'a>(attempt: &'a Attempt<'_>, routed: &'a Routed<'a>) -> Candidates<'a> {
    Candidates { routed, instances: &attempt.call.target.state.instances, now: attempt.now }
}
