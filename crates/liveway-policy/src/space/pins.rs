//! Users and prefixes that are pinned to a unit or a cell.

use crate::{Map, Text};

/// Pinned users and prefixes, each with the position of its route.
#[derive(Debug, Default)]
pub(crate) struct Pins {
    pub(crate) users: Map<Text, usize>,
    pub(crate) prefixes: Map<Text, usize>,
    /// The distinct lengths of the prefixes, ascending. Matching a user costs one look-up for each.
    prefix_lengths: Vec<usize>,
}

impl Pins {
    pub(crate) fn is_empty(&self) -> bool {
        self.users.is_empty() && self.prefixes.is_empty()
    }

    /// The first route that lists `user`.
    pub(crate) fn listed(&self, user: &str) -> Option<usize> {
        if self.users.is_empty() {
            return None;
        }
        self.users.get(user).copied()
    }

    /// The last route that has a prefix of `user`.
    pub(crate) fn prefixed(&self, user: &str) -> Option<usize> {
        let prefixes = self.prefix_lengths.iter().filter_map(|&length| user.get(..length));
        prefixes.filter_map(|prefix| self.prefixes.get(prefix).copied()).max()
    }

    /// Pins a user to `route`, unless an earlier route has that user.
    pub(super) fn add_user(&mut self, user: &Text, route: usize) {
        self.users.entry(user.clone()).or_insert(route);
    }

    /// Pins a prefix to `route`, even if an earlier route has that prefix.
    pub(super) fn add_prefix(&mut self, prefix: &Text, route: usize) {
        self.prefixes.insert(prefix.clone(), route);
        if let Err(position) = self.prefix_lengths.binary_search(&prefix.len()) {
            self.prefix_lengths.insert(position, prefix.len());
        }
    }
}
