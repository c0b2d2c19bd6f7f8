//! What changes between two policies: which users move to another unit, and which settings differ.

mod json;
mod moves;
mod pairing;
mod settings;
mod shares;
mod warnings;

use std::fmt;

pub use self::moves::{Move, Who};
use self::warnings::Warnings;
use crate::load::Loaded;

/// The differences between an old and a new policy.
#[derive(Debug, Default)]
pub struct Diff {
    /// The users who change their unit.
    pub moves: Vec<Move>,
    /// Every other difference, on a line each.
    pub changes: Vec<String>,
    /// What may go wrong when the new policy replaces the old one.
    pub warnings: Vec<String>,
}

impl Diff {
    pub fn new(old: &Loaded, new: &Loaded) -> Self {
        let mut warnings = Warnings::default();

        let mut moves = Vec::new();
        for pair in pairing::rule_pairs(&old.policy.spaces, &new.policy.spaces, &mut warnings) {
            warnings.check_unit_function(pair.old.rule, pair.new.rule);
            moves.extend(pair.moves());
        }
        for moved in &moves {
            warnings.check_move(moved, &old.policy, &new.policy);
        }

        Self { moves, changes: settings::changes(old, new), warnings: warnings.into_lines() }
    }
}

impl fmt::Display for Diff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.moves.is_empty() && self.changes.is_empty() {
            return writeln!(f, "no change");
        }

        for moved in &self.moves {
            writeln!(f, "{moved}")?;
        }
        for change in &self.changes {
            writeln!(f, "{change}")?;
        }
        for warning in &self.warnings {
            writeln!(f, "warning: {warning}")?;
        }
        Ok(())
    }
}
