//! The lane step of a call.

use super::query::{Origin, RouteQuery};
use crate::draw::{Draw, Step};
use crate::format::lane::Fallback;
use crate::here::Here;
use crate::keys::Keys;
use crate::lane::LaneSpace;
use crate::policy::Policy;
use crate::pool::{Pool, Set, Usable};

/// What the lane step decides.
pub(super) struct LaneChoice {
    pub(super) instances: Set,
    /// Whether the instances are those of a fallback lane.
    pub(super) fell_back: bool,
}

/// The id of the lane space and the code of the lane that a call asks for.
pub(super) fn requested_lane<'a>(policy: &'a Policy, here: &'a Here, keys: &'a Keys) -> (&'a str, &'a str) {
    if !keys.lane_space.is_empty() && !keys.lane.is_empty() {
        return (&keys.lane_space, &keys.lane);
    }

    let is_untagged = keys.lane_space.is_empty() && keys.lane.is_empty();
    if here.tagging.own_lane && is_untagged {
        policy.lanes.resolve(&here.location.lane_space, &here.location.lane)
    } else {
        policy.lanes.resolve(&keys.lane_space, &keys.lane)
    }
}

impl<'a> RouteQuery<'a> {
    /// Keeps the instances of the call's lane or, if it has none, those of its fallback.
    ///
    /// Instances that were tried still count, so a retry stays in its lane. So do those with weight 0.
    pub(super) fn by_lane(&self, set: Set, usable: &Usable<'_>, draw: &mut impl Draw) -> LaneChoice {
        let lanes = &self.policy.lanes;
        let pool = usable.pool;
        let (space_id, requested) = requested_lane(self.policy, self.here, self.keys);

        let lane = if let Some(redirect) = self.redirect(space_id, requested) {
            draw.note(Step::Lane, format_args!("the service redirects `{requested}` to `{redirect}`"));
            redirect
        } else if self.effective.any_lane && self.origin == Origin::Service {
            return LaneChoice { instances: set, fell_back: false };
        } else {
            requested
        };

        let space = lanes.space(space_id);
        let instances = if self.is_defined(space, lane, pool) {
            &set & &self.instances_in_lane(space_id, lane, pool)
        } else {
            Set::default()
        };
        let is_unknown_space = space.is_none() && !space_id.is_empty() && !lanes.spaces.is_empty();
        if usable.has_working_member(&instances) || is_unknown_space {
            return LaneChoice { instances, fell_back: false };
        }

        let (fallback, target) = self.fallback(space_id, space, lane);
        let fell_back = target != lane;
        if fell_back {
            let target = if target.is_empty() { "the unlabelled instances" } else { target };
            let why = format_args!("`{lane}` has no instance here, and falls back to {target} ({fallback})");
            draw.note(Step::Lane, why);
        }
        LaneChoice { instances: &set & &self.instances_in_lane(space_id, target, pool), fell_back }
    }

    /// The lane to which the service redirects the calls of `lane`.
    #[inline]
    fn redirect(&self, space_id: &str, lane: &str) -> Option<&'a str> {
        let lane_policy = self.effective.lanes.iter().find(|lane_policy| lane_policy.space == space_id)?;
        Some(lane_policy.redirects.get(lane)?)
    }

    /// Whether a lane exists: its space declares it, or an OpenSergo label or rule names it.
    ///
    /// Outside a lane space, every lane exists.
    #[inline]
    fn is_defined(&self, space: Option<&LaneSpace>, lane: &str, pool: &Pool) -> bool {
        space.is_none_or(|space| space.lane(lane).is_some())
            || pool.labelled_lanes.iter().any(|labelled| labelled == lane)
            || self.policy.lanes.sergo.uses_label(lane)
    }

    #[inline]
    fn instances_in_lane(&self, space_id: &str, lane: &str, pool: &Pool) -> Set {
        let mut instances = pool.lanes.find(|id| id.code == lane && id.space == space_id).clone();
        // Without lane spaces of its own, a process routes by the lane's code alone.
        if self.policy.lanes.spaces.is_empty() && !space_id.is_empty() {
            instances |= pool.lanes.find(|id| id.code == lane && id.space.is_empty());
        }
        instances
    }

    /// How a lane with no instance falls back, and to which lane. Under REJECT that is the lane itself.
    ///
    /// The service's lane policy wins over the lane's own declaration.
    #[inline]
    fn fallback(&self, space_id: &str, space: Option<&'a LaneSpace>, lane: &'a str) -> (Fallback, &'a str) {
        let lane_policy = self.effective.lanes.iter().find(|lane_policy| lane_policy.space == space_id);
        let (fallback, custom_lane) = if let Some(lane_policy) = lane_policy
            && let Some(fallback) = lane_policy.fallback
        {
            (fallback, lane_policy.fallback_lanes.get(lane))
        } else if let Some(declared) = space.and_then(|space| space.lane(lane)) {
            (declared.fallback, Some(&declared.fallback_lane))
        } else {
            (Fallback::Default, None)
        };

        let target = match (fallback, custom_lane) {
            (Fallback::Reject, _) => lane,
            (Fallback::Custom, Some(custom_lane)) if !custom_lane.is_empty() => custom_lane,
            _ => self.policy.lanes.default_lane(space),
        };
        (fallback, target)
    }
}
