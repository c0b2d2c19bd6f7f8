//! Cell routes: how a unit's users are spread over its cells.

use super::pins::{Pins, warn_if_shadowed};
use super::{Access, Spaces, distinct};
use crate::diagnostic::Report;
use crate::format::space as written;

#[derive(Debug)]
pub struct UnitRoute {
    pub unit: usize,
    /// The cell routes that have a weight or a pin.
    pub cells: Vec<CellRoute>,
    pub(crate) written: written::UnitRoute,
}

#[derive(Debug)]
pub struct CellRoute {
    pub cell: usize,
    pub weight: u32,
    pub(crate) access: Access,
    pub(crate) pins: Pins,
}

pub(super) fn cell_routes(
    route: &written::UnitRoute,
    unit: usize,
    spaces: &Spaces,
    report: &mut Report,
) -> Vec<CellRoute> {
    let Some(written) = &route.cells.0 else {
        let even =
            |&cell: &usize| CellRoute { cell, weight: 1, access: Access::ReadWrite, pins: Pins::default() };
        return spaces.units[unit].cells.iter().map(even).collect();
    };
    let mut cells = Vec::<CellRoute>::new();
    for (code, route) in
        distinct(written.iter(), "cell route", "code", |route| (&route.code, &route.at), report)
    {
        let Some(cell) = spaces.cell(unit, code) else {
            report.dangling(&code.at, "cell", code, spaces.cell_codes(unit));
            continue;
        };
        let mut pins = Pins::default();
        pins.add(
            0,
            route.allows.iter().filter(|user| !user.is_empty()),
            route.prefixes.iter().filter(|prefix| !prefix.is_empty()),
        );
        for user in route.allows.iter() {
            let first = cells.iter().find(|earlier| earlier.pins.listed(user).is_some());
            warn_if_shadowed("user", user, first.map(|first| spaces.cells[first.cell].code.as_str()), report);
        }
        for prefix in route.prefixes.iter() {
            let first = cells.iter().find(|earlier| earlier.pins.prefixed(prefix).is_some());
            warn_if_shadowed(
                "prefix",
                prefix,
                first.map(|first| spaces.cells[first.cell].code.as_str()),
                report,
            );
        }
        let (access, weight) = (Access::of(&route.access), route.weight.get().unwrap_or(0).max(0) as u32);
        if !pins.is_empty() && (access == Access::None || spaces.cells[cell].access == Access::None) {
            let message = format_args!("users are pinned to `{}`, which is closed", code.value);
            report.warn("unusable-pin", &code.at, message, "the pins are ignored until it opens");
        }
        if weight > 0 || !pins.is_empty() {
            cells.push(CellRoute { cell, weight, access, pins });
        }
    }
    if cells.is_empty() && !spaces.units[unit].cells.is_empty() {
        let help = "give a cell a `weight`, or leave `cells` out to use all of them evenly";
        report.warn(
            "no-cell",
            &written.at,
            "no cell has a weight or a pin, so the unit's users are refused",
            help,
        );
    }
    cells
}

impl UnitRoute {
    /// The cell routes that are open to a call.
    pub(crate) fn open_cells<'a>(
        &'a self,
        spaces: &'a Spaces,
        write: bool,
    ) -> impl Iterator<Item = &'a CellRoute> + Clone {
        self.cells
            .iter()
            .filter(move |route| route.access.admits(write) && spaces.cells[route.cell].access.admits(write))
    }

    /// The open cell that `user` is pinned to. Callers and providers both ask here.
    #[inline]
    pub(crate) fn pinned_cell<'a>(
        &'a self,
        spaces: &'a Spaces,
        write: bool,
        user: &str,
    ) -> Option<&'a CellRoute> {
        if self.cells.iter().all(|route| route.pins.is_empty()) {
            return None;
        }
        let mut open = self.open_cells(spaces, write).filter(|route| !route.pins.is_empty());
        open.clone()
            .find(|route| route.pins.listed(user).is_some())
            .or_else(|| open.find(|route| route.pins.prefixed(user).is_some()))
    }
}
