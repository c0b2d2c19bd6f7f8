//! What an operator should know before a shift.

use super::Shift;
use crate::policy::Policy;
use crate::service::{EffectivePolicy, UnitPolicy};
use crate::space::Access;

impl Shift {
    /// What this shift cannot protect, and what it leaves behind.
    pub fn warnings(&self, policy: &Policy) -> Vec<String> {
        let mut warnings = Vec::new();
        self.warn_of_writes(policy, &mut warnings);
        self.warn_of_centre(policy, &mut warnings);
        self.warn_of_users_who_stay(policy, &mut warnings);
        warnings
    }

    /// Warns of writes that the shift cannot stop, and of writes that the new unit will refuse.
    fn warn_of_writes(&self, policy: &Policy, warnings: &mut Vec<String>) {
        let Self { from, to, .. } = self;
        if !policy.services.has_write_protection() {
            let warning =
                "no service marks its writes with `writeProtect`, so no write is stopped or waited for";
            warnings.push(warning.to_owned());
        }

        for service in &policy.services.list {
            if service.effective_policies.iter().any(has_writes_in_any_unit) {
                let name = &service.name;
                warnings.push(format!(
                    "`{name}` has writes that are not under UNIT, which `{from}` will accept \
                     for users who have moved"
                ));
            }
        }

        if policy.spaces.units.iter().any(|unit| unit.code == *to && unit.access == Access::Read) {
            warnings.push(format!("`{to}` is READ, so the users who move cannot write until it is opened"));
        }
    }

    /// Warns of the traffic that the old unit keeps because it is the centre.
    fn warn_of_centre(&self, policy: &Policy, warnings: &mut Vec<String>) {
        let mut effective_policies =
            policy.services.list.iter().flat_map(|service| &service.effective_policies);
        let has_centre_service =
            effective_policies.any(|effective| effective.live.unit_policy == Some(UnitPolicy::Center));
        let sends_anonymous_to_centre = self.old_routes(policy).any(|route| route.rule.missing_to_centre);
        let is_centre = self.old_units(policy).any(|unit| unit.is_centre);

        if is_centre && (has_centre_service || sends_anonymous_to_centre) {
            let from = &self.from;
            warnings.push(format!(
                "`{from}` stays the centre: CENTER services and requests with no user still go there"
            ));
        }
    }

    fn warn_of_users_who_stay(&self, policy: &Policy, warnings: &mut Vec<String>) {
        for route in self.old_routes(policy) {
            let id = &route.rule.id;
            if route.is_only_route() {
                warnings
                    .push(format!("`{}` is the only unit of the rule `{id}`, whose users stay", self.from));
            } else if !self.moves_everyone() && route.pin_count() > 0 {
                warnings.push(format!("the pins of the rule `{id}` stay: they move with 100%"));
            }
        }
    }
}

/// Whether a policy marks writes, and lets any unit accept them.
fn has_writes_in_any_unit(effective: &EffectivePolicy) -> bool {
    let requires_one_unit = matches!(effective.live.unit_policy, Some(UnitPolicy::Unit | UnitPolicy::Center));
    effective.live.writes.is_some() && !requires_one_unit
}
