//! The normal form of a path, and look-up by whole segments.

use std::borrow::Cow;

use percent_encoding::percent_encode_byte;

use crate::diagnostic::{Place, Report};
use crate::request::byte_class;
use crate::{Map, Text, limits};

const UNRESERVED: [bool; 256] = byte_class(b"-._~");

/// Unreserved escapes decoded, other escapes in upper case, spaces and non-ASCII bytes escaped.
fn respell(path: &str) -> Cow<'_, str> {
    if path.bytes().all(|byte| byte != b'%' && byte.is_ascii_graphic()) {
        return path.into();
    }
    let (mut out, mut rest) = (String::with_capacity(path.len()), path.as_bytes());
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let [first, after @ ..] = rest {
        let escape = (|| Some((digit(after.first()?)? * 16 + digit(after.get(1)?)?) as u8))()
            .filter(|_| *first == b'%');
        let (byte, plain) = escape.map_or((*first, first.is_ascii_graphic() && *first != b'%'), |byte| {
            (byte, UNRESERVED[usize::from(byte)])
        });
        if plain {
            out.push(byte.into())
        } else {
            out.push_str(percent_encode_byte(byte))
        }
        rest = &after[if escape.is_some() { 2 } else { 0 }..];
    }
    out.into()
}

/// Whether a segment is `.` or `..`, escaped or not.
pub fn has_dot_segment(path: &str) -> bool {
    path.bytes().any(|byte| byte == b'.' || byte == b'%')
        && respell(path).split('/').any(|segment| matches!(segment, "." | ".."))
}

/// The form in which paths are matched. Look-up then skips empty segments.
pub fn normal(path: &str) -> Cow<'_, str> {
    let spelt = respell(path);
    if !has_dot_segment(&spelt) {
        return spelt;
    }
    let mut segments = Vec::new();
    for segment in spelt.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            segment => segments.push(segment),
        }
    }
    format!("/{}", segments.join("/")).into()
}

/// A declared path in normal form, its wildcards all spelt `*`.
pub(crate) fn declared(path: &str, dotted: bool, at: &Place, report: &mut Report) -> Text {
    let path = normal(path);
    let segments = path
        .split(|character| character == '/' || dotted && character == '.')
        .filter(|segment| !segment.is_empty());
    let segments: Vec<_> = segments
        .map(|segment| if segment.starts_with('{') && segment.ends_with('}') { "*" } else { segment })
        .collect();
    if segments.len() > limits::PATH_SEGMENTS {
        report.error(
            "limit",
            at,
            format_args!("the path has more than {} segments", limits::PATH_SEGMENTS),
            "shorten it",
        );
        return "/".into();
    } else if let Some(segment) =
        segments.iter().find(|segment| **segment != "*" && segment.contains(['*', '?']))
    {
        let help = "`*` and `{name}` match one whole segment, a path covers those below it, and the query is not matched";
        report.warn("never-matches", at, format_args!("`{segment}` is matched letter by letter"), help);
    }
    if dotted && !segments.is_empty() {
        segments.join(".").into()
    } else {
        format!("/{}", segments.join("/")).into()
    }
}

/// Values by path. A literal segment is tried before a wildcard, and the deepest entry wins.
#[derive(Debug)]
pub(crate) struct PathTrie<T> {
    literals: Map<Text, Self>,
    wildcard: Option<Box<Self>>,
    exact: Option<T>,
    prefix: Option<T>,
}

impl<T> Default for PathTrie<T> {
    fn default() -> Self {
        Self { literals: Map::default(), wildcard: None, exact: None, prefix: None }
    }
}

/// The first segment and what follows it. RPC interfaces are `dotted`.
fn split(path: &str, dotted: bool) -> Option<(&str, &str)> {
    let separates = |byte| byte == b'/' || dotted && byte == b'.';
    let path = &path[path.bytes().position(|byte| !separates(byte))?..];
    Some(path.split_at(path.bytes().position(separates).unwrap_or(path.len())))
}

impl<T> PathTrie<T> {
    /// Adds a path from [`declared`], and returns the value that it replaces.
    pub(crate) fn insert(&mut self, path: &str, dotted: bool, exact: bool, value: T) -> Option<T> {
        match split(path, dotted) {
            None => if exact { &mut self.exact } else { &mut self.prefix }.replace(value),
            Some(("*", rest)) => self.wildcard.get_or_insert_default().insert(rest, dotted, exact, value),
            Some((segment, rest)) => {
                self.literals.entry(segment.into()).or_default().insert(rest, dotted, exact, value)
            }
        }
    }

    /// Looks up a path as it came in a request.
    pub(crate) fn find(&self, path: &str, dotted: bool) -> Option<&T> {
        if self.literals.is_empty() && self.wildcard.is_none() && self.exact.is_none() {
            return self.prefix.as_ref();
        }
        self.descend(&normal(path), dotted)
    }

    fn descend(&self, path: &str, dotted: bool) -> Option<&T> {
        let deeper = match split(path, dotted) {
            None => self.exact.as_ref(),
            Some((segment, rest)) => {
                let literal = self.literals.get(segment).and_then(|child| child.descend(rest, dotted));
                literal.or_else(|| self.wildcard.as_ref()?.descend(rest, dotted))
            }
        };
        deeper.or(self.prefix.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_path_has_one_normal_form() {
        for (path, expected) in [
            ("/a/../b", "/b"),
            ("/%61%2fb", "/a%2Fb"),
            ("/a/%2e%2E/b", "/b"),
            ("/中", "/%E4%B8%AD"),
            ("/%", "/%25"),
        ] {
            assert_eq!(normal(path), expected);
        }
        assert!(has_dot_segment("/a/.%2e/b") && has_dot_segment("/.") && !has_dot_segment("/a.b/.../%252e"));
    }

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
