//! Lane domains: which lane rules apply to a host and its paths.

use std::iter::once;

use super::space::LaneSpace;
use crate::Text;
use crate::diagnostic::Report;
use crate::format::{At, lane as written};
use crate::path::{self, AmbiguousPath, PathTrie, choose_match};
use crate::space::{is_exact, warn_replaces_earlier};

/// A host that a lane space tags. Rules are given by their positions in that space.
#[derive(Debug)]
pub(super) struct Domain {
    /// The position of the lane space.
    pub(super) space: usize,
    rules: Vec<usize>,
    /// The rules of each declared path. A path that lists none has `None`, and uses the domain's.
    paths: PathTrie<Option<Vec<usize>>>,
}

impl Domain {
    pub(super) fn compile(
        domain: &written::LaneDomain,
        space: &LaneSpace,
        space_index: usize,
        report: &mut Report,
    ) -> Self {
        let mut paths = PathTrie::default();
        for written in domain.paths.iter() {
            let path = path::declared(written.path.text(), false, written.path.at(&written.at), report);
            let exact = is_exact(&written.match_type, false, report);
            let rules = listed_rules(&written.rules, space, report);

            let replaced = paths.insert(&path, false, exact, rules);
            if replaced.is_some() {
                warn_replaces_earlier("path", &path, &written.at, report);
            }
        }

        let rules = listed_rules(&domain.rules, space, report).unwrap_or_else(|| space.all_rules.clone());
        Self { space: space_index, rules, paths }
    }

    /// The positions of the rules that are tried on a request for `path`.
    pub(super) fn rules_for(&self, path: &str) -> Result<&[usize], AmbiguousPath> {
        let mut found = self.paths.find(path, false);
        let others = self.paths.find_other_readings(path);
        if !others.is_empty() {
            let matches: Vec<_> = once(found).chain(others).collect();
            found = choose_match(path, &matches, |chosen, other| {
                other.is_none() || self.rules_of(chosen) == self.rules_of(other)
            })?;
        }
        Ok(self.rules_of(found))
    }

    fn rules_of<'a>(&'a self, declared: Option<&'a Option<Vec<usize>>>) -> &'a [usize] {
        declared.and_then(Option::as_ref).unwrap_or(&self.rules)
    }
}

/// The positions of the rules with these ids, or `None` if no id is listed.
fn listed_rules(ids: &[At<Text>], space: &LaneSpace, report: &mut Report) -> Option<Vec<usize>> {
    if ids.is_empty() {
        return None;
    }

    let mut listed = Vec::new();
    for id in ids {
        let count_before = listed.len();
        listed.extend(space.all_rules.iter().filter(|&&rule| space.rules[rule].id == id.value));
        if listed.len() == count_before {
            report.dangling(&id.at, "lane rule", id, space.rules.iter().map(|rule| rule.id.as_str()));
        }
    }

    space.warn_if_unreachable(&listed, report);
    Some(listed)
}
