//! JoyLive's lane spaces.

use serde_json::{Value as Json, json};

use super::condition::{Condition, Relation};
use super::field::{Definitions, Field};
use super::reader::Reader;
use super::space::MatchType;
use super::table::Table;
use super::value::{At, List, Opt};
use crate::Text;
use crate::document::Node;

choice! {
    /// Where a request goes when its lane has no instance.
    Fallback {
        Default ["DEFAULT"],
        Reject ["REJECT"],
        Custom ["CUSTOM"],
    }
}

object! {
    /// A set of lanes, and the rules that put requests in them.
    LaneSpace {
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
    }
    describes ["name", "version"]
    ignores ["topics" => "only messaging uses it"]
}

object! {
    /// One lane of a lane space.
    Lane {
        /// What rules, requests and instances call this lane.
        code ["code"]: Opt<Text>,
        /// Whether requests and instances that name no lane belong here.
        default ["defaultLane"]: Opt<bool>,
        /// Where its requests go when it has no instance.
        fallback ["fallbackType"]: Opt<Fallback>,
        /// The lane for CUSTOM.
        fallback_lane ["fallbackLane"]: Opt<Text>,
    }
    describes ["name"]
    ignores ["decorator" => "hosts are not rewritten for lanes"]
}

object! {
    /// A rule that puts matching requests in a lane.
    LaneRule {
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
    }
    describes ["name"]
    ignores ["host" => "a domain or a `host` condition limits a rule to a host"]
}

object! {
    /// The conditions for one lane, in a rule written for JoyLive 1.2 or earlier.
    LaneMatch {
        /// What a request must satisfy.
        conditions ["conditions"]: List<Condition>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
    }
}

/// The `conditions` of a lane rule, in either of the shapes that JoyLive has given them.
#[derive(Clone, Debug)]
pub enum LaneConditions {
    /// Today's shape: the conditions for the rule's one lane.
    List(List<Condition>),
    /// The shape up to JoyLive 1.2: several lanes, each with its conditions.
    ByLane(Table<LaneMatch>),
}

impl Field for LaneConditions {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        // A single condition is an object too, but its values are not objects.
        let is_keyed_by_lane = node.entries().first().is_some_and(|entry| !entry.node.entries().is_empty());
        if !is_keyed_by_lane {
            return List::read(node, reader).map(Self::List);
        }

        let message = "today's JoyLive cannot read conditions keyed by lane";
        reader.report.java(&reader.place(&node.span), message, "write `laneCode` and a list");
        Table::read(node, reader).map(Self::ByLane)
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

object! {
    /// A host whose requests are put in lanes.
    LaneDomain {
        /// The host name, without a port.
        host ["host"]: Opt<Text>,
        /// The ids of the rules for this host; all rules if empty.
        rules ["rules", "~ruleId"]: List<At<Text>>,
        /// Other rules for some paths.
        paths ["paths"]: List<LanePath>,
    }
}

object! {
    /// A path of a domain that has lane rules of its own.
    LanePath {
        /// Matched by whole segments; the longest wins.
        path ["path"]: Opt<Text>,
        /// EQUAL leaves out the paths below.
        match_type ["matchType"]: Opt<MatchType>,
        /// The ids of the rules for this path; the domain's if empty.
        rules ["rules", "~ruleId"]: List<At<Text>>,
    }
}
