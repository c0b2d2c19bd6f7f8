//! What changes between two policies.

mod moves;
mod settings;

use std::collections::HashSet;
use std::fmt;

pub use self::moves::{Move, Who};
use crate::load::Loaded;
use crate::policy::Policy;

#[derive(Debug, Default)]
pub struct Diff {
    pub moves: Vec<Move>,
    /// Everything else, a line each.
    pub changes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Diff {
    pub fn new(old: &Loaded, new: &Loaded) -> Self {
        let mut warnings = Vec::new();
        let moves = moves::between(&old.policy.spaces, &new.policy.spaces, &mut warnings);
        for moved in &moves {
            if let (Some(from), None, false) = (&moved.from, &moved.to, matches!(moved.who, Who::Unpinned(_)))
            {
                warnings.push(format!("users of `{from}` are left with no unit, and will be refused."));
            }
            // Processes take up a policy one by one, so for a while both policies are in force.
            let targets = writers(&new.policy, moved, moved.to.as_deref());
            for from in writers(&old.policy, moved, moved.from.as_deref()) {
                warnings.extend(targets.iter().filter(|to| **to != from).map(|to| format!(
                    "users move from `{from}` to `{to}` while both accept writes: until every process has this policy, \
                     both may write for one user. Use `liveway shift`."
                )));
            }
        }
        let mut said = HashSet::new();
        warnings.retain(|warning| said.insert(warning.clone()));
        Self { moves, changes: settings::between(old, new), warnings }
    }
}

/// The units on one side of a move that accept writes. `READ` stops none where none is marked.
fn writers<'a>(policy: &'a Policy, moved: &Move, code: Option<&str>) -> Vec<&'a str> {
    let (spaces, services) = (&policy.spaces, &policy.services);
    let units =
        spaces.get(&moved.space).into_iter().flat_map(|space| &space.units).map(|&unit| &spaces.units[unit]);
    let meant =
        units.filter(|unit| code.map_or(matches!(moved.who, Who::Unpinned(_)), |code| unit.code == code));
    let is_unmarked = || !services.list.is_empty() && !services.mark_writes();
    meant
        .filter(|unit| unit.access.admits(true) || unit.access.admits(false) && is_unmarked())
        .map(|unit| unit.code.as_str())
        .collect()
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
