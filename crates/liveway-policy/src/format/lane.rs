//! JoyLive's lane spaces.

use serde_json::{Value as Json, json};

use super::condition::{Condition, Relation};
use super::space::MatchType;
use super::{At, Definitions, Field, List, Opt, Reader, Table};
use crate::Text;
use crate::document::Node;

choice!(Fallback { Default ["DEFAULT"], Reject ["REJECT"], Custom ["CUSTOM"] });

object!(LaneSpace {
    /// What requests and instances call this lane space.
    id ["id"]: Opt<Text>,
    /// Whether requests and instances that name no lane space belong here.
    default ["defaultSpace"]: Opt<bool>,
    /// The lanes.
    lanes ["lanes"]: List<Lane>,
    /// The rules that put requests in lanes, tried in order.
    rules ["rules"]: List<LaneRule>,
    /// The hosts that this lane space tags.
    domains ["domains"]: List<LaneDomain>,
} describes ["name", "version"] ignores ["topics" => "only messaging uses it"]);

object!(Lane {
    /// What rules, requests and instances call this lane.
    code ["code"]: Opt<Text>,
    /// Whether requests and instances that name no lane belong here.
    default ["defaultLane"]: Opt<bool>,
    /// Where its requests go when it has no instance.
    fallback ["fallbackType"]: Opt<Fallback>,
    /// The lane for CUSTOM.
    fallback_lane ["fallbackLane"]: Opt<Text>,
} describes ["name"] ignores ["decorator" => "hosts are not rewritten for lanes"]);

object!(LaneRule {
    /// What domains and paths call this rule.
    id ["id"]: Opt<Text>,
    /// The lane that matching requests get.
    lane ["laneCode"]: Opt<Text>,
    /// What a request must satisfy.
    conditions ["conditions"]: Opt<LaneConditions>,
    /// Whether all conditions must hold, or one.
    relation ["relationType"]: Opt<Relation>,
    /// The fraction of matching requests, from 0 to 1.
    ratio ["ratio"]: Opt<f64>,
    /// Checked against the list order, which is what counts.
    order ["order"]: Opt<i32>,
} describes ["name"] ignores ["host" => "a domain or a `host` condition limits a rule to a host"]);

object!(LaneMatch {
    /// What a request must satisfy.
    conditions ["conditions"]: List<Condition>,
    /// Whether all conditions must hold, or one.
    relation ["relationType"]: Opt<Relation>,
});

/// Up to JoyLive 1.2 a rule mapped lanes to their conditions.
#[derive(Clone, Debug)]
pub enum LaneConditions {
    List(List<Condition>),
    ByLane(Table<LaneMatch>),
}

impl Field for LaneConditions {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        if node.entries().first().is_some_and(|entry| !entry.node.entries().is_empty()) {
            let at = reader.place(&node.span);
            reader.report.java(
                &at,
                "today's JoyLive cannot read conditions keyed by lane",
                "write `laneCode` and a list",
            );
            return Table::read(node, reader).map(Self::ByLane);
        }
        List::read(node, reader).map(Self::List)
    }

    fn schema(definitions: &mut Definitions) -> Json {
        json!({ "anyOf": [List::<Condition>::schema(definitions), Table::<LaneMatch>::schema(definitions)] })
    }

    fn json(&self) -> Json {
        match self {
            Self::List(conditions) => conditions.json(),
            Self::ByLane(lanes) => lanes.json(),
        }
    }
}

object!(LaneDomain {
    /// The host name, without a port.
    host ["host"]: Opt<Text>,
    /// The ids of the rules for this host; all rules if empty.
    rules ["rules", "~ruleId"]: List<At<Text>>,
    /// Other rules for some paths.
    paths ["paths"]: List<LanePath>,
});

object!(LanePath {
    /// Matched by whole segments; the longest wins.
    path ["path"]: Opt<Text>,
    /// EQUAL leaves out the paths below.
    match_type ["matchType"]: Opt<MatchType>,
    /// The ids of the rules for this path; the domain's if empty.
    rules ["rules", "~ruleId"]: List<At<Text>>,
});
