//! What share of users goes from each unit to each other, even when the modulo changes.
//!
//! A user's slot is a hash's remainder by the modulo. Under two modulos, a user has an old and a new slot,
//! and the two leave the same remainder by the modulos' greatest common divisor. Each pair of slots that
//! do so stands for one remainder by the least common multiple, so all such pairs are equally likely.
//! Counting them gives exact shares without visiting any slot.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::Text;

/// The code of the unit that owns some slots, or `None` for a gap.
type Owner<'a> = Option<&'a Text>;

/// Who owns each slot of a rule.
pub(super) struct Layout<'a> {
    modulo: u64,
    /// The stretches cover all slots, in ascending order. None is empty.
    stretches: Vec<Stretch<'a>>,
}

/// Consecutive slots with one owner.
struct Stretch<'a> {
    slots: Range<u64>,
    owner: Owner<'a>,
}

impl<'a> Layout<'a> {
    /// Fills the gaps around the `owned` ranges, which are disjoint and ascending.
    pub(super) fn new(modulo: u32, owned: impl IntoIterator<Item = (Range<u32>, &'a Text)>) -> Self {
        let modulo = u64::from(modulo);

        let mut stretches = Vec::new();
        let mut covered = 0;
        for (slots, unit) in owned {
            let slots = u64::from(slots.start)..u64::from(slots.end);
            stretches.push(Stretch { slots: covered..slots.start, owner: None });
            covered = slots.end;
            stretches.push(Stretch { slots, owner: Some(unit) });
        }
        stretches.push(Stretch { slots: covered..modulo, owner: None });

        stretches.retain(|stretch| !stretch.slots.is_empty());
        Self { modulo, stretches }
    }

    /// The stretches that hold any of `slots`.
    fn overlapping(&self, slots: &Range<u64>) -> &[Stretch<'a>] {
        let first = self.stretches.partition_point(|stretch| stretch.slots.end <= slots.start);
        let end = self.stretches.partition_point(|stretch| stretch.slots.start < slots.end);
        &self.stretches[first..end]
    }
}

/// How users are divided by their old and their new owner.
pub(super) struct Shares<'a> {
    /// For an old and a new owner, how many parts of `whole` have both. No count is 0.
    pub(super) parts: BTreeMap<(Owner<'a>, Owner<'a>), u64>,
    pub(super) whole: u64,
}

impl<'a> Shares<'a> {
    /// Compares two layouts. Unless both hash with the `same_function`, their slots count as independent.
    pub(super) fn between(old: &Layout<'a>, new: &Layout<'a>, same_function: bool) -> Self {
        let divisor = if same_function { gcd(old.modulo, new.modulo) } else { 1 };
        let users_keep_their_slots = divisor == old.modulo && divisor == new.modulo;

        let mut parts = BTreeMap::new();
        for before in &old.stretches {
            let reachable =
                if users_keep_their_slots { new.overlapping(&before.slots) } else { &new.stretches };
            for after in reachable {
                let pairs = congruent_pairs(&before.slots, &after.slots, divisor);
                if pairs > 0 {
                    *parts.entry((before.owner, after.owner)).or_default() += pairs;
                }
            }
        }
        Self { parts, whole: old.modulo / divisor * new.modulo }
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// How many pairs of an `old` slot and a `new` slot leave the same remainder by `divisor`.
fn congruent_pairs(old: &Range<u64>, new: &Range<u64>, divisor: u64) -> u64 {
    // Between two neighbouring cuts, every remainder occurs equally often in a range.
    let mut cuts =
        [0, old.start % divisor, old.end % divisor, new.start % divisor, new.end % divisor, divisor];
    cuts.sort_unstable();

    let mut pairs = 0;
    for &[start, end] in cuts.array_windows() {
        if start < end {
            pairs += (end - start)
                * count_with_remainder(old, start, divisor)
                * count_with_remainder(new, start, divisor);
        }
    }
    pairs
}

/// How many of `slots` leave this remainder by `divisor`.
fn count_with_remainder(slots: &Range<u64>, remainder: u64, divisor: u64) -> u64 {
    let count_below = |end: u64| end.saturating_sub(remainder).div_ceil(divisor);
    count_below(slots.end) - count_below(slots.start)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_slots(modulo: u64, random: &mut fastrand::Rng) -> Range<u64> {
        let start = random.u64(..modulo);
        start..random.u64(start..=modulo)
    }

    #[test]
    fn shares_under_two_modulos_equal_a_count_of_all_hashes() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..500 {
            let old_modulo = random.u64(1..40);
            let new_modulo = random.u64(1..40);
            let old = random_slots(old_modulo, &mut random);
            let new = random_slots(new_modulo, &mut random);

            let divisor = gcd(old_modulo, new_modulo);
            let hashes = 0..old_modulo * new_modulo / divisor;
            let in_both =
                |hash: &u64| old.contains(&(hash % old_modulo)) && new.contains(&(hash % new_modulo));
            assert_eq!(
                congruent_pairs(&old, &new, divisor),
                hashes.filter(in_both).count() as u64,
                "{old:?} of {old_modulo}, {new:?} of {new_modulo}"
            );
        }
    }
}
