//! How a condition compares the values that it reads with the values that it lists.

use std::borrow::Cow;
use std::sync::Arc;

use regex::Regex;

use super::subject::Subject;
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::Report;
use crate::format::At;
use crate::format::condition::{self as written, Operator};
use crate::pattern::Dialect;

/// A condition's operator and its listed values.
#[derive(Clone, Debug)]
pub(super) struct Comparison {
    operator: Operator,
    /// The values are sorted, so that a long list can be searched by halves.
    values: Vec<Text>,
    /// The values as regular expressions, if the operator is REGULAR.
    patterns: Vec<Arc<Regex>>,
}

/// The patterns follow from the operator and the values, so they are not compared.
impl PartialEq for Comparison {
    fn eq(&self, other: &Self) -> bool {
        self.operator == other.operator && self.values == other.values
    }
}

impl Comparison {
    pub(super) fn compile(
        condition: &written::Condition,
        subject: &Subject,
        compiler: &mut Compiler,
    ) -> Self {
        let operator = condition.operator.get().unwrap_or(Operator::Equal);
        let patterns = match operator {
            Operator::Regular => compile_patterns(&condition.values, subject, compiler),
            _ => Vec::new(),
        };

        warn_if_value_count_is_wrong(condition, subject, operator, &mut compiler.report);
        if *subject == Subject::ClientIp && operator != Operator::Regular {
            warn_if_address_range(&condition.values, &mut compiler.report);
        }
        if *subject == Subject::SpiffeId && operator != Operator::Regular {
            warn_if_no_spiffe_id(&condition.values, &mut compiler.report);
        }

        // A request's host and a certificate's names are compared in lower case.
        let comparable = |listed: &At<Text>| match subject {
            Subject::Host | Subject::PeerName => listed.to_ascii_lowercase(),
            _ => listed.value.clone(),
        };
        let mut values: Vec<_> = condition.values.iter().map(comparable).collect();
        values.sort();

        Self { operator, values, patterns }
    }

    /// Whether the values that a request or an instance has satisfy the comparison.
    pub(super) fn accepts<'a>(&self, actual: impl Iterator<Item = Cow<'a, str>>) -> bool {
        let mut count = 0;
        let mut hits = 0;
        for value in actual {
            count += 1;
            hits += usize::from(self.is_hit(&value));
        }

        let is_same_list = hits == count && count == self.values.len();
        match self.operator {
            Operator::Equal => is_same_list && count > 0,
            Operator::NotEqual => !is_same_list,
            Operator::In => hits > 0,
            Operator::NotIn => hits == 0,
            Operator::Prefix | Operator::Regular => hits == count && count > 0,
        }
    }

    /// The same for the names of a certificate, which each stand for all of it. A positive operator needs one of them
    /// to match, and a negative one needs none to.
    pub(super) fn accepts_any_name(&self, names: &[Text]) -> bool {
        let has_hit = names.iter().any(|name| self.is_hit(name));
        has_hit != matches!(self.operator, Operator::NotEqual | Operator::NotIn)
    }

    /// Whether one actual value matches any of the listed values.
    #[inline]
    fn is_hit(&self, value: &str) -> bool {
        match self.operator {
            Operator::Prefix => self.values.iter().any(|prefix| value.starts_with(prefix.as_str())),
            Operator::Regular => self.patterns.iter().any(|pattern| pattern.is_match(value)),
            Operator::Equal | Operator::NotEqual | Operator::In | Operator::NotIn => {
                self.values.binary_search_by(|listed| listed.as_str().cmp(value)).is_ok()
            }
        }
    }
}

fn compile_patterns(values: &[At<Text>], subject: &Subject, compiler: &mut Compiler) -> Vec<Arc<Regex>> {
    let flags = if *subject == Subject::PeerName { "(?i)" } else { "" };
    let mut patterns = Vec::new();
    for value in values {
        match compiler.patterns.compile(&format!("{flags}{}", value.value), Dialect::Java) {
            Ok(pattern) => patterns.push(pattern),
            Err(cause) => {
                let message = format_args!("not a regular expression: {cause}");
                let help = "look-around and back-references are not supported";
                compiler.report.error("bad-regex", &value.at, message, help);
            }
        }
    }
    patterns
}

fn warn_if_value_count_is_wrong(
    condition: &written::Condition,
    subject: &Subject,
    operator: Operator,
    report: &mut Report,
) {
    let count = condition.values.len();
    let is_negated = matches!(operator, Operator::NotEqual | Operator::NotIn);
    let compares_whole_lists =
        *subject != Subject::PeerName && matches!(operator, Operator::Equal | Operator::NotEqual);

    if count == 0 && !is_negated {
        let message = "this condition never matches: it has no `values`";
        report.warn("never-matches", &condition.at, message, "list some");
    } else if count > 1 && compares_whole_lists {
        let message = format_args!("{operator} compares with all {count} values at once, not with each");
        report.warn("never-matches", &condition.at, message, "for one of several, write IN or NOT_IN");
    }
}

/// Warns of a value such as `10.0.0.0/8`.
fn warn_if_address_range(values: &[At<Text>], report: &mut Report) {
    if let Some(range) = values.iter().find(|value| value.contains('/')) {
        let message = "`clientIp` is compared as text, not with a range";
        report.warn("never-matches", &range.at, message, "use PREFIX or REGULAR");
    }
}

fn warn_if_no_spiffe_id(values: &[At<Text>], report: &mut Report) {
    if let Some(value) = values.iter().find(|value| !value.starts_with("spiffe://")) {
        report.warn("never-matches", &value.at, "this is no SPIFFE id", "start it with `spiffe://`");
    }
}
