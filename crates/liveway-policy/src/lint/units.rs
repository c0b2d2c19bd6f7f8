//! Checks that the units and cells to which users are sent have instances.

use std::collections::HashSet;
use std::sync::Arc;

use crate::diagnostic::Report;
use crate::instance::Instance;
use crate::space::{Spaces, Standing};

/// The advice for a unit that owns users and has no instance.
pub(super) const EMPTY_UNIT_HELP: &str = "list one, or move its users with `liveway shift`";

/// Checks the instances of all services together.
pub(super) fn check(spaces: &Spaces, instances: &[Arc<Instance>], report: &mut Report) {
    let occupancy = Occupancy::of(spaces, instances);

    for unit in occupancy.empty_units_with_users(spaces) {
        let unit = &spaces.units[unit];
        let message = format_args!("the unit `{}` owns users and has no listed instance", unit.code);
        report.warn("no-instance", &unit.at, message, EMPTY_UNIT_HELP);
    }

    check_pinned_cells(spaces, &occupancy, report);
}

/// Warns of each route's first cell that has pinned users and no instance, if other cells of the
/// unit have some. A pin holds even when its cell is empty.
fn check_pinned_cells(spaces: &Spaces, occupancy: &Occupancy, report: &mut Report) {
    let rules = spaces.list.iter().flat_map(|space| &space.rules);
    for route in rules.flat_map(|rule| &rule.routes) {
        let unit_has_instances = spaces.units[route.unit].cells.iter().any(|&cell| occupancy.has_cell(cell));
        if !unit_has_instances {
            continue;
        }

        // A cell that is open to reads gets some of its pinned users' calls.
        let is_write = false;
        let mut pinned_cells = route.open_cells(spaces, is_write).filter(|cell| !cell.pins.is_empty());
        if let Some(empty) = pinned_cells.find(|pinned| !occupancy.has_cell(pinned.cell)) {
            let code = &spaces.cells[empty.cell].code;
            let message = format_args!("users are pinned to `{code}`, which has no listed instance");
            report.warn("no-instance", &route.written.at, message, "list one, or remove the pins");
        }
    }
}

/// The units and cells, by their numbers in [`Spaces`], that have at least one of some instances.
#[derive(Default)]
pub(super) struct Occupancy {
    units: HashSet<usize>,
    cells: HashSet<usize>,
}

impl Occupancy {
    pub(super) fn of(spaces: &Spaces, instances: &[Arc<Instance>]) -> Self {
        let mut occupancy = Self::default();
        for instance in instances {
            if let Standing::In { unit, cell } = spaces.standing(&instance.location) {
                occupancy.units.insert(unit);
                occupancy.cells.extend(cell);
            }
        }
        occupancy
    }

    /// Whether none of the instances is in a unit.
    pub(super) fn is_empty(&self) -> bool {
        self.units.is_empty()
    }

    pub(super) fn has_unit(&self, unit: usize) -> bool {
        self.units.contains(&unit)
    }

    fn has_cell(&self, cell: usize) -> bool {
        self.cells.contains(&cell)
    }

    /// The units that own users and have none of the instances, in the spaces that have some. A
    /// unit comes once for each rule that gives it users.
    pub(super) fn empty_units_with_users(&self, spaces: &Spaces) -> Vec<usize> {
        let occupied_spaces =
            spaces.list.iter().filter(|space| space.units.iter().any(|&unit| self.has_unit(unit)));

        let mut empty_units = Vec::new();
        for rule in occupied_spaces.flat_map(|space| &space.rules) {
            for (index, route) in rule.routes.iter().enumerate() {
                if !self.has_unit(route.unit) && rule.has_users(index) {
                    empty_units.push(route.unit);
                }
            }
        }
        empty_units
    }
}
