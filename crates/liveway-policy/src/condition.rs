//! JoyLive's conditions, on requests and on instance labels.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderName;
use regex::Regex;

use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::suggest;
use crate::format::Opt;
use crate::format::condition::{self as written, Operator, Relation};
use crate::keys::{Keys, list_values};
use crate::location::Location;
use crate::pattern::Dialect;
use crate::request::{Request, header_text};

/// Conditions and how they combine. With none, everything matches.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conditions {
    any: bool,
    list: Vec<(Subject, Comparison)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Subject {
    Header(HeaderName),
    Query(Text),
    Cookie(Text),
    Consumer,
    ClientIp,
    Host,
    Label(Text),
    /// Never matches, whatever the operator.
    Unknown,
}

#[derive(Clone, Debug)]
struct Comparison {
    operator: Operator,
    /// Sorted, so that a long list is searched rather than walked.
    values: Vec<Text>,
    patterns: Vec<Arc<Regex>>,
}

impl PartialEq for Comparison {
    fn eq(&self, other: &Self) -> bool {
        self.operator == other.operator && self.values == other.values
    }
}

impl Conditions {
    pub(crate) fn on_requests(
        list: &[written::Condition],
        relation: &Opt<Relation>,
        compiler: &mut Compiler,
    ) -> Self {
        Self::compile(list, relation, compiler, Subject::of_request)
    }

    pub(crate) fn on_labels(
        list: &[written::Condition],
        relation: &Opt<Relation>,
        compiler: &mut Compiler,
    ) -> Self {
        Self::compile(list, relation, compiler, |condition, compiler| {
            let key = condition.key.required("key", &condition.at, &mut compiler.report);
            if let Some(key) = key.filter(|key| matches!(key.as_str(), "unit" | "cell" | "lane")) {
                let message =
                    format_args!("JoyLive reads `{}` as a plain label, not as the location", key.value);
                compiler.report.java(&key.at, message, "write `x-live-unit`, `x-live-cell` or `x-lane-code`");
            }
            Subject::Label(condition.key.text().into())
        })
    }

    fn compile(
        list: &[written::Condition],
        relation: &Opt<Relation>,
        compiler: &mut Compiler,
        subject: impl Fn(&written::Condition, &mut Compiler) -> Subject,
    ) -> Self {
        let compile = |condition| {
            let subject = subject(condition, compiler);
            let comparison = Comparison::compile(condition, &subject, compiler);
            (subject, comparison)
        };
        Self { any: relation.get() == Some(Relation::Or), list: list.iter().map(compile).collect() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub(crate) fn reads_client_ip(&self) -> bool {
        self.list.iter().any(|(subject, _)| *subject == Subject::ClientIp)
    }

    pub(crate) fn has_unknown(&self) -> bool {
        self.list.iter().any(|(subject, _)| *subject == Subject::Unknown)
    }

    fn holds(&self, test: impl FnMut(&(Subject, Comparison)) -> bool) -> bool {
        if self.any { self.list.iter().any(test) } else { self.list.iter().all(test) }
    }

    #[inline]
    pub fn matches(&self, request: &Request<'_>, keys: &Keys) -> bool {
        self.is_empty() || self.holds(|(subject, comparison)| subject.matches(comparison, request, keys))
    }

    pub(crate) fn selects(&self, location: &Location) -> bool {
        self.is_empty()
            || self.holds(|(subject, comparison)| {
                let label = if let Subject::Label(key) = subject { location.get(key) } else { None };
                comparison.accepts(label.into_iter().flat_map(list_values).map(Cow::from))
            })
    }
}

impl Subject {
    fn of_request(condition: &written::Condition, compiler: &mut Compiler) -> Self {
        let (kind, key) = (condition.kind.text(), condition.key.text());
        let (kind_at, key_at) = (condition.kind.at(&condition.at), condition.key.at(&condition.at));
        let (at, problem, help) = match kind.to_ascii_lowercase().as_str() {
            "host" => {
                compiler.report.java(kind_at, "in JoyLive a `host` condition never matches", "use a domain");
                return Self::Host;
            }
            "header" | "query" | "cookie" if key.is_empty() => {
                (key_at, "it has no `key`".to_owned(), "name one".to_owned())
            }
            "header" => match HeaderName::from_bytes(key.as_bytes()) {
                Ok(name) => return Self::Header(name),
                Err(_) => (
                    key_at,
                    format!("`{key}` is not a header name"),
                    "use letters, digits and `-`".to_owned(),
                ),
            },
            "query" => return Self::Query(key.into()),
            "cookie" => return Self::Cookie(key.into()),
            "system" if key.eq_ignore_ascii_case("consumer") => return Self::Consumer,
            "system" if key.eq_ignore_ascii_case("clientIp") => return Self::ClientIp,
            "system" => {
                (key_at, format!("`{key}` is not a system key"), suggest(key, ["consumer", "clientIp"]))
            }
            _ => (
                kind_at,
                format!("`{kind}` is not a condition type"),
                suggest(kind, ["header", "query", "cookie", "system", "host"]),
            ),
        };
        compiler.report.warn(
            "never-matches",
            at,
            format_args!("this condition never matches: {problem}"),
            help,
        );
        Self::Unknown
    }

    fn matches(&self, comparison: &Comparison, request: &Request<'_>, keys: &Keys) -> bool {
        fn one(value: &str) -> impl Iterator<Item = Cow<'_, str>> {
            Some(Cow::from(value)).filter(|value| !value.is_empty()).into_iter()
        }
        match self {
            Self::Header(name) => match request.headers.get_all(name) {
                lines if lines.iter().next().is_some() => comparison.accepts(lines.iter().map(header_text)),
                _ => comparison
                    .accepts(keys.get(name.as_str()).into_iter().flat_map(list_values).map(Cow::from)),
            },
            Self::Query(name) => comparison.accepts(request.parameter(name)),
            Self::Cookie(name) => comparison.accepts(request.java_cookie(name)),
            Self::Consumer => comparison.accepts(one(request.caller.unwrap_or(&keys.consumer))),
            Self::ClientIp => {
                let address = request
                    .connection
                    .client
                    .map(|address| compact_str::format_compact!("{}", address.to_canonical()));
                comparison.accepts(one(address.as_deref().unwrap_or_default()))
            }
            Self::Host => comparison.accepts(one(&crate::request::host_key(request.host()))),
            Self::Label(_) | Self::Unknown => false,
        }
    }
}

impl Comparison {
    fn compile(condition: &written::Condition, subject: &Subject, compiler: &mut Compiler) -> Self {
        let operator = condition.operator.get().unwrap_or(Operator::Equal);
        let mut patterns = Vec::new();
        for value in condition.values.iter().filter(|_| operator == Operator::Regular) {
            match compiler.patterns.compile(value, Dialect::Java) {
                Ok(pattern) => patterns.push(pattern),
                Err(cause) => {
                    let help = "look-around and back-references are not supported";
                    compiler.report.error(
                        "bad-regex",
                        &value.at,
                        format_args!("not a regular expression: {cause}"),
                        help,
                    );
                }
            }
        }
        let fold =
            |value: &Text| if *subject == Subject::Host { value.to_ascii_lowercase() } else { value.clone() };
        let mut values: Vec<_> = condition.values.iter().map(|value| fold(value)).collect();
        values.sort();
        let report = &mut compiler.report;
        match (operator, values.len()) {
            (Operator::NotEqual | Operator::NotIn, 0) | (_, 1) => {}
            (_, 0) => report.warn(
                "never-matches",
                &condition.at,
                "this condition never matches: it has no `values`",
                "list some",
            ),
            (Operator::Equal | Operator::NotEqual, count) => {
                let message =
                    format_args!("{operator} compares with all {count} values at once, not with each");
                report.warn(
                    "never-matches",
                    &condition.at,
                    message,
                    "for one of several, write IN or NOT_IN",
                );
            }
            _ => {}
        }
        let is_range = |value: &&crate::format::At<Text>| {
            *subject == Subject::ClientIp && operator != Operator::Regular && value.contains('/')
        };
        if let Some(range) = condition.values.iter().find(is_range) {
            report.warn(
                "never-matches",
                &range.at,
                "`clientIp` is compared as text, not with a range",
                "use PREFIX or REGULAR",
            );
        }
        Self { operator, values, patterns }
    }

    fn accepts<'a>(&self, actual: impl Iterator<Item = Cow<'a, str>>) -> bool {
        let (mut count, mut hits) = (0, 0);
        for value in actual {
            count += 1;
            hits += usize::from(match self.operator {
                Operator::Prefix => self.values.iter().any(|prefix| value.starts_with(prefix.as_str())),
                Operator::Regular => self.patterns.iter().any(|pattern| pattern.is_match(&value)),
                _ => self.values.binary_search_by(|listed| listed.as_str().cmp(&value)).is_ok(),
            });
        }
        let same = hits == count && count == self.values.len();
        match self.operator {
            Operator::Equal => same && count > 0,
            Operator::NotEqual => !same,
            Operator::In => hits > 0,
            Operator::NotIn => hits == 0,
            Operator::Prefix | Operator::Regular => hits == count && count > 0,
        }
    }
}
