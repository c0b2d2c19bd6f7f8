//! The edits that move users from one unit to another.
//!
//! Every edit is checked by loading the edited documents again. An error is a message for the operator.

mod access;
mod choosing;
mod documents;
mod edits;
mod moving;
mod ranges;
mod warnings;

use std::collections::BTreeMap;

use self::edits::owned_slots;
use self::ranges::Ranges;
use crate::policy::Policy;
use crate::space::{Rule, Unit, slots_key};

/// A move of users from one unit to another, in every live space that has both units.
#[derive(Clone, Debug, PartialEq)]
pub struct Shift {
    /// The code of the old unit, which the users leave.
    pub from: String,
    /// The code of the new unit.
    pub to: String,
    /// The share of the old unit's slots that moves. Pins move only with 100.
    pub percent: f64,
}

/// What a unit owns under each rule.
///
/// A key is `space/rule`. Its value is a fingerprint of the unit's slots and its number of pins, which
/// changes when users move. An unfinished shift stores this map, so the text of both must stay as it is.
pub type Holding = BTreeMap<String, String>;

/// The old unit's route in one rule.
#[derive(Clone, Copy)]
struct OldRoute<'a> {
    space_id: &'a str,
    rule: &'a Rule,
    /// The route's position in `rule.routes`.
    position: usize,
}

impl Shift {
    /// What the old unit owns under each rule.
    pub fn holding(&self, policy: &Policy) -> Holding {
        self.old_routes(policy).map(|route| (route.key(), route.fingerprint())).collect()
    }

    /// Whether all the old unit's users move, the pinned ones included.
    pub fn moves_everyone(&self) -> bool {
        self.percent >= 100.0
    }

    /// The old unit, in each space that has both units.
    fn old_units<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = &'a Unit> {
        let spaces = &policy.spaces;
        let has_new_unit = |space: usize| spaces.unit(&spaces.list[space], &self.to).is_some();
        spaces.units.iter().filter(move |unit| unit.code == self.from && has_new_unit(unit.space))
    }

    /// The old unit's routes, in each space that has both units.
    fn old_routes<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = OldRoute<'a>> {
        self.old_units(policy).flat_map(move |unit| {
            let space = &policy.spaces.list[unit.space];
            space.rules.iter().filter_map(move |rule| {
                let position = route_position(policy, rule, &self.from)?;
                Some(OldRoute { space_id: &space.id, rule, position })
            })
        })
    }

    /// Those of the old unit's routes whose users have somewhere to move to.
    fn movable_routes<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = OldRoute<'a>> {
        self.old_routes(policy).filter(|route| !route.is_only_route())
    }
}

impl OldRoute<'_> {
    /// The route's key in a [`Holding`], and among slots.
    fn key(self) -> String {
        slots_key(self.space_id, self.rule)
    }

    fn slots(self) -> Ranges {
        owned_slots(self.rule, self.position)
    }

    /// The route's value in a [`Holding`].
    fn fingerprint(self) -> String {
        format!("{:?} {}", self.slots(), self.pin_count())
    }

    /// Whether the rule has no other route. Its users then have nowhere to move to.
    fn is_only_route(self) -> bool {
        self.rule.routes.len() == 1
    }

    fn has_users(self) -> bool {
        self.rule.has_users(self.position)
    }

    fn pin_count(self) -> usize {
        self.rule.pin_count(self.position)
    }
}

/// The position in `rule.routes` of the route to the unit with this code.
fn route_position(policy: &Policy, rule: &Rule, unit_code: &str) -> Option<usize> {
    rule.routes.iter().position(|route| policy.spaces.units[route.unit].code == unit_code)
}
