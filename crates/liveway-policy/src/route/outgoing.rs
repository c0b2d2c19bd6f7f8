//! The routing keys that a call sends on.

use super::lane::requested_lane;
use super::scope::Scope;
use crate::here::Here;
use crate::keys::{Keys, Wire};
use crate::policy::Policy;

/// The keys that a call sends: those of its context, with the gaps filled from the caller's location.
pub fn outgoing<'a>(policy: &'a Policy, here: &'a Here, keys: &'a Keys, scope: Scope<'a>) -> Wire<'a> {
    let location = &here.location;
    let mut wire = Wire { consumer: &here.name, ..Wire::of(keys) };

    if wire.space.is_empty() {
        wire.space = scope.space.map_or(&location.space, |space| &space.id);
    }
    if wire.rule.is_empty() {
        // The caller's own rule means nothing in another space.
        let own_rule: &str = if wire.space == location.space { &location.rule } else { "" };
        wire.rule = scope.rule.map_or(own_rule, |rule| &rule.id);
    }

    (wire.lane_space, wire.lane) = requested_lane(policy, here, keys);
    wire.default_lane = policy.lanes.is_default(wire.lane_space, wire.lane);
    wire
}
