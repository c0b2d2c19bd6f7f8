//! The basic table: a look-up by host, then by path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::diagnostic::Report;
use crate::format::At;
use crate::format::forward::BasicRule;
use crate::request::{Request, host_key};
use crate::{Map, Text, limits};

/// A rule's position among the product's written basic rules.
type RuleIndex = usize;

/// The rules of a basic table, by host. An exact host beats a wildcard, and a wildcard beats `*`.
#[derive(Debug, Default)]
pub(super) struct BasicTable {
    exact: Map<Text, PathTable>,
    /// The hosts written as `*.suffix`, by their suffix. The star stands for one label.
    wildcard: Map<Text, PathTable>,
    /// The host `*`.
    any: Option<PathTable>,
}

impl BasicTable {
    pub(super) fn compile(rules: &[BasicRule], report: &mut Report) -> Self {
        let mut table = Self::default();
        let mut pair_count = 0usize;

        for (index, rule) in rules.iter().enumerate() {
            rule.cluster.required("cluster_name", &rule.at, report);

            pair_count = pair_count.saturating_add(count_pairs(rule));
            if pair_count > limits::BASIC_PAIRS {
                let message =
                    format_args!("the table has more than {} pairs of host and path", limits::BASIC_PAIRS);
                report.error("limit", &rule.at, message, "use wildcards");
                break;
            }

            table.add_rule(rules, index, report);
        }
        table
    }

    /// Enters the rule at `index` under each pair of its hosts and paths.
    fn add_rule(&mut self, rules: &[BasicRule], index: RuleIndex, report: &mut Report) {
        let rule = &rules[index];
        if rule.hosts.is_empty() && rule.paths.is_empty() {
            let message = "the rule has neither hosts nor paths";
            report.error("missing-field", &rule.at, message, "list some, or write `*`");
            return;
        }

        let hosts = usable_entries(&rule.hosts, check_host, report);
        let paths = usable_entries(&rule.paths, check_path, report);
        for host in &hosts {
            for path in &paths {
                let Some(earlier) = self.paths_for_entry(host).insert(path, index) else { continue };
                let message = format_args!(
                    "rule {} repeats `{host}` with `{path}`, which rule {} has, at {}",
                    index + 1,
                    earlier + 1,
                    rules[earlier].at
                );
                report.error("duplicate", &rule.at, message, "give each pair of host and path one rule");
            }
        }
    }

    /// The paths of a host as a rule writes it. They are created empty if the host is new.
    fn paths_for_entry(&mut self, host: &str) -> &mut PathTable {
        let host = host_key(host);
        if host == "*" {
            self.any.get_or_insert_default()
        } else if let Some(suffix) = host.strip_prefix("*.") {
            self.wildcard.entry(suffix.into()).or_default()
        } else {
            self.exact.entry(Text::from(&*host)).or_default()
        }
    }

    /// The rule for `request`. Only the paths of the best host are searched: if none of them
    /// matches, a less specific host is not tried.
    pub(super) fn find(&self, request: &Request<'_>) -> Option<RuleIndex> {
        let paths = self.paths_of_listed_host(request.host()).or(self.any.as_ref())?;
        paths.find(&Cow::from(percent_decode_str(request.uri.path())))
    }

    /// Whether a rule has this host, by name or by `*.suffix`.
    pub(super) fn lists_host(&self, host: &str) -> bool {
        self.paths_of_listed_host(host).is_some()
    }

    fn paths_of_listed_host(&self, host: &str) -> Option<&PathTable> {
        let host = host_key(host);
        if let Some(paths) = self.exact.get(&*host) {
            return Some(paths);
        }
        let (_first_label, suffix) = host.split_once('.')?;
        self.wildcard.get(suffix)
    }
}

/// The rules of one host, by path. An exact path beats the longest prefix, and a prefix beats `*`.
#[derive(Debug, Default)]
struct PathTable {
    exact: Map<Box<[u8]>, RuleIndex>,
    /// The paths that end in a star, without the star and without a slash before it.
    prefixes: Map<Box<[u8]>, RuleIndex>,
    /// The length of the longest key in `prefixes`. It bounds the look-ups for a long path.
    longest_prefix: usize,
    /// The path `*`.
    any: Option<RuleIndex>,
}

impl PathTable {
    /// Gives `path` to `rule`, and returns the rule that had the path before.
    fn insert(&mut self, path: &str, rule: RuleIndex) -> Option<RuleIndex> {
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

    fn find(&self, path: &[u8]) -> Option<RuleIndex> {
        self.exact.get(path).copied().or_else(|| self.find_by_prefix(path)).or(self.any)
    }

    /// The rule of the longest prefix that covers whole segments of `path`.
    fn find_by_prefix(&self, path: &[u8]) -> Option<RuleIndex> {
        let longest = path.len().min(self.longest_prefix);
        (0..=longest)
            .rev()
            .filter(|&length| is_segment_end(path, length))
            .find_map(|length| self.prefixes.get(&path[..length]).copied())
    }
}

/// Whether `offset` is just before a slash, or at the end of a last segment that is not empty.
fn is_segment_end(path: &[u8], offset: usize) -> bool {
    match path.get(offset) {
        Some(&byte) => byte == b'/',
        None => path.last().is_some_and(|&byte| byte != b'/'),
    }
}

/// How many pairs of host and path a rule has. An empty list stands for `*`, and so counts as one.
fn count_pairs(rule: &BasicRule) -> usize {
    rule.hosts.len().max(1).saturating_mul(rule.paths.len().max(1))
}

/// What the check of a written host or path finds.
enum EntryCheck {
    Valid,
    /// The entry is well formed, but no request matches it. The policy loads with a warning.
    NeverMatches {
        help: &'static str,
    },
    /// The entry stops the policy from loading.
    Invalid {
        help: &'static str,
    },
}

fn check_host(host: &str) -> EntryCheck {
    let has_misplaced_star = host != "*" && host.strip_prefix("*.").unwrap_or(host).contains('*');
    // The colons of an IPv6 address stand between brackets.
    let has_port = host.contains(':') && !host.ends_with(']');

    if has_misplaced_star {
        EntryCheck::Invalid { help: "a star stands alone, or for the first label as in `*.example.com`" }
    } else if has_port || host.contains([',', '/', ' ']) {
        EntryCheck::NeverMatches { help: "write one host in each entry, with no scheme or port" }
    } else {
        EntryCheck::Valid
    }
}

fn check_path(path: &str) -> EntryCheck {
    let has_misplaced_star = path.strip_suffix('*').unwrap_or(path).contains('*');

    if has_misplaced_star {
        EntryCheck::Invalid { help: "a path may have one star, at its end" }
    } else if !path.starts_with('/') && path != "*" {
        EntryCheck::NeverMatches { help: "start it with `/`" }
    } else {
        EntryCheck::Valid
    }
}

/// Checks a rule's hosts or paths, and returns all but the invalid ones. An empty list stands for `*`.
fn usable_entries<'a>(
    entries: &'a [At<Text>],
    check: fn(&str) -> EntryCheck,
    report: &mut Report,
) -> Vec<&'a str> {
    if entries.is_empty() {
        return vec!["*"];
    }

    let mut usable = Vec::new();
    for At { value: entry, at } in entries {
        let outcome = if entry.is_empty() {
            EntryCheck::Invalid { help: "remove it, or write `*`" }
        } else {
            check(entry)
        };

        match outcome {
            EntryCheck::Valid => usable.push(entry.as_str()),
            EntryCheck::NeverMatches { help } => {
                report.warn("never-matches", at, format_args!("no request matches `{entry}`"), help);
                usable.push(entry.as_str());
            }
            EntryCheck::Invalid { help } => {
                report.error("bad-rule", at, format_args!("`{entry}` cannot be an entry here"), help);
            }
        }
    }
    usable
}
