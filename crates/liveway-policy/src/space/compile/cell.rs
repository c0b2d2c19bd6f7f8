//! Compiles cell routes, which spread a unit's users over its cells.

use super::check::warn_pinned_twice;
use crate::diagnostic::Report;
use crate::format::space::{self as written, Access};
use crate::space::declaration::distinct;
use crate::space::pins::Pins;
use crate::space::rule::CellRoute;
use crate::space::spaces::Spaces;

/// Compiles the cell routes of a route to `unit`. Those with no weight and no pin are left out.
pub(super) fn compile_routes(
    unit_route: &written::UnitRoute,
    unit: usize,
    spaces: &Spaces,
    report: &mut Report,
) -> Vec<CellRoute> {
    let unit_cells = &spaces.units[unit].cells;
    let Some(listed) = unit_route.cells.as_ref() else { return spread_evenly(unit_cells) };
    let named = distinct(listed.iter(), "cell route", "code", |route| (&route.code, &route.at), report);

    let mut routes = Vec::new();
    for (code, written) in named {
        let Some(cell) = spaces.cell(unit, code) else {
            report.dangling(&code.at, "cell", code, spaces.cell_codes(unit));
            continue;
        };
        let route = compile_route(written, cell);
        let has_pins = !route.pins.is_empty();

        warn_if_pinned_earlier(written, &routes, spaces, report);
        let is_closed = route.access == Access::None || spaces.cells[cell].access == Access::None;
        if has_pins && is_closed {
            let message = format_args!("users are pinned to `{}`, which is closed", code.value);
            report.warn("unusable-pin", &code.at, message, "the pins are ignored until it opens");
        }

        if route.weight > 0 || has_pins {
            routes.push(route);
        }
    }

    if routes.is_empty() && !unit_cells.is_empty() {
        let message = "no cell has a weight or a pin, so the unit's users are refused";
        let help = "give a cell a `weight`, or leave `cells` out to use all of them evenly";
        report.warn("no-cell", &listed.at, message, help);
    }
    routes
}

fn spread_evenly(cells: &[usize]) -> Vec<CellRoute> {
    let route_to = |&cell| CellRoute { cell, weight: 1, access: Access::ReadWrite, pins: Pins::default() };
    cells.iter().map(route_to).collect()
}

fn compile_route(written: &written::CellRoute, cell: usize) -> CellRoute {
    // Each cell route has pins of its own, so all of them are filed under position 0.
    let mut pins = Pins::default();
    for user in written.allows.iter().filter(|user| !user.is_empty()) {
        pins.add_user(user, 0);
    }
    for prefix in written.prefixes.iter().filter(|prefix| !prefix.is_empty()) {
        pins.add_prefix(prefix, 0);
    }

    let weight = written.weight.get().unwrap_or(0).max(0) as u32;
    CellRoute { cell, weight, access: Access::of(&written.access), pins }
}

/// Among cell routes the first wins, for users and for prefixes alike.
fn warn_if_pinned_earlier(
    written: &written::CellRoute,
    earlier: &[CellRoute],
    spaces: &Spaces,
    report: &mut Report,
) {
    for user in written.allows.iter() {
        if let Some(winner) = earlier.iter().find(|route| route.pins.listed(user).is_some()) {
            warn_pinned_twice("user", user, &spaces.cells[winner.cell].code, report);
        }
    }
    for prefix in written.prefixes.iter() {
        if let Some(winner) = earlier.iter().find(|route| route.pins.prefixed(prefix).is_some()) {
            warn_pinned_twice("prefix", prefix, &spaces.cells[winner.cell].code, report);
        }
    }
}
