//! The unit step of a call.

use std::fmt::Arguments;

use super::query::{Origin, RouteQuery};
use crate::Text;
use crate::draw::{Draw, Step};
use crate::pool::{Pool, Set, Usable};
use crate::refusal::{Reason, Refusal};
use crate::service::UnitPolicy;
use crate::space::{Owner, Rule, Space, Unit, UnitRoute};

/// What the unit step decides.
pub(super) struct UnitChoice<'a> {
    /// The instances of the units that may serve the call.
    pub(super) instances: Set,
    /// The chosen unit's route, if a single unit was chosen.
    pub(super) route: Option<&'a UnitRoute>,
}

impl<'a> RouteQuery<'a> {
    /// Keeps the instances of the units that may serve the call.
    pub(super) fn by_unit(
        &self,
        set: Set,
        usable: &Usable<'_>,
        draw: &mut impl Draw,
    ) -> Result<UnitChoice<'a>, Refusal> {
        let pool = usable.pool;
        let (Some(space), Some(rule)) = (self.scope.space, self.scope.rule) else {
            // Without a rule, only the instances outside every space can be called.
            let instances = &set & &pool.spaceless;
            if instances.is_empty() && !set.is_empty() {
                return Err(Reason::NoRule.into());
            }
            return Ok(UnitChoice { instances, route: None });
        };

        let route = match self.unit_policy(pool) {
            UnitPolicy::None => {
                let instances = self.any_open_unit(&set, rule, pool, draw);
                return Ok(UnitChoice { instances, route: None });
            }
            UnitPolicy::PreferLocal => self.nearest_unit(&set, space, rule, usable, draw)?,
            unit_policy => self.required_unit(unit_policy, space, rule, draw)?,
        };

        let unit = &self.policy.spaces.units[route.unit];
        draw.chose(Step::Unit, &unit.code);
        if !self.is_admitted_by(route.unit) {
            return Err(unit_unavailable(unit));
        }
        // Only the unit's open cells count. Otherwise a lane left in a closed cell would not fall back.
        Ok(UnitChoice { instances: self.open_instances(&set, route, pool), route: Some(route) })
    }

    /// The service's `unitPolicy`. If it has none, a cross-region edge uses UNIT and other callers NONE.
    ///
    /// An edge also uses NONE if the service has instances and all of them are outside every space.
    pub(super) fn unit_policy(&self, pool: &Pool) -> UnitPolicy {
        match self.effective.live.unit_policy {
            Some(unit_policy) => unit_policy,
            None if self.origin == Origin::CrossRegionEdge && !pool.is_all_spaceless() => UnitPolicy::Unit,
            None => UnitPolicy::None,
        }
    }

    /// NONE: the open instances of all the rule's units, and the instances outside every space.
    fn any_open_unit(&self, set: &Set, rule: &Rule, pool: &Pool, draw: &mut impl Draw) -> Set {
        let why = format_args!("any open unit of rule `{}`, as the `unitPolicy` is NONE", rule.id);
        draw.note(Step::Unit, why);

        let mut instances = set & &pool.spaceless;
        for route in &rule.routes {
            instances |= &self.open_instances(set, route, pool);
        }
        instances
    }

    /// UNIT or CENTER: the one unit that may serve the call.
    pub(super) fn required_unit(
        &self,
        unit_policy: UnitPolicy,
        space: &Space,
        rule: &'a Rule,
        draw: &mut impl Draw,
    ) -> Result<&'a UnitRoute, Refusal> {
        if unit_policy == UnitPolicy::Center {
            let route = centre_route(space, rule)?;
            draw.note(Step::Unit, format_args!("`{}`, as the `unitPolicy` is CENTER", self.unit_code(route)));
            return Ok(route);
        }

        let (route, owner) = owner_route(rule, &self.keys.user)?;
        self.note_owner(rule, route, owner, draw);
        Ok(route)
    }

    /// Says why the unit of `route` owns the user.
    fn note_owner(&self, rule: &Rule, route: &UnitRoute, owner: Owner, draw: &mut impl Draw) {
        let unit = self.unit_code(route);
        let Rule { id, modulo, .. } = rule;
        let at = &route.written.at;

        let mut note = |why: Arguments<'_>| draw.note(Step::Unit, format_args!("`{unit}`, {why}"));
        match owner {
            Owner::OnlyRoute => note(format_args!("the only unit of rule `{id}`, at {at}")),
            Owner::Anonymous => {
                note(format_args!("the centre, where rule `{id}` sends requests with no user"))
            }
            Owner::Listed => note(format_args!("which lists the user in rule `{id}`, at {at}")),
            Owner::Prefix => note(format_args!("which has a prefix of the user in rule `{id}`, at {at}")),
            Owner::Slot(slot) => {
                note(format_args!("which owns slot {slot} of {modulo} in rule `{id}`, at {at}"))
            }
        }
    }

    /// The members of `set` in one unit whose own guard would let them serve the call.
    pub(super) fn open_instances(&self, set: &Set, route: &UnitRoute, pool: &Pool) -> Set {
        let spaces = &self.policy.spaces;
        let unit = &spaces.units[route.unit];
        if !self.is_admitted_by(route.unit) {
            return Set::default();
        }
        if unit.cells.is_empty() {
            return set & pool.units.get(route.unit);
        }
        if let Some(pinned) = route.pinned_cell(spaces, self.write, &self.keys.user) {
            return set & &route.instances_in(pinned, pool);
        }

        let mut open = Set::default();
        for cell in route.open_cells(spaces, self.write) {
            open |= &route.instances_in(cell, pool);
        }
        set & &open
    }

    /// The unit that would serve the call, but for a shift that has stopped this write there.
    pub fn stopped_unit(&self, pool: &Pool, draw: &mut impl Draw) -> Option<&'a Unit> {
        let (space, rule) = self.scope.space.zip(self.scope.rule)?;
        let routes = match self.unit_policy(pool) {
            UnitPolicy::None | UnitPolicy::PreferLocal => &rule.routes[..],
            unit_policy => std::slice::from_ref(self.required_unit(unit_policy, space, rule, draw).ok()?),
        };

        let closed = routes.iter().filter(|route| !self.is_admitted_by(route.unit));
        closed.map(|route| &self.policy.spaces.units[route.unit]).find(|unit| unit.stop.is_some())
    }

    /// Whether the unit at this position is open to the call.
    #[inline]
    pub(super) fn is_admitted_by(&self, unit: usize) -> bool {
        let spaces = &self.policy.spaces;
        let is_spared = |rule| spaces.is_spared(unit, rule, &self.keys.user, self.continues_write_in(unit));
        spaces.units[unit].access.admits(self.write) || self.scope.rule.is_some_and(is_spared)
    }

    /// Whether the call is part of a write that is running in the unit at this position.
    fn continues_write_in(&self, unit: usize) -> bool {
        let continues_own_write = self.is_in_own_write && self.here.unit() == Some(unit);
        continues_own_write || self.keys.is_in_write_of(&self.policy.spaces.units[unit].code)
    }

    #[inline]
    pub(super) fn unit_code(&self, route: &UnitRoute) -> &'a Text {
        &self.policy.spaces.units[route.unit].code
    }
}

/// The route that owns `user` and why it does, or the refusal for a user whom no route owns.
pub(super) fn owner_route<'r>(rule: &'r Rule, user: &str) -> Result<(&'r UnitRoute, Owner), Refusal> {
    rule.owner(user).ok_or_else(|| {
        let lacks_user = user.is_empty() && !rule.missing_to_centre;
        Refusal::from(if lacks_user { Reason::NoUser } else { Reason::NoUnit })
    })
}

fn centre_route<'r>(space: &Space, rule: &'r Rule) -> Result<&'r UnitRoute, Refusal> {
    space.centre_route(rule).ok_or_else(|| {
        Refusal::from(Reason::NoUnit).because(format_args!("The rule `{}` has no centre unit.", rule.id))
    })
}

/// The refusal for a request whose only possible unit does not admit it.
pub(super) fn unit_unavailable(unit: &Unit) -> Refusal {
    let refusal = Refusal::from(Reason::UnitUnavailable);
    let Unit { code, access, .. } = unit;
    match unit.stop {
        Some(_) => refusal.because(format_args!("A shift has stopped this write in the unit `{code}`.")),
        None => refusal.because(format_args!("The access mode of the unit `{code}` is {access}.")),
    }
}
