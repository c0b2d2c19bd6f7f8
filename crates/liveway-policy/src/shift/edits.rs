//! The edits that move slots and pins between two routes of a rule.

use std::ops::Range;

use serde_json::{Value as Json, json};

use super::ranges::{difference, intersection, union};
use crate::document::edit::Edit;
use crate::format::Field;
use crate::space::{Rule, UnitRoute};

// The fields of a route, each in its two spellings.
const RANGES: &[&str] = &["ranges", "range"];
const ALLOWS: &[&str] = &["allows", "whitelist"];
const PREFIXES: &[&str] = &["prefixes", "prefix"];

/// The slots that the route at this position owns, in ascending order.
pub(super) fn owned_slots(rule: &Rule, route: usize) -> Vec<Range<u32>> {
    rule.slots.iter().filter(|(_, owner)| *owner == route).map(|(slots, _)| slots.clone()).collect()
}

/// Moves those of `slots` that the route at position `old` owns to the route at position `new`.
pub(super) fn slot_edits(rule: &Rule, old: usize, new: usize, slots: &[Range<u32>]) -> [Edit; 2] {
    let old_slots = owned_slots(rule, old);
    let moving = intersection(&old_slots, slots);
    [
        edit(&rule.routes[old], RANGES, ranges_json(&difference(&old_slots, &moving))),
        edit(&rule.routes[new], RANGES, ranges_json(&union(&owned_slots(rule, new), &moving))),
    ]
}

/// Moves all the users and prefixes that are pinned to `old`. They follow those that `new` already has.
pub(super) fn pin_edits(old: &UnitRoute, new: &UnitRoute) -> Vec<Edit> {
    let lists = [
        (ALLOWS, &old.written.allows, &new.written.allows),
        (PREFIXES, &old.written.prefixes, &new.written.prefixes),
    ];

    let mut edits = Vec::new();
    for (field, moving, present) in lists {
        if !moving.is_empty() {
            let joined = present.iter().chain(moving.iter()).map(Field::json).collect();
            edits.push(edit(old, field, json!([])));
            edits.push(edit(new, field, joined));
        }
    }
    edits
}

fn edit(route: &UnitRoute, field: &'static [&'static str], value: Json) -> Edit {
    Edit { object: route.written.at.clone(), field, value }
}

fn ranges_json(ranges: &[Range<u32>]) -> Json {
    ranges.iter().map(|range| json!({ "from": range.start, "to": range.end })).collect()
}
