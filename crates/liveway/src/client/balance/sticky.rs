//! Keeping the calls of one user, or with one key, to one instance.

use http::Request;
use liveway_policy::draw::stable_hash;
use liveway_policy::service::Sticky;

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
    /// `None` unless the policy is a sticky one.
    #[inline]
    pub(super) fn of(call: &Call<'_>, request: &Request<Body>) -> Option<Self> {
        let mode = call.effective.balance.sticky?;
        let keys = call.keys();
        let owner = match request.extensions().get::<StickyKey>() {
            Some(given) => given.0,
            None if keys.user.is_empty() => call.settings().sticky_key,
            None => stable_hash(keys.user.as_bytes()),
        };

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
        let bound_member = bound.and_then(|hash| call.target.state.member(pool, hash));

        let member = match bound_member {
            Some(member) if candidates.holds(member) => member,
            _ if bound.is_some() && self.mode == Sticky::Fixed => {
                bindings.take(self.key);
                return None;
            }
            _ => candidates.by_hash(self.key)?,
        };
        bindings.bind(self.key, pool.members[member].hash);
        Some(member)
    }
}
