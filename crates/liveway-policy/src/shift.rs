//! The edits that move users from one unit to another.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::{Value as Json, json};

use crate::diff::{Diff, Who};
use crate::document::Document;
use crate::document::edit::{Edit, apply, written_out};
use crate::format::Field;
use crate::load::{Loaded, load};
use crate::policy::Policy;
use crate::service::{EffectivePolicy, UnitPolicy};
use crate::space::{Access, Rule, Unit, UnitRoute};

#[derive(Clone, Debug, PartialEq)]
pub struct Shift {
    pub from: String,
    pub to: String,
    /// Of the slots that `from` owns. Pins move only with 100.
    pub percent: f64,
}

/// By `space/rule`, a unit's slots and its number of pins, as text that changes when users move.
pub type Holding = BTreeMap<String, String>;

impl Shift {
    /// The old unit, in each space that has both units.
    fn sources<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = &'a Unit> {
        let spaces = &policy.spaces;
        spaces.units.iter().filter(|unit| {
            unit.code == self.from && spaces.unit(&spaces.list[unit.space], &self.to).is_some()
        })
    }

    /// Each rule that has a route for the old unit, and that route's position.
    fn rules<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = (&'a Rule, usize)> {
        let rules = self.sources(policy).flat_map(|unit| &policy.spaces.list[unit.space].rules);
        rules.filter_map(|rule| Some((rule, position(policy, rule, &self.from)?)))
    }

    /// The spaces in which the old unit accepts writes.
    pub fn writable_in(&self, policy: &Policy) -> Vec<String> {
        let writable = self.sources(policy).filter(|unit| unit.access == Access::ReadWrite);
        writable.map(|unit| policy.spaces.list[unit.space].id.to_string()).collect()
    }

    /// What the old unit owns under each rule.
    pub fn holding(&self, policy: &Policy) -> Holding {
        self.rules(policy).map(|(rule, route)| held(policy, rule, route)).collect()
    }

    /// The documents with the old unit's access mode set in some spaces, unless it is NONE.
    pub fn with_access(
        &self,
        documents: &[Document],
        spaces: &[String],
        access: Access,
    ) -> Result<Vec<Document>, String> {
        despite_anchors(documents, |documents| {
            let policy = loaded(documents)?.policy;
            let is_meant = |unit: &Unit| {
                unit.code == self.from
                    && spaces.iter().any(|id| *id == policy.spaces.list[unit.space].id)
                    && ![Access::None, access].contains(&unit.access)
            };
            let (units, edit) = (&policy.spaces.units, |unit: &Unit| Edit {
                object: unit.at.clone(),
                field: &["accessMode"],
                value: access.json(),
            });
            let edited =
                apply(documents, &Vec::from_iter(units.iter().filter(|unit| is_meant(unit)).map(edit)));
            let wanted = units.iter().map(|unit| if is_meant(unit) { access } else { unit.access });
            if reloaded(&edited)?.policy.spaces.units.iter().map(|unit| unit.access).ne(wanted) {
                return Err(format!(
                    "the access mode of `{}` cannot be edited where it is written",
                    self.from
                ));
            }
            Ok(edited)
        })
    }

    /// The documents with the slots and pins moved, but for the rules that have changed since the shift
    /// was `begun`, as a second share must not be taken from those.
    pub fn moved(&self, documents: &[Document], begun: &Holding) -> Result<Vec<Document>, String> {
        despite_anchors(documents, |documents| self.checked_move(documents, begun))
    }

    /// The edited documents are loaded again, to prove that only the users who were meant to have moved.
    fn checked_move(&self, documents: &[Document], begun: &Holding) -> Result<Vec<Document>, String> {
        let before = loaded(documents)?;
        let (policy, Self { from, to, .. }) = (&*before.policy, self);
        if from == to || self.sources(policy).next().is_none() {
            let known: Vec<_> = policy.spaces.units.iter().map(|unit| unit.code.as_str()).collect();
            return Err(format!(
                "`{from}` and `{to}` are not two units of one space; the units are: {}",
                known.join(", ")
            ));
        }
        let (mut edits, mut part_way) = (Vec::new(), false);
        for (rule, source) in self.rules(policy).filter(|(rule, _)| rule.routes.len() > 1) {
            let (name, now) = held(policy, rule, source);
            let has_changed = begun.get(&name).is_some_and(|then| *then != now);
            part_way |= has_changed;
            if !rule.has_users(source) || has_changed && self.percent < 100.0 {
                continue;
            }
            let target = position(policy, rule, to)
                .ok_or_else(|| format!("the rule `{}` has no route for `{to}`: add one first", rule.id))?;
            let (route, unit) = (&rule.routes[target], &policy.spaces.units[rule.routes[target].unit]);
            if unit.access == Access::None
                || !unit.cells.is_empty() && route.open_cells(&policy.spaces, false).next().is_none()
            {
                return Err(format!(
                    "`{to}` is closed, or has no open cell in the rule `{}`: open it first",
                    rule.id
                ));
            }
            edits.extend(self.edits(rule, source, target));
        }
        let edited = apply(documents, &edits);
        let after = reloaded(&edited)?;
        let moves = Diff::new(&before, &after).moves;
        let is_meant = |moved: &&crate::diff::Move| {
            moved.from.as_deref() == Some(from)
                && moved.to.as_deref() == Some(to)
                && moved.who != Who::Anonymous
        };
        let is_left = |(rule, route): (&Rule, usize)| {
            self.percent >= 100.0 && rule.routes.len() > 1 && rule.has_users(route)
        };
        match moves.iter().find(|moved| !is_meant(moved)) {
            Some(other) => {
                Err(format!("overlapping ranges or prefixes would move others too ({other}): fix them first"))
            }
            None if self.rules(&after.policy).any(is_left) => {
                Err(format!("the routes of `{from}` cannot be edited where they are written"))
            }
            None if moves.is_empty() && !part_way => Err(format!("`{from}` has no users that can move")),
            None => Ok(edited),
        }
    }

    fn edits(&self, rule: &Rule, source: usize, target: usize) -> Vec<Edit> {
        let (mut kept, mut taken) = (owned(rule, source), owned(rule, target));
        let mut left = (kept.iter().map(|slots| slots.len()).sum::<usize>() as f64 * self.percent / 100.0)
            .round() as u32;
        while let Some(last) = kept.pop_if(|_| left > 0) {
            let cut = last.end - left.min(last.len() as u32);
            left -= last.end - cut;
            taken.push(cut..last.end);
            kept.extend(Some(last.start..cut).filter(|rest| !rest.is_empty()));
        }
        taken.sort_by_key(|slots| slots.start);
        taken.dedup_by(|next, last| (last.end == next.start).then(|| last.end = next.end).is_some());
        let ranges = |slots: Vec<Range<u32>>| {
            slots.iter().map(|slots| json!({ "from": slots.start, "to": slots.end })).collect()
        };
        let edit =
            |route: &UnitRoute, field, value: Json| Edit { object: route.written.at.clone(), field, value };
        let (old, new) = (&rule.routes[source], &rule.routes[target]);
        let mut edits = vec![
            edit(old, &["ranges", "range"], ranges(kept)),
            edit(new, &["ranges", "range"], ranges(taken)),
        ];
        let pins: [(&[&str], _, _); 2] = [
            (&["allows", "whitelist"], &old.written.allows, &new.written.allows),
            (&["prefixes", "prefix"], &old.written.prefixes, &new.written.prefixes),
        ];
        for (field, moved, present) in
            pins.into_iter().filter(|(_, moved, _)| self.percent >= 100.0 && !moved.is_empty())
        {
            edits.extend([
                edit(old, field, json!([])),
                edit(new, field, present.iter().chain(moved.iter()).map(Field::json).collect()),
            ]);
        }
        edits
    }

    /// What this shift leaves behind or cannot protect.
    pub fn warnings(&self, policy: &Policy) -> Vec<String> {
        let (from, mut warnings) = (&self.from, Vec::new());
        let nodes = || policy.services.list.iter().flat_map(|service| &service.effective_policies);
        if !policy.services.mark_writes() {
            warnings.push(
                "no service marks its writes with `writeProtect`, so no write is stopped or waited for"
                    .to_owned(),
            );
        }
        let is_loose = |node: &EffectivePolicy| {
            node.live.writes.is_some()
                && !matches!(node.live.unit_policy, Some(UnitPolicy::Unit | UnitPolicy::Center))
        };
        for service in
            policy.services.list.iter().filter(|service| service.effective_policies.iter().any(is_loose))
        {
            warnings.push(format!("`{}` has writes that are not under UNIT, which `{from}` will accept for users who have moved", service.name));
        }
        if policy.spaces.units.iter().any(|unit| unit.code == self.to && unit.access == Access::Read) {
            warnings.push(format!(
                "`{}` is READ, so the users who move cannot write until it is opened",
                self.to
            ));
        }
        let has_centre_traffic = nodes().any(|node| node.live.unit_policy == Some(UnitPolicy::Center))
            || self.rules(policy).any(|(rule, _)| rule.missing_to_centre);
        if has_centre_traffic && self.sources(policy).any(|unit| unit.is_centre) {
            warnings.push(format!(
                "`{from}` stays the centre: CENTER services and requests with no user still go there"
            ));
        }
        for (rule, route) in self.rules(policy) {
            if rule.routes.len() == 1 {
                warnings
                    .push(format!("`{from}` is the only unit of the rule `{}`, whose users stay", rule.id));
            } else if self.percent < 100.0 && rule.pin_count(route) > 0 {
                warnings.push(format!("the pins of the rule `{}` stay: they move with 100%", rule.id));
            }
        }
        warnings
    }
}

fn loaded(documents: &[Document]) -> Result<Loaded, String> {
    load(documents).map_err(|errors| errors.errors().to_string())
}

fn reloaded(edited: &[Document]) -> Result<Loaded, String> {
    loaded(edited).map_err(|errors| format!("the edited policy would not load: {errors}"))
}

/// Where YAML anchors share a value, it cannot be edited for one unit alone. A unit must be evacuated
/// all the same, so the edit is then made in the spaces' documents written out in full.
fn despite_anchors(
    documents: &[Document],
    edit: impl Fn(&[Document]) -> Result<Vec<Document>, String>,
) -> Result<Vec<Document>, String> {
    edit(documents).or_else(|error| {
        let policy = loaded(documents)?.policy;
        let has_space = |name: &str| {
            policy
                .spaces
                .list
                .iter()
                .any(|space| space.written.at.file().is_some_and(|file| file.name == name))
        };
        let in_full = |document: &Document| {
            let has_anchors = has_space(document.name()) && document.text().contains('&');
            has_anchors.then(|| written_out(document)).flatten().unwrap_or_else(|| document.clone())
        };
        edit(&Vec::from_iter(documents.iter().map(in_full))).map_err(|_| error)
    })
}

fn held(policy: &Policy, rule: &Rule, route: usize) -> (String, String) {
    let space = &policy.spaces.list[policy.spaces.units[rule.routes[route].unit].space];
    (format!("{}/{}", space.id, rule.id), format!("{:?} {}", owned(rule, route), rule.pin_count(route)))
}

fn position(policy: &Policy, rule: &Rule, unit: &str) -> Option<usize> {
    rule.routes.iter().position(|route| policy.spaces.units[route.unit].code == unit)
}

fn owned(rule: &Rule, route: usize) -> Vec<Range<u32>> {
    rule.slots.iter().filter(|(_, owner)| *owner == route).map(|(slots, _)| slots.clone()).collect()
}
