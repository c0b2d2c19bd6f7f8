//! The risks of replacing one policy with another.

use std::collections::HashSet;

use super::moves::{Move, Who};
use crate::policy::Policy;
use crate::space::{Entry, Rule, Unit};

/// The warnings of one diff, in order. None is given twice.
#[derive(Default)]
pub(super) struct Warnings {
    lines: Vec<String>,
    given: HashSet<String>,
}

impl Warnings {
    pub(super) fn into_lines(self) -> Vec<String> {
        self.lines
    }

    fn add(&mut self, warning: String) {
        let is_new = self.given.insert(warning.clone());
        if is_new {
            self.lines.push(warning);
        }
    }

    /// Warns if a path finds its user in another way than before. The moves that follow cannot be counted.
    pub(super) fn check_user_source(&mut self, old: &Entry<'_>, new: &Entry<'_>, path: &str) {
        let is_same = match (old.source, new.source) {
            (Some(old), Some(new)) => old.agrees_with(new),
            (None, None) => true,
            _ => false,
        };
        if !is_same {
            let host = &old.domain.host;
            self.add(format!(
                "on `{host}{path}` the user is found in another way, so any user may change unit."
            ));
        }
    }

    /// Warns if a rule changes to a unit function that is not registered here.
    pub(super) fn check_unit_function(&mut self, old: &Rule, new: &Rule) {
        let function = &new.function_name;
        let uses_function = new.routes.len() > 1;
        if uses_function && new.has_unknown_function() && *function != old.function_name {
            self.add(format!(
                "the unit function `{function}` is unknown. Where it is not registered, users are refused; \
                 the shares take it to be unrelated to the old one."
            ));
        }
    }

    /// Warns if a move leaves users with no unit, or lets two units write for one user.
    pub(super) fn check_move(&mut self, moved: &Move, old: &Policy, new: &Policy) {
        if let Some(from) = &moved.from
            && moved.to.is_none()
            && !matches!(moved.who, Who::Unpinned(_))
        {
            self.add(format!("users of `{from}` are left with no unit, and will be refused."));
        }

        // Processes take up a policy one by one, so for a while both policies are in force.
        let new_writers = writing_units(new, moved, moved.to.as_deref());
        for from in writing_units(old, moved, moved.from.as_deref()) {
            for to in new_writers.iter().filter(|to| **to != from) {
                self.add(format!(
                    "users move from `{from}` to `{to}` while both accept writes: until every process has \
                     this policy, both may write for one user. Use `liveway shift`."
                ));
            }
        }
    }
}

/// The codes of the units on one side of a move that accept writes. `code` is that side's unit.
fn writing_units<'a>(policy: &'a Policy, moved: &Move, code: Option<&str>) -> Vec<&'a str> {
    let Policy { spaces, services, .. } = policy;
    let Some(space) = spaces.get(&moved.space) else { return Vec::new() };

    let has_the_users = |unit: &Unit| match code {
        Some(code) => unit.code == code,
        // Users who are spread by slot may be in any unit.
        None => matches!(moved.who, Who::Unpinned(_)),
    };
    // If no service marks its writes, they pass for reads, and READ stops none of them.
    let writes_pass_for_reads = || !services.list.is_empty() && !services.has_write_protection();
    let accepts_writes =
        |unit: &Unit| unit.access.admits(true) || (unit.access.admits(false) && writes_pass_for_reads());

    let units = space.units.iter().map(|&unit| &spaces.units[unit]);
    units.filter(|unit| has_the_users(unit) && accepts_writes(unit)).map(|unit| unit.code.as_str()).collect()
}
