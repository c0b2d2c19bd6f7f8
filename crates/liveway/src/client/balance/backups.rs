//! What backup instances change for retries and for sticky calls. Routing does the rest.

use liveway_policy::pool::Pool;
use liveway_policy::route::Routed;

use crate::state::balance::Candidates;

/// The `tried` members that a retry must avoid, if routing has `routed` it without any of them.
///
/// An instance that took the connection is up, whatever became of the request. A retry goes back to it rather
/// than to its backup. `is_up` says which members those are.
#[cold]
pub(super) fn still_avoided(
    tried: &[usize],
    routed: &Routed<'_>,
    is_up: impl Fn(usize) -> bool,
) -> Vec<usize> {
    let pool = routed.usable.pool;
    let outranks_routed = |member: usize| Some(priority_of(member, pool)) < routed_priority(routed);
    tried.iter().copied().filter(|&member| !(outranks_routed(member) && is_up(member))).collect()
}

/// Whether `member` could serve, and is no candidate because instances of a better priority are.
#[cold]
pub(super) fn is_outranked(member: usize, candidates: &Candidates<'_>) -> bool {
    let routed = candidates.routed;
    let priority = priority_of(member, routed.usable.pool);
    routed.usable.admits(member) && routed_priority(routed).is_some_and(|best| best < priority)
}

fn priority_of(member: usize, pool: &Pool) -> u16 {
    pool.buckets[pool.members[member].bucket].priority
}

/// The priority that all the routed instances have.
fn routed_priority(routed: &Routed<'_>) -> Option<u16> {
    routed.set.iter().next().map(|bucket| routed.usable.pool.buckets[bucket].priority)
}
