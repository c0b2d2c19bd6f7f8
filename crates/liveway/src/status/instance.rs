//! What both the totals and the rates say of an instance: where it is, and whether its breaker is open.

use liveway_policy::lane::Lanes;
use liveway_policy::pool::Member;

use crate::runtime::callee::Target;
use crate::state::balance::InstanceState;
use crate::state::breaker::Phase;

// A location's own parts. A label named `unit`, `cell` or `lane` would hide the part under its short name.
pub(super) const UNIT: &str = "x-live-unit";
pub(super) const CELL: &str = "x-live-cell";
const LANE_SPACE: &str = "x-lane-space-id";
pub(super) const LANE: &str = "x-lane-code";

/// The codes of an instance's unit, cell and lane. One that it does not have is empty.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position<'a> {
    pub(super) unit: &'a str,
    pub(super) cell: &'a str,
    pub(super) lane: &'a str,
}

impl<'a> Position<'a> {
    /// An instance that names no lane is in the default one.
    pub(super) fn of(member: &'a Member, lanes: &'a Lanes) -> Self {
        let part = |key| member.instance.location().get(key).unwrap_or_default();
        let (_, lane) = lanes.resolve(part(LANE_SPACE), part(LANE));
        Self { unit: part(UNIT), cell: part(CELL), lane }
    }
}

/// Whether any of the instance's own breakers is open or half open.
pub(super) fn has_open_breaker(state: &InstanceState, target: &Target) -> bool {
    let sets = target.state.effective_policies.iter().flat_map(|policy| &policy.breakers);
    sets.filter_map(|set| state.known_breaker(set)).any(|breaker| breaker.phase() != Phase::Closed)
}
