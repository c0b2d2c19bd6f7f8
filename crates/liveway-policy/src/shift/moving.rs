//! Moving the users, and proving that nobody else has moved.

use super::documents::{edit_despite_anchors, load_edited, load_original};
use super::edits::{pin_edits, slot_edits};
use super::{OldRoute, Shift, route_position};
use crate::diff::{Diff, Move, Who};
use crate::document::Document;
use crate::document::edit::apply;
use crate::policy::Policy;
use crate::space::{Access, Rule, Slots};

impl Shift {
    /// The documents with those of `slots` moved that the old unit still owns. With 100%, all its slots and pins move.
    pub fn moved(&self, documents: &[Document], slots: &Slots) -> Result<Vec<Document>, String> {
        edit_despite_anchors(documents, |documents| self.move_users(documents, slots))
    }

    /// Makes the edits, and loads the result to prove that only the intended users have moved.
    fn move_users(&self, documents: &[Document], slots: &Slots) -> Result<Vec<Document>, String> {
        let before = load_original(documents)?;
        let policy = &*before.policy;
        self.check_units(policy)?;

        let moving = self.owned_among(policy, slots);
        let mut edits = Vec::new();
        for route in self.movable_routes(policy) {
            let OldRoute { rule, position: old, .. } = route;
            if self.moves_everyone() && route.has_users() {
                let new = self.open_new_route(policy, rule)?;
                edits.extend(slot_edits(rule, old, new, &route.slots()));
                edits.extend(pin_edits(&rule.routes[old], &rule.routes[new]));
            } else if let Some(slots) = moving.get(&route.key()) {
                edits.extend(slot_edits(rule, old, self.open_new_route(policy, rule)?, slots));
            }
        }
        let edited = apply(documents, &edits);

        let after = load_edited(&edited)?;
        self.check_nobody_else_moves(&Diff::new(&before, &after).moves)?;
        self.check_nobody_is_left(&after.policy, &moving)?;
        Ok(edited)
    }

    /// Fails unless a space has both units.
    pub fn check_units(&self, policy: &Policy) -> Result<(), String> {
        let Self { from, to, .. } = self;
        if from != to && self.old_units(policy).next().is_some() {
            return Ok(());
        }

        let codes: Vec<_> = policy.spaces.units.iter().map(|unit| unit.code.as_str()).collect();
        let codes = codes.join(", ");
        Err(format!("`{from}` and `{to}` are not two units of one space; the units are: {codes}"))
    }

    /// The position of the new unit's route in `rule`. That route must be open to reads at least.
    fn open_new_route(&self, policy: &Policy, rule: &Rule) -> Result<usize, String> {
        let to = &self.to;
        let id = &rule.id;
        let Some(position) = route_position(policy, rule, to) else {
            return Err(format!("the rule `{id}` has no route for `{to}`: add one first"));
        };

        let route = &rule.routes[position];
        let unit = &policy.spaces.units[route.unit];
        let all_cells_closed =
            !unit.cells.is_empty() && route.open_cells(&policy.spaces, false).next().is_none();
        if unit.access == Access::None || all_cells_closed {
            return Err(format!("`{to}` is closed, or has no open cell in the rule `{id}`: open it first"));
        }
        Ok(position)
    }

    fn check_nobody_else_moves(&self, moves: &[Move]) -> Result<(), String> {
        let is_intended = |moved: &Move| {
            moved.from.as_deref() == Some(&self.from)
                && moved.to.as_deref() == Some(&self.to)
                && moved.who != Who::Anonymous
        };
        if let Some(other) = moves.iter().find(|moved| !is_intended(moved)) {
            return Err(format!(
                "overlapping ranges or prefixes would move others too ({other}): fix them first"
            ));
        }
        Ok(())
    }

    /// Fails if the old unit still has a user who was to move.
    fn check_nobody_is_left(&self, edited: &Policy, moving: &Slots) -> Result<(), String> {
        let keeps_users = self.moves_everyone() && self.has_users_that_can_move(edited);
        if keeps_users || !self.owned_among(edited, moving).is_empty() {
            return Err(format!("the routes of `{}` cannot be edited where they are written", self.from));
        }
        Ok(())
    }
}
