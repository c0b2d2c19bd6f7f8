//! The routing keys that a call sends on.

use super::lane::requested_lane;
use super::scope::Scope;
use crate::here::Here;
use crate::keys::{Keys, OutgoingKeys};
use crate::policy::Policy;

/// The keys that a call sends: those of its context, with the gaps filled from the caller's location.
pub fn outgoing<'a>(
    policy: &'a Policy,
    here: &'a Here,
    keys: &'a Keys,
    scope: Scope<'a>,
) -> OutgoingKeys<'a> {
    let location = &here.location;
    let mut sent = OutgoingKeys { consumer: &here.name, ..OutgoingKeys::of(keys) };

    if sent.space.is_empty() {
        sent.space = scope.space.map_or(&location.space, |space| &space.id);
    }
    if sent.rule.is_empty() {
        // The caller's own rule means nothing in another space.
        let own_rule: &str = if sent.space == location.space { &location.rule } else { "" };
        sent.rule = scope.rule.map_or(own_rule, |rule| &rule.id);
    }

    (sent.lane_space, sent.lane) = requested_lane(policy, here, keys);
    sent.default_lane = policy.lanes.is_default(sent.lane_space, sent.lane);
    sent
}
