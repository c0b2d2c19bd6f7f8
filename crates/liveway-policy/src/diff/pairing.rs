//! Which old rule is to be compared with which new one.

use super::moves::{RulePair, Side};
use super::warnings::Warnings;
use crate::space::Spaces;

/// Pairs the two versions of each rule that both sides have, and the two rules of each path that changes
/// its rule.
///
/// `warnings` is told of each path that changes how it finds its user.
pub(super) fn rule_pairs<'a>(old: &'a Spaces, new: &'a Spaces, warnings: &mut Warnings) -> Vec<RulePair<'a>> {
    let mut pairs = pairs_by_id(old, new);

    for old_domain in &old.domains {
        let Some(new_domain) = new.domain(&old_domain.host) else { continue };
        for (path, value) in old_domain.declared.iter().chain(&new_domain.declared) {
            let old_entry = old_domain.entry_at(&old.list[old_domain.space], path, value.as_deref());
            let new_entry = new_domain.entry_at(&new.list[new_domain.space], path, value.as_deref());
            warnings.check_user_source(&old_entry, &new_entry, path);

            let (Some(old_rule), Some(new_rule)) = (old_entry.rule, new_entry.rule) else { continue };
            let pair = RulePair {
                space_id: &old_entry.space.id,
                old: Side { spaces: old, rule: old_rule },
                new: Side { spaces: new, rule: new_rule },
            };
            if !pairs.iter().any(|present| have_same_ids(present, &pair)) {
                pairs.push(pair);
            }
        }
    }
    pairs
}

/// Pairs the rules that have the same id in the same space.
fn pairs_by_id<'a>(old: &'a Spaces, new: &'a Spaces) -> Vec<RulePair<'a>> {
    let mut pairs = Vec::new();
    for old_space in &old.list {
        let Some(new_space) = new.get(&old_space.id) else { continue };
        for old_rule in &old_space.rules {
            if let Some(new_rule) = new_space.rule(&old_rule.id) {
                pairs.push(RulePair {
                    space_id: &old_space.id,
                    old: Side { spaces: old, rule: old_rule },
                    new: Side { spaces: new, rule: new_rule },
                });
            }
        }
    }
    pairs
}

fn have_same_ids(left: &RulePair<'_>, right: &RulePair<'_>) -> bool {
    left.space_id == right.space_id
        && left.old.rule.id == right.old.rule.id
        && left.new.rule.id == right.new.rule.id
}
