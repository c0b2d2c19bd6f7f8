//! Users and prefixes that are pinned to a unit or a cell.

use crate::diagnostic::Report;
use crate::format::At;
use crate::{Map, Text};

/// Users and prefixes, each with its route.
#[derive(Debug, Default)]
pub(crate) struct Pins {
    pub(crate) users: Map<Text, usize>,
    pub(crate) prefixes: Map<Text, usize>,
    /// The distinct lengths of the prefixes, so that a user costs one look-up for each.
    lengths: Vec<usize>,
}

impl Pins {
    pub(crate) fn is_empty(&self) -> bool {
        self.users.is_empty() && self.prefixes.is_empty()
    }

    pub(crate) fn listed(&self, user: &str) -> Option<usize> {
        if self.users.is_empty() { None } else { self.users.get(user).copied() }
    }

    /// The last route that has a prefix of `user`.
    pub(crate) fn prefixed(&self, user: &str) -> Option<usize> {
        self.lengths.iter().filter_map(|&length| self.prefixes.get(user.get(..length)?).copied()).max()
    }

    pub(super) fn add<'a>(
        &mut self,
        route: usize,
        users: impl Iterator<Item = &'a At<Text>>,
        prefixes: impl Iterator<Item = &'a At<Text>>,
    ) {
        for user in users {
            self.users.entry(user.value.clone()).or_insert(route);
        }
        for prefix in prefixes {
            self.prefixes.insert(prefix.value.clone(), route);
            if let Err(position) = self.lengths.binary_search(&prefix.len()) {
                self.lengths.insert(position, prefix.len());
            }
        }
    }
}

pub(super) fn warn_if_shadowed(kind: &str, pin: &At<Text>, winner: Option<&str>, report: &mut Report) {
    if let Some(winner) = winner {
        let message = format_args!("the {kind} `{}` is also pinned to `{winner}`, which wins", pin.value);
        report.warn("pinned-twice", &pin.at, message, "keep one pin");
    }
}
