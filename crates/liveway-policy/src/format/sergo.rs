//! OpenSergo's label rules.

use serde_json::{Value as Json, json};

use super::{At, Definitions, Field, List, Opt, Reader, Table};
use crate::Text;
use crate::diagnostic::suggest;
use crate::document::Node;

choice!(MatchKind { Header ["header"], Path ["path"] });
choice!(Comparison { Equal ["=="] });

object!(WorkloadLabelRule {
    /// The rule.
    spec ["spec"]: Opt<Workload>,
} describes ["apiVersion", "kind", "metadata"]);

object!(Workload {
    /// The lanes that the selected instances serve.
    labels ["workloadLabels"]: List<At<Text>>,
    /// Labels that an instance must all have; `app` is also its service.
    selector ["selector"]: Table<Text>,
});

object!(TrafficLabelRule {
    /// The rule.
    spec ["spec"]: Opt<Traffic>,
} describes ["apiVersion", "kind", "metadata"]);

object!(Traffic {
    /// Labels that a process must all have to apply the rule; `app` is its service.
    selector ["selector"]: Table<Text>,
    /// The lane that matching requests get.
    label ["trafficLabel"]: Opt<Text>,
    /// What a request must all satisfy.
    matches ["match"]: List<TrafficMatch>,
});

object!(TrafficMatch {
    /// What is compared.
    kind ["type"]: Opt<MatchKind>,
    /// How it is compared.
    comparison ["condition"]: Opt<Comparison>,
    /// The header's name.
    key ["key"]: Opt<Text>,
    /// The value wanted.
    value ["value"]: Opt<Text>,
});

#[derive(Debug)]
pub(crate) enum Rule {
    Workload(Workload),
    Traffic(Traffic),
}

impl Rule {
    pub(crate) fn read(node: &Node, kind: &str, reader: &mut Reader<'_>) -> Option<Self> {
        const KINDS: [&str; 2] = ["WorkloadLabelRule", "TrafficLabelRule"];
        let at = reader.place(&node.get("kind").unwrap_or(node).span);
        let rule = match KINDS.iter().position(|known| known.eq_ignore_ascii_case(kind)) {
            Some(0) => WorkloadLabelRule::read(node, reader)?.spec.0.map(|spec| Self::Workload(spec.value)),
            Some(_) => TrafficLabelRule::read(node, reader)?.spec.0.map(|spec| Self::Traffic(spec.value)),
            None => {
                let message = format_args!("the OpenSergo kind `{kind}` is not supported");
                reader.report.error("unknown-kind", &at, message, suggest(kind, KINDS));
                return None;
            }
        };
        if rule.is_none() {
            reader.report.error(
                "missing-field",
                &at,
                "`spec` is missing",
                "put the rule's fields under `spec`",
            );
        }
        rule
    }

    pub(crate) fn schema(definitions: &mut Definitions) -> Json {
        json!({ "anyOf": [WorkloadLabelRule::schema(definitions), TrafficLabelRule::schema(definitions)] })
    }
}
