//! The basic table: a look-up by host, then by path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::diagnostic::Report;
use crate::format::At;
use crate::format::forward::BasicRule;
use crate::request::{Request, host_key};
use crate::{Map, Text, limits};

/// Its values are positions among the written rules.
#[derive(Debug, Default)]
pub(super) struct BasicTable {
    exact: Map<Text, Paths>,
    /// By what follows `*.`.
    wildcard: Map<Text, Paths>,
    any: Option<Paths>,
}

#[derive(Debug, Default)]
pub(super) struct Paths {
    exact: Map<Box<[u8]>, usize>,
    /// Without the star and a final slash.
    prefixes: Map<Box<[u8]>, usize>,
    longest_prefix: usize,
    any: Option<usize>,
}

impl Paths {
    /// Returns the rule that had the path before.
    fn insert(&mut self, path: &str, rule: usize) -> Option<usize> {
        match path.strip_suffix('*') {
            None => self.exact.insert(path.as_bytes().into(), rule),
            Some("") => self.any.replace(rule),
            Some(prefix) => {
                let prefix = prefix.strip_suffix('/').unwrap_or(prefix);
                self.longest_prefix = self.longest_prefix.max(prefix.len());
                self.prefixes.insert(prefix.as_bytes().into(), rule)
            }
        }
    }

    fn find(&self, path: &[u8]) -> Option<usize> {
        let ends_segment = |&end: &usize| {
            path.get(end).map_or(!matches!(path.last(), None | Some(b'/')), |&byte| byte == b'/')
        };
        let mut ends = (0..=path.len().min(self.longest_prefix)).rev().filter(ends_segment);
        self.exact
            .get(path)
            .or_else(|| ends.find_map(|end| self.prefixes.get(&path[..end])))
            .copied()
            .or(self.any)
    }
}

impl BasicTable {
    pub(super) fn compile(rules: &[BasicRule], report: &mut Report) -> Self {
        let (mut table, mut pairs) = (Self::default(), 0usize);
        for (index, rule) in rules.iter().enumerate() {
            rule.cluster.required("cluster_name", &rule.at, report);
            pairs = pairs.saturating_add(rule.hosts.len().max(1).saturating_mul(rule.paths.len().max(1)));
            if pairs > limits::BASIC_PAIRS {
                report.error(
                    "limit",
                    &rule.at,
                    format_args!("the table has more than {} pairs of host and path", limits::BASIC_PAIRS),
                    "use wildcards",
                );
                break;
            } else if rule.hosts.is_empty() && rule.paths.is_empty() {
                report.error(
                    "missing-field",
                    &rule.at,
                    "the rule has neither hosts nor paths",
                    "list some, or write `*`",
                );
                continue;
            }
            let (hosts, paths) =
                (entries(&rule.hosts, check_host, report), entries(&rule.paths, check_path, report));
            for (host, path) in hosts.iter().flat_map(|host| paths.iter().map(move |path| (host, path))) {
                if let Some(earlier) = table.paths_of(host).insert(path, index) {
                    let (first, second, at) = (earlier + 1, index + 1, &rules[earlier].at);
                    let message = format_args!(
                        "rule {second} repeats `{host}` with `{path}`, which rule {first} has, at {at}"
                    );
                    report.error("duplicate", &rule.at, message, "give each pair of host and path one rule");
                }
            }
        }
        table
    }

    fn paths_of(&mut self, host: &str) -> &mut Paths {
        match &*host_key(host) {
            "*" => self.any.get_or_insert_default(),
            host => match host.strip_prefix("*.") {
                Some(suffix) => self.wildcard.entry(suffix.into()).or_default(),
                None => self.exact.entry(host.into()).or_default(),
            },
        }
    }

    pub(super) fn of_host(&self, host: &str) -> Option<&Paths> {
        let host = host_key(host);
        self.exact.get(&*host).or_else(|| self.wildcard.get(host.split_once('.')?.1))
    }

    /// Only the paths of the best host are searched.
    pub(super) fn find(&self, request: &Request<'_>) -> Option<usize> {
        let paths = self.of_host(request.host()).or(self.any.as_ref())?;
        paths.find(&Cow::from(percent_decode_str(request.uri.path())))
    }
}

/// What is wrong with an entry, and whether that stops the load.
type Check = fn(&str) -> Option<(&'static str, bool)>;

fn check_host(host: &str) -> Option<(&'static str, bool)> {
    if host != "*" && host.strip_prefix("*.").unwrap_or(host).contains('*') {
        Some(("a star stands alone, or for the first label as in `*.example.com`", true))
    } else if host.contains([',', '/', ' ']) || host.contains(':') && !host.ends_with(']') {
        Some(("write one host in each entry, with no scheme or port", false))
    } else {
        None
    }
}

fn check_path(path: &str) -> Option<(&'static str, bool)> {
    if path.strip_suffix('*').unwrap_or(path).contains('*') {
        Some(("a path may have one star, at its end", true))
    } else if !path.starts_with('/') && path != "*" {
        Some(("start it with `/`", false))
    } else {
        None
    }
}

/// The usable entries of a list; an empty list stands for `*`.
fn entries<'a>(list: &'a [At<Text>], check: Check, report: &mut Report) -> Vec<&'a str> {
    let mut usable = if list.is_empty() { vec!["*"] } else { Vec::new() };
    for entry in list {
        match if entry.is_empty() { Some(("remove it, or write `*`", true)) } else { check(entry) } {
            Some((help, true)) => report.error(
                "bad-rule",
                &entry.at,
                format_args!("`{}` cannot be an entry here", entry.value),
                help,
            ),
            found => {
                if let Some((help, _)) = found {
                    report.warn(
                        "never-matches",
                        &entry.at,
                        format_args!("no request matches `{}`", entry.value),
                        help,
                    );
                }
                usable.push(entry);
            }
        }
    }
    usable
}
