//! OpenSergo's label rules.

use serde_json::{Value as Json, json};

use super::field::{Definitions, Field};
use super::reader::Reader;
use super::table::Table;
use super::value::{At, List, Opt};
use crate::Text;
use crate::diagnostic::suggest;
use crate::document::Node;

const WORKLOAD_KIND: &str = "WorkloadLabelRule";
const TRAFFIC_KIND: &str = "TrafficLabelRule";

choice! {
    /// The part of a request that a traffic rule compares.
    MatchKind {
        Header ["header"],
        Path ["path"],
    }
}

choice! {
    /// How a traffic rule compares a value.
    Comparison {
        Equal ["=="],
    }
}

object! {
    /// The Kubernetes resource around a [`Workload`].
    WorkloadLabelRule {
        /// The rule.
        spec ["spec"]: Opt<Workload>,
    }
    describes ["apiVersion", "kind", "metadata"]
}

object! {
    /// A rule that puts instances in lanes.
    Workload {
        /// The lanes that the selected instances serve.
        labels ["workloadLabels"]: List<At<Text>>,
        /// Labels that an instance must all have; `app` is also its service.
        selector ["selector"]: Table<Text>,
    }
}

object! {
    /// The Kubernetes resource around a [`Traffic`] rule.
    TrafficLabelRule {
        /// The rule.
        spec ["spec"]: Opt<Traffic>,
    }
    describes ["apiVersion", "kind", "metadata"]
}

object! {
    /// A rule that puts requests in a lane.
    Traffic {
        /// Labels that a process must all have to apply the rule; `app` is its service.
        selector ["selector"]: Table<Text>,
        /// The lane that matching requests get.
        label ["trafficLabel"]: Opt<Text>,
        /// What a request must all satisfy.
        matches ["match"]: List<TrafficMatch>,
    }
}

object! {
    /// One condition of a traffic rule.
    TrafficMatch {
        /// What is compared.
        kind ["type"]: Opt<MatchKind>,
        /// How it is compared.
        comparison ["condition"]: Opt<Comparison>,
        /// The header's name.
        key ["key"]: Opt<Text>,
        /// The value wanted.
        value ["value"]: Opt<Text>,
    }
}

/// The `spec` of an OpenSergo resource of a kind that Liveway supports.
#[derive(Debug)]
pub(crate) enum Rule {
    Workload(Workload),
    Traffic(Traffic),
}

impl Rule {
    /// Whether `node` is meant as an OpenSergo resource, even one of a misspelt or unsupported kind.
    pub(super) fn is_described_by(node: &Node) -> bool {
        text_of(node, "kind").to_ascii_lowercase().ends_with("labelrule")
            || text_of(node, "apiVersion").contains("opensergo")
    }

    /// Reads a resource in the format that its `kind` names. Returns `None` after reporting an error.
    pub(super) fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let kind = text_of(node, "kind");
        let at = reader.place(&node.get("kind").unwrap_or(node).span);

        let rule = if kind.eq_ignore_ascii_case(WORKLOAD_KIND) {
            WorkloadLabelRule::read(node, reader)?.spec.into_value().map(Self::Workload)
        } else if kind.eq_ignore_ascii_case(TRAFFIC_KIND) {
            TrafficLabelRule::read(node, reader)?.spec.into_value().map(Self::Traffic)
        } else {
            let message = format_args!("the OpenSergo kind `{kind}` is not supported");
            reader.report.error("unknown-kind", &at, message, suggest(kind, [WORKLOAD_KIND, TRAFFIC_KIND]));
            return None;
        };

        if rule.is_none() {
            let help = "put the rule's fields under `spec`";
            reader.report.error("missing-field", &at, "`spec` is missing", help);
        }
        rule
    }

    pub(super) fn schema(definitions: &mut Definitions) -> Json {
        json!({ "anyOf": [WorkloadLabelRule::schema(definitions), TrafficLabelRule::schema(definitions)] })
    }
}

/// The text that an object has under `key`, or `""`.
fn text_of<'n>(object: &'n Node, key: &str) -> &'n str {
    object.get(key).and_then(Node::text).unwrap_or_default()
}
