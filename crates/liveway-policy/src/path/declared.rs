//! Checking a path that a policy declares.

use super::normal::normal;
use super::trie::WILDCARD;
use crate::diagnostic::{Place, Report};
use crate::{Text, limits};

/// A declared path in normal form, with every wildcard spelt `*`.
pub(crate) fn declared(path: &str, dotted: bool, at: &Place, report: &mut Report) -> Text {
    let path = normal(path);
    let segments: Vec<_> = path
        .split(|character| character == '/' || (dotted && character == '.'))
        .filter(|segment| !segment.is_empty())
        .map(|segment| if is_named_wildcard(segment) { WILDCARD } else { segment })
        .collect();

    if segments.len() > limits::PATH_SEGMENTS {
        let message = format_args!("the path has more than {} segments", limits::PATH_SEGMENTS);
        report.error("limit", at, message, "shorten it");
        return "/".into();
    }
    if let Some(segment) = segments.iter().find(|segment| looks_like_pattern(segment)) {
        let help = "`*` and `{name}` match one whole segment, a path covers those below it, \
                    and the query is not matched";
        report.warn("never-matches", at, format_args!("`{segment}` is matched letter by letter"), help);
    }

    if dotted && !segments.is_empty() {
        segments.join(".").into()
    } else {
        format!("/{}", segments.join("/")).into()
    }
}

/// Whether a segment is written `{name}`.
fn is_named_wildcard(segment: &str) -> bool {
    segment.starts_with('{') && segment.ends_with('}')
}

/// Whether a literal segment was probably meant as a glob or a query, such as `*.png` or `find?q=1`.
fn looks_like_pattern(segment: &str) -> bool {
    segment != WILDCARD && segment.contains(['*', '?'])
}
