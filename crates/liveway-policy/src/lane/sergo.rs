//! OpenSergo's label rules.

use http::HeaderName;

use crate::diagnostic::{Place, Report};
use crate::format::Table;
use crate::format::sergo::{self as written, MatchKind};
use crate::location::Location;
use crate::request::Request;
use crate::space::header_name;
use crate::{Text, path};

#[derive(Debug, Default)]
pub(crate) struct Rules {
    workloads: Vec<written::Workload>,
    pub(crate) traffic: Vec<Traffic>,
}

#[derive(Debug)]
pub(crate) struct Traffic {
    pub(crate) label: Text,
    pub(crate) at: Place,
    pub(crate) written: written::Traffic,
    /// A header's name or, for the path, none; and the value wanted.
    matches: Vec<(Option<HeaderName>, Text)>,
}

fn selects(selector: &Table<Text>, app: &str, location: &Location) -> bool {
    selector.0.iter().all(|(key, value)| {
        location.get(key) == Some(value) || key.value == "app" && value.eq_ignore_ascii_case(app)
    })
}

impl Rules {
    pub(super) fn compile<'a>(written: impl Iterator<Item = &'a written::Rule>, report: &mut Report) -> Self {
        let mut rules = Self::default();
        for rule in written {
            match rule {
                written::Rule::Workload(rule) if rule.labels.is_empty() || rule.selector.0.is_empty() => {
                    report.error(
                        "missing-field",
                        &rule.at,
                        "the rule needs `workloadLabels` and a `selector`",
                        "give it both",
                    );
                }
                written::Rule::Workload(rule) => rules.workloads.push(rule.clone()),
                written::Rule::Traffic(rule) => rules.traffic.extend(Traffic::compile(rule, report)),
            }
        }
        rules
    }

    /// The labels that workload rules give to an instance.
    pub(crate) fn workload_labels<'a>(
        &'a self,
        app: &'a str,
        location: &'a Location,
    ) -> impl Iterator<Item = &'a str> {
        let rules = self.workloads.iter().filter(move |rule| selects(&rule.selector, app, location));
        rules.flat_map(|rule| rule.labels.iter().map(|label| label.as_str()))
    }

    /// Whether any rule uses this label, which then counts as a defined lane.
    pub(crate) fn names(&self, label: &str) -> bool {
        self.traffic.iter().any(|rule| rule.label == label)
            || self.workloads.iter().any(|rule| rule.labels.iter().any(|own| own.value == label))
    }

    /// The positions of the traffic rules that apply in a process.
    pub(crate) fn applying(&self, app: &str, location: &Location) -> Vec<usize> {
        (0..self.traffic.len())
            .filter(|&rule| selects(&self.traffic[rule].written.selector, app, location))
            .collect()
    }

    pub(crate) fn workloads(&self) -> &[written::Workload] {
        &self.workloads
    }
}

impl Traffic {
    fn compile(rule: &written::Traffic, report: &mut Report) -> Option<Self> {
        if rule.matches.is_empty() {
            report.error(
                "missing-field",
                &rule.at,
                "`match` is empty",
                "list the headers or the path that get this label",
            );
        }
        let mut matches = Vec::new();
        for entry in rule.matches.iter() {
            let (Some(kind), Some(value)) = (entry.kind.get(), entry.value.value()) else {
                report.error(
                    "missing-field",
                    &entry.at,
                    "a match needs a `type` and a `value`",
                    "the types are `header` and `path`",
                );
                continue;
            };
            if kind == MatchKind::Path && (value.contains('?') || !value.starts_with('/')) {
                let message = format_args!("no request has the path `{value}`");
                report.warn(
                    "never-matches",
                    entry.value.at(&entry.at),
                    message,
                    "start it with `/`, and leave out the query",
                );
            }
            matches.push(match kind {
                MatchKind::Path => (None, path::normal(value).into()),
                MatchKind::Header => (
                    entry.key.required("key", &entry.at, report).and_then(|key| header_name(key, report)),
                    value.clone(),
                ),
            });
        }
        let label = rule.label.required("trafficLabel", &rule.at, report)?.value.clone();
        Some(Self { label, at: rule.at.clone(), written: rule.clone(), matches })
    }

    pub(super) fn matches(&self, request: &Request<'_>) -> bool {
        self.matches.iter().all(|(header, value)| match header {
            Some(name) => request.headers.get(name).is_some_and(|own| own.as_bytes() == value.as_bytes()),
            None => path::normal(request.uri.path()) == value.as_str(),
        })
    }
}
