//! What changes between two policies.

mod moves;
mod settings;

use std::fmt;

pub use self::moves::{Move, Who};
use crate::load::Loaded;

#[derive(Debug, Default)]
pub struct Diff {
    pub moves: Vec<Move>,
    /// Everything else, a line each.
    pub changes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Diff {
    pub fn new(old: &Loaded, new: &Loaded) -> Self {
        let moves = moves::between(&old.policy.spaces, &new.policy.spaces);
        let mut warnings = Vec::new();
        for Move { space, from, to, .. } in &moves {
            // Processes take up a policy one by one, so for a while both policies are in force.
            let takes_writes = |loaded: &Loaded, unit: &str| {
                let spaces = &loaded.policy.spaces;
                spaces
                    .get(space)
                    .and_then(|space| spaces.unit(space, unit))
                    .is_some_and(|unit| spaces.units[unit].access.admits(true))
            };
            let warning = match (from, to) {
                (Some(from), Some(to)) if takes_writes(old, from) && takes_writes(new, to) => format!(
                    "users move from `{from}` to `{to}` while both accept writes: until every process has this policy, \
                     both may write for one user. Use `liveway shift`."
                ),
                (Some(from), None) => {
                    format!("users of `{from}` are left with no unit, and will be refused.")
                }
                _ => continue,
            };
            if !warnings.contains(&warning) {
                warnings.push(warning);
            }
        }
        Self { moves, changes: settings::between(old, new), warnings }
    }
}

impl fmt::Display for Diff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.moves.is_empty() && self.changes.is_empty() {
            return writeln!(f, "no change");
        }
        self.moves.iter().try_for_each(|moved| writeln!(f, "{moved}"))?;
        self.changes.iter().try_for_each(|change| writeln!(f, "{change}"))?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "warning: {warning}"))
    }
}
