//! Look-up of a path by whole segments.

use super::normal::normal;
use super::readings::{Reading, other_readings};
use crate::{Map, Text};

/// The declared segment that matches any one segment.
pub(super) const WILDCARD: &str = "*";

/// Values by path. A literal segment is tried before a wildcard, and the deepest entry wins.
#[derive(Debug)]
pub(crate) struct PathTrie<T> {
    /// The children for literal segments.
    literals: Map<Text, Self>,
    /// The child for any segment.
    wildcard: Option<Box<Self>>,
    /// The value for a path that ends here.
    exact: Option<T>,
    /// The value for a path that ends here or below, and matches nothing more specific.
    prefix: Option<T>,
}

impl<T> Default for PathTrie<T> {
    fn default() -> Self {
        Self { literals: Map::default(), wildcard: None, exact: None, prefix: None }
    }
}

impl<T> PathTrie<T> {
    /// Adds a path that `declared` has returned, and returns the value that it replaces.
    ///
    /// Unless it is `exact`, the path also covers those below it.
    pub(crate) fn insert(&mut self, path: &str, dotted: bool, exact: bool, value: T) -> Option<T> {
        let Some((segment, rest)) = split_first_segment(path, dotted) else {
            let entry = if exact { &mut self.exact } else { &mut self.prefix };
            return entry.replace(value);
        };

        let child: &mut Self = if segment == WILDCARD {
            self.wildcard.get_or_insert_default()
        } else {
            self.literals.entry(segment.into()).or_default()
        };
        child.insert(rest, dotted, exact, value)
    }

    /// Looks up a path as it came in a request.
    pub(crate) fn find(&self, path: &str, dotted: bool) -> Option<&T> {
        if self.is_same_for_all_paths() {
            return self.prefix.as_ref();
        }
        self.find_normal(&normal(path), dotted)
    }

    /// What other backends would find for a path as it came in a request. For nearly every path this is empty.
    #[inline]
    pub(crate) fn find_other_readings(&self, path: &str) -> Vec<Option<&T>> {
        if self.is_same_for_all_paths() {
            return Vec::new();
        }
        let readings = other_readings(path);
        let counted = readings.iter().filter(|reading| self.is_plausible(reading, false));
        counted.map(|reading| self.find_normal(&reading.path, false)).collect()
    }

    /// False for a reading that has lost its first segment and then matches nothing but the root.
    ///
    /// Careless clients double the first slash of ordinary paths, and those must not count as ambiguous.
    pub(crate) fn is_plausible(&self, reading: &Reading, dotted: bool) -> bool {
        let is_below_root =
            |found: &T| !self.prefix.iter().chain(&self.exact).any(|root| std::ptr::eq(root, found));
        !reading.has_lost_host || self.find_normal(&reading.path, dotted).is_some_and(is_below_root)
    }

    #[inline]
    fn is_same_for_all_paths(&self) -> bool {
        self.literals.is_empty() && self.wildcard.is_none() && self.exact.is_none()
    }

    /// Looks up a path whose escapes are in normal form. A dot segment is a segment like any other here.
    pub(crate) fn find_normal(&self, path: &str, dotted: bool) -> Option<&T> {
        let more_specific = match split_first_segment(path, dotted) {
            None => self.exact.as_ref(),
            Some((segment, rest)) => {
                let by_literal = self.literals.get(segment).and_then(|child| child.find_normal(rest, dotted));
                by_literal.or_else(|| self.wildcard.as_ref()?.find_normal(rest, dotted))
            }
        };
        more_specific.or(self.prefix.as_ref())
    }
}

/// The first segment that is not empty, and what follows it.
fn split_first_segment(path: &str, dotted: bool) -> Option<(&str, &str)> {
    let is_separator = |byte| byte == b'/' || (dotted && byte == b'.');
    let start = path.bytes().position(|byte| !is_separator(byte))?;
    let path = &path[start..];
    let end = path.bytes().position(is_separator).unwrap_or(path.len());
    Some(path.split_at(end))
}

#[cfg(test)]
mod tests {
    use super::PathTrie;

    #[test]
    fn a_failed_literal_branch_backtracks_to_the_wildcard() {
        let mut trie = PathTrie::default();
        for (path, exact) in [("/a/b/c", false), ("/a/*", false), ("/echo", true), ("/", false)] {
            trie.insert(path, false, exact, path);
        }

        for (path, expected) in [
            ("/a/b", "/a/*"),
            ("/a/b/c/d", "/a/b/c"),
            ("//echo/", "/echo"),
            ("/echo/1", "/"),
            ("/echoes", "/"),
        ] {
            assert_eq!(trie.find(path, false), Some(&expected), "{path}");
        }
    }
}
