//! Keeping the calls of one user, or with one key, to one instance.

use http::Request;
use liveway_policy::draw::stable_hash;
use liveway_policy::route::edge::Origin;
use liveway_policy::service::Sticky;

use super::backups;
use crate::client::call::Call;
use crate::protocol::body::Body;
use crate::state::balance::{Candidates, StickyKey};

/// How a call sticks, and by which key.
#[derive(Clone, Copy)]
pub(super) struct Stickiness {
    pub(super) mode: Sticky,
    pub(super) key: u64,
}

impl Stickiness {
    /// `None` unless the policy is a sticky one, and there is something for the call to stick by.
    #[inline]
    pub(super) fn of(call: &Call<'_>, request: &Request<Body>) -> Option<Self> {
        let mode = call.effective.balance.sticky?;
        let owner = owner(call, request)?;
        let keys = call.keys();

        // A user has an instance of its own in each lane.
        let is_default_lane = call.view.snapshot.policy.lanes.is_default(&keys.lane_space, &keys.lane);
        let lane = if is_default_lane { 0 } else { stable_hash(keys.lane.as_bytes()) };
        Some(Self { mode, key: owner ^ lane.rotate_left(1) })
    }

    /// The instance that the key is bound to, or else the one that it is bound to from now on.
    ///
    /// Under FIXED, losing its instance fails one call, so that the caller knows. The next call binds anew.
    pub(super) fn choose(self, call: &Call<'_>, candidates: &Candidates<'_>) -> Option<usize> {
        let pool = &call.target.pool;
        let bindings = &call.policy_state().bindings;
        let bound = bindings.get(self.key);
        let bound_member = bound.and_then(|hash| pool.member_with_hash(hash));

        let member = match bound_member {
            Some(member) if candidates.holds(member) => member,
            Some(backup) if pool.has_backups && backups::is_outranked(backup, candidates) => {
                let better = candidates.by_hash(self.key)?;
                // This call finds out whether the better instance is back. Until it is, the key keeps its backup.
                if candidates.instances[better].is_unreachable() {
                    return Some(better);
                }
                better
            }
            _ if bound.is_some() && self.mode == Sticky::Fixed => {
                bindings.take(self.key);
                return None;
            }
            _ => candidates.by_hash(self.key)?,
        };
        bindings.bind(self.key, pool.members[member].hash);
        Some(member)
    }

    /// Whether the key is bound to another instance than `member`.
    pub(super) fn is_bound_elsewhere(self, call: &Call<'_>, member: usize) -> bool {
        let bound = call.policy_state().bindings.get(self.key);
        bound.is_some_and(|hash| hash != call.target.pool.members[member].hash)
    }
}

/// The hash of whoever is kept to one instance.
fn owner(call: &Call<'_>, request: &Request<Body>) -> Option<u64> {
    if let Some(given) = request.extensions().get::<StickyKey>() {
        return Some(given.0);
    }

    let keys = call.keys();
    if let Some(key) = &call.effective.balance.sticky_key
        && let Some(value) = key.read(&call.policy_request(request), keys)
    {
        return Some(stable_hash(value.as_bytes()));
    }
    if !keys.user.is_empty() {
        return Some(stable_hash(keys.user.as_bytes()));
    }
    // A gateway calls for all its visitors, who must not end up on one instance.
    (call.origin == Origin::Service).then_some(call.settings().sticky_key)
}
