//! Checks that each instance is listed once, in a place and a lane that the policy has.

use std::sync::Arc;

use crate::Map;
use crate::diagnostic::Report;
use crate::instance::Instance;
use crate::lane::Lanes;
use crate::location::SERGO;
use crate::policy::Policy;
use crate::space::{Spaces, Standing, warn_replaces};

pub(super) fn check(policy: &Policy, instances: &[Arc<Instance>], report: &mut Report) {
    let mut listed_at = Map::default();
    for instance in instances {
        let identity = (policy.service_name(&instance.service), instance.address());
        if let Some(earlier) = listed_at.insert(identity, &instance.at) {
            warn_replaces("instance", instance.address(), &instance.at, earlier, report);
        }

        check_unit_and_cell(&policy.spaces, instance, report);
        check_lane(&policy.lanes, instance, report);
    }
}

fn check_unit_and_cell(spaces: &Spaces, instance: &Instance, report: &mut Report) {
    match spaces.standing(&instance.location) {
        Standing::Spaceless => check_spaceless(spaces, instance, report),
        Standing::Lost => warn_unit_not_found(spaces, instance, report),
        Standing::In { unit, cell: None } => check_cellless(spaces, unit, instance, report),
        Standing::In { cell: Some(_), .. } => {}
    }
}

/// An instance need not be in a live space. One that names a space was meant to be.
fn check_spaceless(spaces: &Spaces, instance: &Instance, report: &mut Report) {
    let named_space = &instance.location.space;
    if !named_space.is_empty() && !spaces.list.is_empty() {
        let known = spaces.list.iter().map(|space| space.id.as_str());
        report.dangling(&instance.at, "live space", named_space, known);
    }
}

/// Warns of an instance whose unit is unknown, or ambiguous because the instance names no space.
fn warn_unit_not_found(spaces: &Spaces, instance: &Instance, report: &mut Report) {
    let location = &instance.location;
    let is_ambiguous =
        location.space.is_empty() && spaces.units.iter().any(|unit| unit.code == location.unit);

    if is_ambiguous {
        let message = format_args!("several spaces have a unit `{}`", location.unit);
        report.warn("dangling-reference", &instance.at, message, "give the instance a `space`");
    } else {
        let known = spaces.units.iter().map(|unit| unit.code.as_str());
        report.dangling(&instance.at, "unit", &location.unit, known);
    }
}

/// Checks an instance that is in `unit` and in none of its cells.
fn check_cellless(spaces: &Spaces, unit: usize, instance: &Instance, report: &mut Report) {
    let named_cell = &instance.location.cell;
    if !named_cell.is_empty() {
        report.dangling(&instance.at, "cell", named_cell, spaces.cell_codes(unit));
    } else if !spaces.units[unit].cells.is_empty() {
        let message = "the instance's unit has cells, and the instance is in none";
        report.warn("no-cell", &instance.at, message, "give it a `cell`");
    }
}

fn check_lane(lanes: &Lanes, instance: &Instance, report: &mut Report) {
    let location = &instance.location;
    let has_sergo_lane = location.labels.contains_key(SERGO);
    if lanes.spaces.is_empty() || has_sergo_lane {
        return;
    }

    let names_lane = !location.lane.is_empty();
    let names_lane_space = !location.lane_space.is_empty();
    match lanes.space(&location.lane_space) {
        Some(space) if names_lane => space.check_lane(&location.lane, &instance.at, &lanes.sergo, report),
        None if names_lane_space => {
            let known = lanes.spaces.iter().map(|space| space.id.as_str());
            report.dangling(&instance.at, "lane space", &location.lane_space, known);
        }
        None if names_lane => {
            let message = "the instance has a lane, and there is no default lane space";
            report.warn("dangling-reference", &instance.at, message, "give it a `laneSpace`");
        }
        _ => {}
    }
}
