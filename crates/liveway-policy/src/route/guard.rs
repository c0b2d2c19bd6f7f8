//! Whether this process may serve a request.

use super::scope::Scope;
use super::unit::{owner_route, unit_unavailable};
use crate::here::Here;
use crate::keys::Keys;
use crate::policy::Policy;
use crate::refusal::{Reason, Refusal};
use crate::service::{EffectivePolicy, UnitPolicy};
use crate::space::{Rule, Space, Spaces, Standing, UnitRoute};

/// Accepts exactly the requests that a caller with the same policy could have sent here.
pub fn guard(
    policy: &Policy,
    here: &Here,
    effective: &EffectivePolicy,
    keys: &Keys,
    write: bool,
) -> Result<(), Refusal> {
    let own_unit = match here.standing {
        Standing::In { unit, .. } => unit,
        Standing::Spaceless => return Ok(()),
        Standing::Lost => {
            let cause = "This process's unit is not in its live space.";
            return Err(Refusal::from(Reason::WrongSpace).because(cause));
        }
    };

    let spaces = &policy.spaces;
    let unit = &spaces.units[own_unit];
    let scope = Scope::of(policy, here, keys);
    let space = scope.space.filter(|space| space.index == unit.space).ok_or(Reason::WrongSpace)?;
    let rule = scope.rule.ok_or(Reason::UnknownRule)?;

    let required = required_unit(effective, space, rule, own_unit, &keys.user)?;
    let is_admitted = unit.access.admits(write)
        || spaces.is_spared(own_unit, rule, &keys.user, keys.is_in_write_of(&unit.code));
    guard_unit(spaces, own_unit, required, is_admitted)?;

    if unit.cells.is_empty() {
        return Ok(());
    }
    match rule.route(own_unit) {
        Some(route) => guard_cell(spaces, route, here, &keys.user, write),
        // The rule does not mention this unit, so only the cell's own access mode counts.
        None if here.cell().is_some_and(|cell| spaces.cells[cell].access.admits(write)) => Ok(()),
        None => Err(Reason::CellClosed.into()),
    }
}

/// Whether a shift out of this process's unit must wait for a running write with these keys. In doubt it must.
pub fn is_write_awaited(policy: &Policy, here: &Here, keys: &Keys) -> bool {
    match (here.unit(), Scope::of(policy, here, keys).rule) {
        (Some(unit), Some(rule)) => !policy.spaces.is_spared(unit, rule, &keys.user, false),
        _ => true,
    }
}

/// The one unit that may serve the request, or `None` if the `unitPolicy` allows any.
#[inline]
fn required_unit(
    effective: &EffectivePolicy,
    space: &Space,
    rule: &Rule,
    own_unit: usize,
    user: &str,
) -> Result<Option<usize>, Refusal> {
    let unit = match effective.live.unit_policy {
        Some(UnitPolicy::Unit) => {
            let (route, _) = owner_route(rule, user)?;
            route.unit
        }
        Some(UnitPolicy::Center) if rule.routes.len() == 1 => own_unit,
        Some(UnitPolicy::Center) => space.centre.ok_or(Reason::WrongUnit)?,
        _ => return Ok(None),
    };
    Ok(Some(unit))
}

/// Refuses a request that belongs to another unit, or that this unit does not admit.
#[inline]
fn guard_unit(
    spaces: &Spaces,
    own_unit: usize,
    required: Option<usize>,
    is_admitted: bool,
) -> Result<(), Refusal> {
    let unit = &spaces.units[own_unit];
    match required {
        Some(other) if other != own_unit => {
            let other = &spaces.units[other].code;
            let cause = format_args!("The unit `{other}` serves this request, and this is `{}`.", unit.code);
            Err(Refusal::from(Reason::WrongUnit).because(cause))
        }
        _ if is_admitted => Ok(()),
        Some(_) => Err(unit_unavailable(unit)),
        None => Err(Reason::UnitClosed.into()),
    }
}

/// Refuses a request whose user is pinned to another cell, or to which this cell is not open.
fn guard_cell(
    spaces: &Spaces,
    route: &UnitRoute,
    here: &Here,
    user: &str,
    write: bool,
) -> Result<(), Refusal> {
    // A process that names no cell is in the route's only cell.
    let own_cell = match &route.cells[..] {
        [only] if here.location.cell.is_empty() => Some(only.cell),
        _ => here.cell(),
    };

    if let Some(pinned) = route.pinned_cell(spaces, write, user) {
        if own_cell == Some(pinned.cell) {
            return Ok(());
        }
        let cause = format_args!("The cell `{}` serves this request.", spaces.cells[pinned.cell].code);
        return Err(Refusal::from(Reason::WrongCell).because(cause));
    }

    let Some(own_cell) = own_cell else {
        return Err(Refusal::from(Reason::CellClosed).because("This process's location names no cell."));
    };
    let is_open = route.open_cells(spaces, write).any(|open| open.cell == own_cell);
    if is_open { Ok(()) } else { Err(Reason::CellClosed.into()) }
}
