//! Where in a service a group, path or method is, and what it inherits from.

use std::sync::Arc;

use crate::Text;
use crate::format::Opt;
use crate::format::service::ServicePolicy;
use crate::lane::Lanes;
use crate::space::Spaces;

/// The declared policies that a node is made of, the strongest first, each with its level's name.
pub(super) type Chain = Vec<(Arc<str>, Arc<ServicePolicy>)>;

/// Where in the policy a node is.
pub(super) struct Scope<'a> {
    pub(super) service: &'a str,
    pub(super) group: &'a str,
    pub(super) path: &'a str,
    pub(super) method: &'a str,
    pub(super) index: usize,
    pub(super) spaces: &'a Spaces,
    pub(super) lanes: &'a Lanes,
}

impl Scope<'_> {
    pub(super) fn name(&self) -> String {
        [self.group, self.path, self.method].join(" ").trim_end().to_owned()
    }

    /// What the state of each limiter or breaker in a list is kept under.
    pub(super) fn keys<'a>(&self, names: impl Iterator<Item = &'a Opt<Text>>) -> Vec<Arc<str>> {
        let mut seen = crate::Map::default();
        let key = |name: &'a Opt<Text>| {
            let repeats = *seen.entry(name.text()).and_modify(|count| *count += 1).or_insert(0);
            let suffix = if repeats > 0 { format!("#{repeats}") } else { String::new() };
            format!("{} {}: {}{suffix}", self.service, self.name(), name.text())
                .trim_end_matches([':', ' '])
                .into()
        };
        names.map(key).collect()
    }

    /// Whether the strongest policy of `chain` was declared on this very node.
    pub(super) fn declares(&self, chain: &Chain, has: impl Fn(&ServicePolicy) -> bool) -> bool {
        let kind = match (self.path, self.method) {
            ("", _) => "group ",
            (_, "") => "path ",
            _ => "method ",
        };
        let own_group =
            |level: &str| level.strip_suffix(self.group).is_some_and(|rest| rest.ends_with("group "));
        chain
            .first()
            .is_some_and(|(level, policy)| level.starts_with(kind) && own_group(level) && has(policy))
    }
}
