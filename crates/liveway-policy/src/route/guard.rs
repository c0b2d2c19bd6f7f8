//! Whether this process may serve a request.

use super::Scope;
use super::unit::{owner, unavailable};
use crate::here::Here;
use crate::keys::Keys;
use crate::policy::Policy;
use crate::refusal::{Reason, Refusal};
use crate::service::{EffectivePolicy, UnitPolicy};
use crate::space::{Spaces, Standing, UnitRoute};

/// Accepts exactly the requests that a caller with the same policy could have sent here.
pub fn guard(
    policy: &Policy,
    here: &Here,
    effective: &EffectivePolicy,
    keys: &Keys,
    write: bool,
) -> Result<(), Refusal> {
    let spaces = &policy.spaces;
    let (own, cell) = match here.standing {
        Standing::Spaceless => return Ok(()),
        Standing::Lost => {
            return Err(
                Refusal::from(Reason::WrongSpace).because("This process's unit is not in its live space.")
            );
        }
        Standing::In { unit, cell } => (unit, cell),
    };
    let (unit, scope) = (&spaces.units[own], Scope::of(policy, here, keys));
    let space = scope.space.filter(|space| space.index == unit.space).ok_or(Reason::WrongSpace)?;
    let rule = scope.rule.ok_or(Reason::UnknownRule)?;
    let only = match effective.live.unit_policy {
        Some(UnitPolicy::Unit) => Some(owner(rule, &keys.user)?.0.unit),
        Some(UnitPolicy::Center) if rule.routes.len() == 1 => Some(own),
        Some(UnitPolicy::Center) => Some(space.centre.ok_or(Reason::WrongUnit)?),
        _ => None,
    };
    match (only, unit.access.admits(write)) {
        (Some(other), _) if other != own => {
            let cause = format_args!(
                "The unit `{}` serves this request, and this is `{}`.",
                spaces.units[other].code, unit.code
            );
            Err(Refusal::from(Reason::WrongUnit).because(cause))
        }
        (Some(_), false) => Err(unavailable(spaces, own)),
        (None, false) => Err(Reason::UnitClosed.into()),
        (_, true) if unit.cells.is_empty() => Ok(()),
        (_, true) => match rule.route(own) {
            Some(route) => guard_cell(spaces, route, cell, here, &keys.user, write),
            None if cell.is_some_and(|cell| spaces.cells[cell].access.admits(write)) => Ok(()),
            None => Err(Reason::CellClosed.into()),
        },
    }
}

fn guard_cell(
    spaces: &Spaces,
    route: &UnitRoute,
    cell: Option<usize>,
    here: &Here,
    user: &str,
    write: bool,
) -> Result<(), Refusal> {
    let cell = match &route.cells[..] {
        [only] if here.location.cell.is_empty() => Some(only.cell),
        _ => cell,
    };
    match route.pinned_cell(spaces, write, user) {
        Some(pinned) if Some(pinned.cell) == cell => Ok(()),
        Some(pinned) => Err(Refusal::from(Reason::WrongCell)
            .because(format_args!("The cell `{}` serves this request.", spaces.cells[pinned.cell].code))),
        None if route.open_cells(spaces, write).any(|open| Some(open.cell) == cell) => Ok(()),
        None if cell.is_none() => {
            Err(Refusal::from(Reason::CellClosed).because("This process's location names no cell."))
        }
        None => Err(Reason::CellClosed.into()),
    }
}
