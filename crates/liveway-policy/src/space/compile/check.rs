//! Warns of a compiled unit rule that refuses users, or sends them where its author did not mean.

use crate::Text;
use crate::diagnostic::{Place, Report};
use crate::format::At;
use crate::format::space::{self as written, Access};
use crate::space::rule::{Rule, UnitRoute};
use crate::space::spaces::Spaces;

/// Runs every check on a rule.
pub(super) fn rule(rule: &Rule, written: &written::Rule, spaces: &Spaces, report: &mut Report) {
    if written.routes.is_empty() {
        let message = "the rule has no units, so it owns no user";
        report.warn("range-gap", &written.at, message, "list them under `units`");
    }

    // An only route owns every user, whatever the function, the ranges and the pins say.
    if rule.routes.len() > 1 {
        check_function(rule, written.function.at(&written.at), report);
        check_slots(rule, written.modulo.at(&written.at), report);
        check_centre(rule, written.missing.at(&written.at), report);
        check_unit_pins(rule, spaces, report);
    }

    for (index, route) in rule.routes.iter().enumerate() {
        if rule.has_users(index) {
            check_open_cells(route, spaces, report);
        }
        check_cell_pins(rule, route, spaces, report);
    }
}

fn check_function(rule: &Rule, function_at: &Place, report: &mut Report) {
    if rule.has_unknown_function() {
        let name = &rule.function_name;
        let message = format_args!("the unit function `{name}` is unknown, so no user matches a range");
        let help = "write `BKDRHash`, or register it with `unit_function`";
        report.warn("unknown-function", function_at, message, help);
    }
}

/// Warns if the rule has no modulo, or has slots that no unit owns.
fn check_slots(rule: &Rule, modulo_at: &Place, report: &mut Report) {
    if rule.modulo == 0 {
        let message = "with no `modulo` every user has slot 0";
        report.warn("bad-range", modulo_at, message, "set it, for example to 10000");
    }

    // A gap runs from the end of one range to the start of the next.
    let gap_starts = [0].into_iter().chain(rule.slots.iter().map(|(range, _)| range.end));
    let gap_ends = rule.slots.iter().map(|(range, _)| range.start).chain([rule.modulo]);
    for (from, to) in gap_starts.zip(gap_ends) {
        if from < to {
            let message = format_args!("no unit owns slots {from}..{to}, so their users are refused");
            report.warn("range-gap", modulo_at, message, "widen a range; `to` is not part of it");
        }
    }
}

fn check_centre(rule: &Rule, missing_action_at: &Place, report: &mut Report) {
    if rule.missing_to_centre && rule.anonymous_route.is_none() {
        let message = "requests with no user go to the CENTER, but the rule has no centre unit";
        let help = "give one of its units the type CENTER, or write REJECT";
        report.warn("no-centre", missing_action_at, message, help);
    }
}

/// Warns of pins that lose to those of another unit, and of empty prefixes.
fn check_unit_pins(rule: &Rule, spaces: &Spaces, report: &mut Report) {
    let unit_code = |route: usize| spaces.units[rule.routes[route].unit].code.as_str();

    for (index, route) in rule.routes.iter().enumerate() {
        for user in route.written.allows.iter() {
            if let Some(winner) = rule.pins.listed(user)
                && winner != index
            {
                warn_pinned_twice("user", user, unit_code(winner), report);
            }
        }

        for prefix in route.written.prefixes.iter() {
            if let Some(winner) = rule.pins.prefixed(prefix)
                && winner != index
            {
                warn_pinned_twice("prefix", prefix, unit_code(winner), report);
            }
            if prefix.is_empty() {
                report.warn("empty-prefix", &prefix.at, "an empty prefix matches every user", "remove it");
            }
        }
    }
}

/// Warns if a route's unit is open but none of its cells admits even a read.
fn check_open_cells(route: &UnitRoute, spaces: &Spaces, report: &mut Report) {
    let unit = &spaces.units[route.unit];
    let all_cells_closed = !route.cells.is_empty() && route.open_cells(spaces, false).next().is_none();

    if unit.access != Access::None && all_cells_closed {
        let message = format_args!("every cell of `{}` is closed, so its users are refused", unit.code);
        let help = "open one, or move the users with `liveway shift`";
        report.warn("no-cell", &route.written.at, message, help);
    }
}

/// Warns of users that are pinned to a cell of `route` but belong to another unit.
fn check_cell_pins(rule: &Rule, route: &UnitRoute, spaces: &Spaces, report: &mut Report) {
    let Some(cells) = route.written.cells.value() else { return };

    for user in cells.iter().flat_map(|cell| cell.allows.iter()) {
        if let Some((owner, _)) = rule.owner(user)
            && owner.unit != route.unit
        {
            let unit = &spaces.units[owner.unit].code;
            let message = format_args!("`{}` belongs to the unit `{unit}`", user.value);
            report.warn("unusable-pin", &user.at, message, "pin the user to this unit too");
        }
    }
}

/// Warns that a pinned user or prefix goes to the unit or cell `winner` instead.
pub(super) fn warn_pinned_twice(kind: &str, pin: &At<Text>, winner: &str, report: &mut Report) {
    let message = format_args!("the {kind} `{}` is also pinned to `{winner}`, which wins", pin.value);
    report.warn("pinned-twice", &pin.at, message, "keep one pin");
}
