//! A service's `lanePolicies`: its own redirects and fallbacks between lanes.

use crate::diagnostic::Report;
use crate::format::Table;
use crate::format::lane::Fallback;
use crate::format::service as written;
use crate::lane::{LaneSpace, Lanes};
use crate::{Map, Text};

/// How a service treats the lanes of one lane space.
#[derive(Debug, PartialEq)]
pub(crate) struct LanePolicy {
    /// The id of the lane space.
    pub(crate) space: Text,
    /// The lanes whose requests go to another lane, even if they have instances.
    pub(crate) redirects: Map<Text, Text>,
    /// If set, this replaces each lane's own fallback.
    pub(crate) fallback: Option<Fallback>,
    /// The lane that each lane falls back to under [`Fallback::Custom`].
    pub(crate) fallback_lanes: Map<Text, Text>,
}

impl LanePolicy {
    pub(super) fn compile_all(
        policies: &[written::LanePolicy],
        lanes: &Lanes,
        report: &mut Report,
    ) -> Vec<Self> {
        policies.iter().map(|policy| Self::compile(policy, lanes, report)).collect()
    }

    fn compile(policy: &written::LanePolicy, lanes: &Lanes, report: &mut Report) -> Self {
        let space = lanes.space(policy.space.text());
        // A process with no lane spaces routes by the lane's code alone, so any id is in order there.
        let is_unknown_space = space.is_none() && !lanes.spaces.is_empty();
        if is_unknown_space && let Some(id) = policy.space.given() {
            report.dangling(&id.at, "lane space", id, lanes.spaces.iter().map(|space| space.id.as_str()));
        }

        if policy.fallback.get() != Some(Fallback::Custom)
            && let Some((first_lane, _)) = policy.fallback_lanes.0.first()
        {
            let help = "set `fallbackType` to CUSTOM";
            report.warn("no-effect", &first_lane.at, "`fallbackLanes` is not applied", help);
        }

        if let Some(space) = space {
            check_lanes(&policy.redirects, space, lanes, report);
            check_lanes(&policy.fallback_lanes, space, lanes, report);
        }

        Self {
            space: space.map_or(policy.space.text().into(), |space| space.id.clone()),
            redirects: to_map(&policy.redirects),
            fallback: policy.fallback.get(),
            fallback_lanes: to_map(&policy.fallback_lanes),
        }
    }
}

/// Warns of unknown lanes on either side of a table from lane to lane.
fn check_lanes(table: &Table<Text>, space: &LaneSpace, lanes: &Lanes, report: &mut Report) {
    for (from, to) in table.0.iter() {
        space.check_lane(from, &from.at, &lanes.sergo, report);
        space.check_lane(to, &from.at, &lanes.sergo, report);
    }
}

fn to_map(table: &Table<Text>) -> Map<Text, Text> {
    table.0.iter().map(|(from, to)| (from.value.clone(), to.clone())).collect()
}
