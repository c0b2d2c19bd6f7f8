//! Moving the users, and proving that nobody else has moved.

use super::documents::{edit_despite_anchors, load_edited, load_original};
use super::edits::{pin_edits, slot_edits};
use super::{Holding, OldRoute, Shift, route_position};
use crate::diff::{Diff, Move, Who};
use crate::document::Document;
use crate::document::edit::{Edit, apply};
use crate::policy::Policy;
use crate::space::{Access, Rule};

impl Shift {
    /// The documents with the slots and pins moved.
    ///
    /// `begun` is what the old unit held when the shift began. A rule in which that has changed has given
    /// its share already, and a second share is not taken from it.
    pub fn moved(&self, documents: &[Document], begun: &Holding) -> Result<Vec<Document>, String> {
        edit_despite_anchors(documents, |documents| self.move_users(documents, begun))
    }

    /// Makes the edits, and loads the result to prove that only the intended users have moved.
    fn move_users(&self, documents: &[Document], begun: &Holding) -> Result<Vec<Document>, String> {
        let before = load_original(documents)?;
        let policy = &*before.policy;
        self.check_units(policy)?;

        let mut edits = Vec::new();
        let mut is_resumed = false;
        for route in self.old_routes(policy).filter(|route| !route.is_only_route()) {
            let has_changed =
                begun.get(&route.holding_key()).is_some_and(|held| *held != route.fingerprint());
            is_resumed |= has_changed;

            let has_given_share = has_changed && !self.moves_everyone();
            if route.has_users() && !has_given_share {
                edits.extend(self.edits_of(policy, route)?);
            }
        }
        let edited = apply(documents, &edits);

        let after = load_edited(&edited)?;
        let moves = Diff::new(&before, &after).moves;
        self.check_nobody_else_moves(&moves)?;
        self.check_nobody_is_left(&after.policy)?;
        if moves.is_empty() && !is_resumed {
            return Err(format!("`{}` has no users that can move", self.from));
        }
        Ok(edited)
    }

    fn check_units(&self, policy: &Policy) -> Result<(), String> {
        let Self { from, to, .. } = self;
        if from != to && self.old_units(policy).next().is_some() {
            return Ok(());
        }

        let codes: Vec<_> = policy.spaces.units.iter().map(|unit| unit.code.as_str()).collect();
        let codes = codes.join(", ");
        Err(format!("`{from}` and `{to}` are not two units of one space; the units are: {codes}"))
    }

    /// The edits that move the users of one rule.
    fn edits_of(&self, policy: &Policy, route: OldRoute<'_>) -> Result<Vec<Edit>, String> {
        let OldRoute { rule, position: old, .. } = route;
        let new = self.open_new_route(policy, rule)?;

        let mut edits = Vec::from(slot_edits(rule, old, new, self.percent));
        if self.moves_everyone() {
            edits.extend(pin_edits(&rule.routes[old], &rule.routes[new]));
        }
        Ok(edits)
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

    /// After a shift of 100%, the old unit may have users only in rules that have no other unit.
    fn check_nobody_is_left(&self, edited: &Policy) -> Result<(), String> {
        let keeps_users = self.old_routes(edited).any(|route| !route.is_only_route() && route.has_users());
        if self.moves_everyone() && keeps_users {
            return Err(format!("the routes of `{}` cannot be edited where they are written", self.from));
        }
        Ok(())
    }
}
