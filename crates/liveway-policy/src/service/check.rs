//! Checks that look at a whole service or group, and not at one effective policy.

use std::sync::Arc;

use super::chain::{Chain, Setting, settings};
use super::effective::EffectivePolicy;
use super::hierarchy::GroupChains;
use super::scope::is_id_key;
use crate::Map;
use crate::diagnostic::{Place, Report};
use crate::format::service::{self as written, ServicePolicy};

/// Warns of limits that paths and methods inherit. Each effective policy counts by itself, so a
/// limit that `n` others inherit admits `n + 1` times as much.
pub(super) fn multiplied_limits(group: &GroupChains, report: &mut Report) {
    warn_of_copies(group, |policy| Some(&policy.rate_limits.first()?.at), report);
    warn_of_copies(group, |policy| Some(&policy.concurrency_limits.first()?.at), report);
}

/// A declared list of limits, and how many effective policies get a copy of it.
struct Copies<'a> {
    first_limit_at: &'a Place,
    count: usize,
}

/// Warns of the copies of one kind of limit. `first_limit` finds the first of that kind in a policy.
fn warn_of_copies(
    group: &GroupChains,
    first_limit: fn(&ServicePolicy) -> Option<&Place>,
    report: &mut Report,
) {
    let mut copies_by_policy = Map::default();
    for chain in group.all() {
        if let Some((policy, first_limit_at)) = strongest_limit(chain, first_limit) {
            let copies = copies_by_policy.entry(Arc::as_ptr(policy));
            copies.or_insert(Copies { first_limit_at, count: 0 }).count += 1;
        }
    }

    for Copies { first_limit_at, count } in copies_by_policy.into_values() {
        if count > 1 {
            let message = format_args!(
                "{count} groups, paths and methods each get their own copy of this limit, \
                 so {count} times as much is admitted"
            );
            let help = "declare it on each of them, with one `id` to share a counter";
            report.warn("limit-multiplies", first_limit_at, message, help);
        }
    }
}

/// The policy from which a chain takes one kind of limit, and the place of the first such limit.
fn strongest_limit(
    chain: &Chain,
    first_limit: fn(&ServicePolicy) -> Option<&Place>,
) -> Option<(&Arc<ServicePolicy>, &Place)> {
    chain.iter().find_map(|declaration| Some((&declaration.policy, first_limit(&declaration.policy)?)))
}

/// Warns of the first path on which the default group overrides a setting of `group`. A path of the
/// default group brings that group's settings with it, and they win over a named group's own.
pub(super) fn overridden_settings(group: &written::Group, base: &GroupChains, report: &mut Report) {
    let Some(policy) = group.policy.as_ref() else { return };
    let own_settings = settings(policy);

    for inherited in &base.paths {
        let winners = settings(&inherited.chain.merge());
        let is_overridden = |own: &&Setting| {
            winners.iter().any(|winner| winner.name == own.name && winner.value != own.value)
        };

        if let Some(Setting { name, .. }) = own_settings.iter().find(is_overridden) {
            let path = &inherited.key.path;
            let message =
                format_args!("on the path `{path}` the default group's `{name}` overrides this group's");
            let help = "repeat the setting on that path in this group";
            report.warn("group-overridden", &policy.at, message, help);
            return;
        }
    }
}

/// Warns if a service lists methods in a `livePolicy` but sets `writeProtect` nowhere.
pub(super) fn unmarked_writes(policies: &[EffectivePolicy], report: &mut Report) {
    if policies.iter().any(|effective| effective.live.writes.is_some()) {
        return;
    }

    if let Some(at) = policies.iter().find_map(|effective| effective.live.unmarked_methods_at.as_ref()) {
        let message = "these methods are not marked as writes, so READ does not stop them";
        report.warn("no-effect", at, message, "set `writeProtect`");
    }
}

/// Warns of limits that have one `id` but differ. They share one counter, which is made for the
/// first of them.
pub(super) fn clashing_ids(policies: &[EffectivePolicy], report: &mut Report) {
    let rate_limits = policies.iter().flat_map(|effective| &effective.rate_limits).map(|limit| Counter {
        key: &limit.key,
        size: (&limit.algorithm, &limit.windows, &limit.per),
        at: &limit.at,
    });
    warn_if_counters_differ(rate_limits, report);

    let concurrency_limits =
        policies.iter().flat_map(|effective| &effective.concurrency_limits).map(|limit| Counter {
            key: &limit.key,
            size: (limit.limit, limit.is_adaptive, &limit.per),
            at: &limit.at,
        });
    warn_if_counters_differ(concurrency_limits, report);
}

/// The counter that a limit asks for. `size` has the settings that the counter is made from.
#[derive(Clone, Copy)]
struct Counter<'a, T> {
    key: &'a str,
    size: T,
    at: &'a Place,
}

fn warn_if_counters_differ<'a, T: PartialEq + Copy>(
    counters: impl Iterator<Item = Counter<'a, T>>,
    report: &mut Report,
) {
    let mut first_by_key = Map::default();
    for counter in counters.filter(|counter| is_id_key(counter.key)) {
        let first = first_by_key.entry(counter.key).or_insert(counter);
        if first.size != counter.size {
            let message = format_args!("the limit at {} has this `id` too, and applies instead", first.at);
            report.warn("duplicate", counter.at, message, "make the two equal, or give each its own `id`");
        }
    }
}
