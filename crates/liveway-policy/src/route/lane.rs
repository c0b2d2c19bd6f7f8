//! The lane step of a call.

use super::RouteQuery;
use super::edge::Origin;
use crate::draw::{Draw, Step};
use crate::format::lane::Fallback;
use crate::here::Here;
use crate::keys::Keys;
use crate::policy::Policy;
use crate::pool::{Set, Usable};

/// The lane space and lane that a call asks for.
pub(super) fn requested<'a>(policy: &'a Policy, here: &'a Here, keys: &'a Keys) -> (&'a str, &'a str) {
    if !keys.lane_space.is_empty() && !keys.lane.is_empty() {
        (&keys.lane_space, &keys.lane)
    } else if here.tagging.own_lane && keys.lane_space.is_empty() && keys.lane.is_empty() {
        policy.lanes.resolve(&here.location.lane_space, &here.location.lane)
    } else {
        policy.lanes.resolve(&keys.lane_space, &keys.lane)
    }
}

impl RouteQuery<'_> {
    /// The instances of the call's lane or else of its fallback, and whether it fell back.
    ///
    /// A lane whose instances were merely tried is still there, so a retry stays in its lane.
    pub(super) fn by_lane(&self, set: Set, usable: &Usable<'_>, draw: &mut impl Draw) -> (Set, bool) {
        let (lanes, pool) = (&self.policy.lanes, usable.pool);
        let (id, asked) = requested(self.policy, self.here, self.keys);
        let policy = self.effective.lanes.iter().find(|policy| policy.space == id);
        let redirect = policy.and_then(|policy| policy.redirects.get(asked));
        if let Some(redirect) = redirect {
            draw.note(Step::Lane, format_args!("the service redirects `{asked}` to `{redirect}`"));
        } else if self.effective.any_lane && self.origin == Origin::Service {
            return (set, false);
        }
        let lane = redirect.map_or(asked, |lane| lane);
        let space = lanes.space(id);
        let serving = |lane: &str| {
            let mut instances = pool.lanes.find(|(space, own)| own == lane && space == id).clone();
            // Without lane spaces of its own, a process routes by the lane's code alone.
            if lanes.spaces.is_empty() && !id.is_empty() {
                instances |= pool.lanes.find(|(space, own)| own == lane && space.is_empty());
            }
            &set & &instances
        };
        let declared = space.and_then(|space| space.lane(lane));
        let is_defined = declared.is_some()
            || space.is_none()
            || pool.labels.iter().any(|label| label == lane)
            || lanes.sergo.names(lane);
        let own = if is_defined { serving(lane) } else { Set::default() };
        if usable.standing(&own) > 0 || space.is_none() && !id.is_empty() && !lanes.spaces.is_empty() {
            return (own, false);
        }
        let (fallback, custom) =
            match policy.and_then(|policy| Some((policy.fallback?, policy.fallback_lanes.get(lane)))) {
                Some(chosen) => chosen,
                None => declared
                    .map_or((Fallback::Default, None), |lane| (lane.fallback, Some(&lane.fallback_lane))),
            };
        let target = match (fallback, custom.filter(|custom| !custom.is_empty())) {
            (Fallback::Reject, _) => lane,
            (Fallback::Custom, Some(custom)) => custom,
            _ => lanes.default_lane(space),
        };
        if target != lane {
            let shown = if target.is_empty() { "the unlabelled instances" } else { target };
            draw.note(
                Step::Lane,
                format_args!("`{lane}` has no instance here, and falls back to {shown} ({fallback})"),
            );
        }
        (serving(target), target != lane)
    }
}
