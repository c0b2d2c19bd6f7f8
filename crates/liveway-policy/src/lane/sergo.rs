//! OpenSergo's label rules. A workload rule gives lanes to instances, and a traffic rule gives a
//! lane to requests.

use http::HeaderName;

use crate::diagnostic::{Place, Report};
use crate::format::Table;
use crate::format::sergo::{self as written, MatchKind};
use crate::location::Location;
use crate::request::Request;
use crate::space::header_name;
use crate::{Text, path};

/// All the OpenSergo rules of a policy, in the order in which they were written.
#[derive(Debug, Default)]
pub(crate) struct Rules {
    workloads: Vec<written::Workload>,
    pub(crate) traffic: Vec<TrafficRule>,
}

/// A `TrafficLabelRule`.
#[derive(Debug)]
pub(crate) struct TrafficRule {
    /// The lane that a matching request gets.
    pub(super) label: Text,
    pub(crate) written: written::Traffic,
    /// A request must satisfy all of these.
    conditions: Vec<TrafficCondition>,
}

/// One entry of a traffic rule's `match`.
#[derive(Debug)]
enum TrafficCondition {
    Header {
        name: HeaderName,
        value: Text,
    },
    /// The whole path, in normal form.
    Path(Text),
}

impl Rules {
    pub(super) fn compile<'a>(written: impl Iterator<Item = &'a written::Rule>, report: &mut Report) -> Self {
        let mut rules = Self::default();
        for rule in written {
            match rule {
                written::Rule::Workload(rule) if rule.labels.is_empty() || rule.selector.0.is_empty() => {
                    let message = "the rule needs `workloadLabels` and a `selector`";
                    report.error("missing-field", &rule.at, message, "give it both");
                }
                written::Rule::Workload(rule) => rules.workloads.push(rule.clone()),
                written::Rule::Traffic(rule) => rules.traffic.extend(TrafficRule::compile(rule, report)),
            }
        }
        rules
    }

    pub(crate) fn workloads(&self) -> &[written::Workload] {
        &self.workloads
    }

    /// The labels that workload rules give to an instance of the service `app`.
    pub(crate) fn workload_labels<'a>(
        &'a self,
        app: &'a str,
        location: &'a Location,
    ) -> impl Iterator<Item = &'a str> {
        let rules = self.workloads.iter().filter(move |rule| selects(&rule.selector, app, location));
        rules.flat_map(|rule| rule.labels.iter().map(|label| label.as_str()))
    }

    /// The positions of the traffic rules that apply in a process of the service `app`.
    pub(crate) fn traffic_rules_for(&self, app: &str, location: &Location) -> Vec<usize> {
        let applies = |&rule: &usize| selects(&self.traffic[rule].written.selector, app, location);
        (0..self.traffic.len()).filter(applies).collect()
    }

    /// Whether any rule uses this label. Such a label counts as a defined lane.
    pub(crate) fn uses_label(&self, label: &str) -> bool {
        self.traffic.iter().any(|rule| rule.label == label)
            || self.workloads.iter().any(|rule| rule.labels.iter().any(|own| own.value == label))
    }
}

/// Whether a process has every label of a selector. The key `app` also matches its service's name.
fn selects(selector: &Table<Text>, app: &str, location: &Location) -> bool {
    selector.0.iter().all(|(key, value)| {
        let names_service = key.value == "app" && value.eq_ignore_ascii_case(app);
        names_service || location.get(key) == Some(value)
    })
}

impl TrafficRule {
    fn compile(rule: &written::Traffic, report: &mut Report) -> Option<Self> {
        if rule.matches.is_empty() {
            let help = "list the headers or the path that get this label";
            report.error("missing-field", &rule.at, "`match` is empty", help);
        }

        let mut conditions = Vec::new();
        for entry in rule.matches.iter() {
            conditions.extend(TrafficCondition::compile(entry, report));
        }

        let label = rule.label.required("trafficLabel", &rule.at, report)?;
        Some(Self { label: label.value.clone(), written: rule.clone(), conditions })
    }

    pub(super) fn matches(&self, request: &Request<'_>) -> bool {
        self.conditions.iter().all(|condition| condition.matches(request))
    }
}

impl TrafficCondition {
    /// Returns `None` only after reporting an error.
    fn compile(entry: &written::TrafficMatch, report: &mut Report) -> Option<Self> {
        let (Some(kind), Some(value)) = (entry.kind.get(), entry.value.value()) else {
            let help = "the types are `header` and `path`";
            report.error("missing-field", &entry.at, "a match needs a `type` and a `value`", help);
            return None;
        };

        match kind {
            MatchKind::Header => {
                let key = entry.key.required("key", &entry.at, report)?;
                let name = header_name(key, report)?;
                Some(Self::Header { name, value: value.clone() })
            }
            MatchKind::Path => {
                warn_if_not_a_path(value, entry.value.at(&entry.at), report);
                Some(Self::Path(path::normal(value).into()))
            }
        }
    }

    fn matches(&self, request: &Request<'_>) -> bool {
        match self {
            Self::Header { name, value } => {
                request.headers.get(name).is_some_and(|actual| actual.as_bytes() == value.as_bytes())
            }
            Self::Path(wanted) => {
                let path = request.uri.path();
                let is_wanted = |path: &str| segments(path).eq(segments(wanted));
                is_wanted(&path::normal(path))
                    || path::other_readings(path).iter().any(|other| is_wanted(&other.path))
            }
        }
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

fn warn_if_not_a_path(value: &str, at: &Place, report: &mut Report) {
    if value.contains('?') || !value.starts_with('/') {
        let message = format_args!("no request has the path `{value}`");
        report.warn("never-matches", at, message, "start it with `/`, and leave out the query");
    }
}
