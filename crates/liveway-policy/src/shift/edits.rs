//! The edits that move slots and pins between two routes of a rule.

use std::ops::Range;

use serde_json::{Value as Json, json};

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

/// Moves the highest `percent` of the slots of the route at position `old` to the route at position `new`.
pub(super) fn slot_edits(rule: &Rule, old: usize, new: usize, percent: f64) -> [Edit; 2] {
    let mut old_slots = owned_slots(rule, old);
    let owned: usize = old_slots.iter().map(|slots| slots.len()).sum();
    let moving = (owned as f64 * percent / 100.0).round() as u32;

    let mut new_slots = owned_slots(rule, new);
    new_slots.extend(take_highest(&mut old_slots, moving));
    let new_slots = sorted_and_joined(new_slots);

    [
        edit(&rule.routes[old], RANGES, ranges_json(&old_slots)),
        edit(&rule.routes[new], RANGES, ranges_json(&new_slots)),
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

/// Removes up to `count` slots from the end of ascending `ranges`, and returns them.
fn take_highest(ranges: &mut Vec<Range<u32>>, mut count: u32) -> Vec<Range<u32>> {
    let mut taken = Vec::new();
    while count > 0
        && let Some(last) = ranges.pop()
    {
        let size = count.min(last.len() as u32);
        let cut = last.end - size;
        taken.push(cut..last.end);
        if cut > last.start {
            ranges.push(last.start..cut);
        }
        count -= size;
    }
    taken
}

/// Sorts ranges that do not overlap, and joins those that touch.
fn sorted_and_joined(mut ranges: Vec<Range<u32>>) -> Vec<Range<u32>> {
    ranges.sort_by_key(|range| range.start);

    let mut joined: Vec<Range<u32>> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => joined.push(range),
        }
    }
    joined
}

fn ranges_json(ranges: &[Range<u32>]) -> Json {
    ranges.iter().map(|range| json!({ "from": range.start, "to": range.end })).collect()
}
