//! The writes that a shift stops.
//!
//! During a shift the documents say that the old unit is `READ`, which every reader of them understands.
//! A [`WriteStop`] comes beside the documents, and names the exceptions: the writes that may go on all the same.

use std::collections::BTreeMap;
use std::ops::Range;

use super::rule::{Owner, Rule};
use super::spaces::Spaces;
use crate::format::space::Access;

/// Ranges of slots under each rule, in ascending order. A key is `space/rule`.
pub type Slots = BTreeMap<String, Vec<Range<u32>>>;

/// Why a unit is `READ`: a shift has stopped its writes.
#[derive(Clone, Debug, PartialEq)]
pub struct WriteStop {
    /// The code of the unit.
    pub unit: String,
    /// The ids of the spaces in which the unit is `READ` for the shift's sake alone.
    pub spaces: Vec<String>,
    pub users: StoppedUsers,
    /// Whether a write is admitted that is part of one which is running in the unit. Without that, a write that
    /// calls another service could not finish.
    pub is_draining: bool,
}

/// Whose writes a shift stops.
#[derive(Clone, Debug, PartialEq)]
pub enum StoppedUsers {
    /// Every write in the unit, whoever it is for.
    WholeUnit,
    /// The users whom the unit owns by a slot or a pin.
    AllThatCanMove,
    /// The users who have these slots, and no pin.
    InSlots(Slots),
}

impl Spaces {
    /// Tells the units that `stop` names why they are `READ`.
    pub(crate) fn attach(&mut self, stop: &WriteStop) {
        for unit in &mut self.units {
            let space_id = &self.list[unit.space].id;
            let is_named = unit.code == stop.unit && stop.spaces.iter().any(|id| id == space_id);
            if is_named && unit.access == Access::Read {
                unit.stop = Some(stop.clone());
            }
        }
    }

    /// Whether a shift has stopped writes in any unit.
    pub fn has_stop(&self) -> bool {
        self.units.iter().any(|unit| unit.stop.is_some())
    }

    /// Whether a rule that `earlier` has too gives its slots or pins out in another way here.
    pub fn moves_users_from(&self, earlier: &Self) -> bool {
        let mut spaces = self.list.iter().zip(&earlier.list).filter(|(space, old)| space.id == old.id);
        spaces.any(|(space, old_space)| {
            let mut rules = space.rules.iter().zip(&old_space.rules).filter(|(rule, old)| rule.id == old.id);
            rules.any(|(rule, old)| {
                rule.slots != old.slots
                    || rule.pins.users != old.pins.users
                    || rule.pins.prefixes != old.pins.prefixes
            })
        })
    }

    /// Whether a shift has stopped this user's writes in the unit at this position.
    fn is_stopped(&self, unit: usize, rule: &Rule, user: &str) -> bool {
        let Some(stop) = &self.units[unit].stop else { return false };
        let owner = rule.owner(user).filter(|(route, _)| route.unit == unit).map(|(_, owner)| owner);

        match (&stop.users, owner) {
            (StoppedUsers::WholeUnit, _) => true,
            (StoppedUsers::AllThatCanMove, Some(Owner::Listed | Owner::Prefix | Owner::Slot(_))) => true,
            (StoppedUsers::InSlots(slots), Some(Owner::Slot(slot))) => {
                let key = slots_key(&self.list[self.units[unit].space].id, rule);
                slots.get(&key).is_some_and(|ranges| ranges.iter().any(|range| range.contains(&slot)))
            }
            _ => false,
        }
    }

    /// Whether the `READ` unit at this position takes a write all the same, because it is `READ` only for a shift.
    /// A write `continues` if it is part of one that is running in that unit.
    #[cold]
    pub(crate) fn is_spared(&self, unit: usize, rule: &Rule, user: &str, continues: bool) -> bool {
        let Some(stop) = &self.units[unit].stop else { return false };
        (continues && stop.is_draining) || !self.is_stopped(unit, rule, user)
    }
}

/// The key of a rule in [`Slots`].
pub(crate) fn slots_key(space_id: &str, rule: &Rule) -> String {
    format!("{space_id}/{}", rule.id)
}
