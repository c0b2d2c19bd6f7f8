//! Turns the slot ranges that a rule's routes list into disjoint ranges with one owner each.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::diagnostic::{Place, Report};
use crate::format::space::SlotRange;
use crate::space::rule::UnitRoute;
use crate::space::spaces::Spaces;

/// Returns the owned ranges of slots in ascending order, each with the position of its route.
/// Where written ranges overlap, the first route owns the slots.
pub(super) fn assign(
    routes: &[UnitRoute],
    modulo: u32,
    spaces: &Spaces,
    report: &mut Report,
) -> Vec<(Range<u32>, usize)> {
    let mut claims = Claims::default();

    for (index, route) in routes.iter().enumerate() {
        for range in route.written.ranges.iter() {
            let wanted = slots_of(range, modulo, report);
            let overlapping = claims.overlapping(&wanted);

            if let Some(rival) = overlapping.iter().find(|claim| claim.route != index) {
                let unit = &spaces.units[routes[rival.route].unit];
                warn_of_overlap(&wanted, &rival.slots, &unit.code, &range.at, report);
            }
            claims.fill_gaps(wanted, index, &overlapping);
        }
    }

    claims.into_merged()
}

/// The part of a written range that lies within the rule's slots. It may be empty.
fn slots_of(range: &SlotRange, modulo: u32, report: &mut Report) -> Range<u32> {
    // With no modulo every user has slot 0, so there is one slot.
    let total = i64::from(modulo.max(1));
    let from = range.from.get().unwrap_or(0);
    let to = range.to.get().unwrap_or(0);

    // A missing modulo has a warning of its own.
    let passes_the_end = to > total && modulo > 0;
    if from >= to || from < 0 || passes_the_end {
        let message = format_args!("{from}..{to} is not a range within the slots 0..{total}");
        let help = "`from` is the first slot and `to` the one after the last";
        report.warn("bad-range", &range.at, message, help);
    }

    let start = from.clamp(0, total) as u32;
    let end = to.clamp(0, total) as u32;
    start..end
}

fn warn_of_overlap(wanted: &Range<u32>, taken: &Range<u32>, owner: &str, at: &Place, report: &mut Report) {
    let start = wanted.start.max(taken.start);
    let end = wanted.end.min(taken.end);

    let message = format_args!("slots {start}..{end} also belong to `{owner}`");
    let help = format_args!("`{owner}` comes first and gets them; narrow one range");
    report.warn("range-overlap", at, message, help);
}

/// Slots that one route owns.
#[derive(Clone)]
struct Claim {
    slots: Range<u32>,
    route: usize,
}

/// The slots that have an owner so far. No claim is empty, and no two overlap.
#[derive(Default)]
struct Claims {
    by_first_slot: BTreeMap<u32, Claim>,
}

impl Claims {
    /// The claims that share a slot with `wanted`, in ascending order.
    fn overlapping(&self, wanted: &Range<u32>) -> Vec<Claim> {
        if wanted.is_empty() {
            return Vec::new();
        }

        let descending = self.by_first_slot.range(..wanted.end).rev().map(|(_, claim)| claim);
        let mut overlapping: Vec<_> =
            descending.take_while(|claim| claim.slots.end > wanted.start).cloned().collect();
        overlapping.reverse();
        overlapping
    }

    /// Gives `route` the slots of `wanted` that lie outside the `overlapping` claims.
    fn fill_gaps(&mut self, wanted: Range<u32>, route: usize, overlapping: &[Claim]) {
        let mut next_slot = wanted.start;
        for claim in overlapping {
            self.insert(next_slot..claim.slots.start, route);
            next_slot = claim.slots.end;
        }
        self.insert(next_slot..wanted.end, route);
    }

    fn insert(&mut self, slots: Range<u32>, route: usize) {
        if !slots.is_empty() {
            self.by_first_slot.insert(slots.start, Claim { slots, route });
        }
    }

    /// The claims in ascending order, with adjoining claims of one route joined.
    fn into_merged(self) -> Vec<(Range<u32>, usize)> {
        let mut merged = Vec::<(Range<u32>, usize)>::new();
        for Claim { slots, route } in self.by_first_slot.into_values() {
            match merged.last_mut() {
                Some((last, owner)) if last.end == slots.start && *owner == route => last.end = slots.end,
                _ => merged.push((slots, route)),
            }
        }
        merged
    }
}
