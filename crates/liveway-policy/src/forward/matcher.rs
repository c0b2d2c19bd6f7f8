//! The ways in which a primitive compares a value with its arguments.

use std::ops::RangeInclusive;
use std::sync::Arc;

use regex::Regex;

use super::case::{Case, to_lower, to_upper};
use crate::draw::stable_hash;

/// The number of buckets among which the `*_hash_in` primitives spread values.
pub(super) const BUCKET_COUNT: u64 = 10_000;

/// A test of one value.
#[derive(Debug)]
pub(super) enum Matcher {
    /// Every value matches, so the primitive only asks whether there is one.
    Anything,
    /// The value matches some item of a list.
    List {
        comparison: Comparison,
        /// The items are sorted. If case is ignored, they are in upper case.
        items: Vec<Box<[u8]>>,
        case: Case,
    },
    /// A regular expression matches somewhere in the value.
    Pattern(Arc<Regex>),
    /// The value hashes to a bucket in one of the ranges.
    Buckets { ranges: Vec<RangeInclusive<u64>>, case: Case },
}

impl Matcher {
    pub(super) fn list<'a>(
        comparison: Comparison,
        items: impl IntoIterator<Item = &'a str>,
        case: Case,
    ) -> Self {
        let stored_form = |item: &str| match case {
            Case::Sensitive => Box::from(item.as_bytes()),
            Case::Insensitive => Box::from(to_upper(item.as_bytes()).as_slice()),
        };
        let mut items: Vec<_> = items.into_iter().map(stored_form).collect();
        items.sort();
        Self::List { comparison, items, case }
    }

    #[inline]
    pub(super) fn matches(&self, value: &[u8]) -> bool {
        match self {
            Self::Anything => true,
            Self::List { comparison, items, case } => match case {
                Case::Sensitive => comparison.matches_any(value, items),
                Case::Insensitive => comparison.matches_any(&to_upper(value), items),
            },
            Self::Pattern(pattern) => pattern.is_match(&String::from_utf8_lossy(value)),
            Self::Buckets { ranges, case } => {
                let bucket = bucket_of(value, *case);
                ranges.iter().any(|range| range.contains(&bucket))
            }
        }
    }
}

fn bucket_of(value: &[u8], case: Case) -> u64 {
    let hash = match case {
        Case::Sensitive => stable_hash(value),
        Case::Insensitive => stable_hash(&to_lower(value)),
    };
    hash % BUCKET_COUNT
}

/// How a value is compared with an item of a list.
#[derive(Clone, Copy, Debug)]
pub(super) enum Comparison {
    Equals,
    StartsWith,
    EndsWith,
    Contains,
    /// The value is a path that starts with the item's whole segments.
    StartsWithSegments,
}

impl Comparison {
    fn matches_any(self, value: &[u8], sorted_items: &[Box<[u8]>]) -> bool {
        let mut items = sorted_items.iter();
        match self {
            Self::Equals => sorted_items.binary_search_by(|item| (**item).cmp(value)).is_ok(),
            Self::StartsWith => items.any(|item| value.starts_with(item)),
            Self::EndsWith => items.any(|item| value.ends_with(item)),
            Self::Contains => items.any(|item| contains(value, item)),
            Self::StartsWithSegments => items.any(|item| starts_with_segments(value, item)),
        }
    }
}

fn contains(value: &[u8], part: &[u8]) -> bool {
    part.is_empty() || value.windows(part.len()).any(|window| window == part)
}

/// Whether `path` starts with `prefix` when both are given a final slash that they lack.
fn starts_with_segments(path: &[u8], prefix: &[u8]) -> bool {
    let prefix = prefix.strip_suffix(b"/").unwrap_or(prefix);
    match path.strip_prefix(prefix) {
        Some([]) => !path.ends_with(b"/"),
        Some([next, ..]) => *next == b'/',
        None => false,
    }
}
