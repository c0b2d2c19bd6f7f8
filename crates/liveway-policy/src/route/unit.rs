//! The unit step of a call.

use smallvec::SmallVec;

use super::RouteQuery;
use super::edge::Origin;
use crate::draw::{Draw, Step};
use crate::pool::{Pool, Set, Usable};
use crate::refusal::{Reason, Refusal};
use crate::service::UnitPolicy;
use crate::space::{Owner, Rule, Space, Spaces, UnitRoute};

impl<'a> RouteQuery<'a> {
    pub(super) fn unit_policy(&self, pool: &Pool) -> UnitPolicy {
        let has_units = || pool.buckets.len() > pool.spaceless.iter().count() || pool.buckets.is_empty();
        self.effective.live.unit_policy.unwrap_or(if self.origin == Origin::CrossRegionEdge && has_units() {
            UnitPolicy::Unit
        } else {
            UnitPolicy::None
        })
    }

    /// The instances of the units that may serve the call and, if that is one unit, its route.
    pub(super) fn by_unit(
        &self,
        set: Set,
        usable: &Usable<'_>,
        draw: &mut impl Draw,
    ) -> Result<(Set, Option<&'a UnitRoute>), Refusal> {
        let pool = usable.pool;
        let mut kept = &set & &pool.spaceless;
        let (Some(space), Some(rule)) = (self.scope.space, self.scope.rule) else {
            return if kept.is_empty() && !set.is_empty() {
                Err(Reason::NoRule.into())
            } else {
                Ok((kept, None))
            };
        };
        let route = match self.unit_policy(pool) {
            UnitPolicy::None => {
                draw.note(
                    Step::Unit,
                    format_args!("any open unit of rule `{}`, as the `unitPolicy` is NONE", rule.id),
                );
                rule.routes.iter().for_each(|route| kept |= &self.open_part(&set, route, pool));
                return Ok((kept, None));
            }
            UnitPolicy::PreferLocal => self.nearest(&set, space, rule, usable, draw)?,
            policy => self.only_unit(policy, space, rule, draw)?,
        };
        let unit = &self.policy.spaces.units[route.unit];
        draw.chose(Step::Unit, &unit.code);
        if !unit.access.admits(self.write) {
            return Err(unavailable(&self.policy.spaces, route.unit));
        }
        // Only its open cells count, or a lane that is left in a closed one would not fall back.
        Ok((self.open_part(&set, route, pool), Some(route)))
    }

    /// The one unit that UNIT or CENTER allows.
    pub(super) fn only_unit(
        &self,
        policy: UnitPolicy,
        space: &Space,
        rule: &'a Rule,
        draw: &mut impl Draw,
    ) -> Result<&'a UnitRoute, Refusal> {
        let code = |route: &UnitRoute| &self.policy.spaces.units[route.unit].code;
        if policy == UnitPolicy::Center {
            let route = centre(space, rule)?;
            draw.note(Step::Unit, format_args!("`{}`, as the `unitPolicy` is CENTER", code(route)));
            return Ok(route);
        }
        let (route, why) = owner(rule, &self.keys.user)?;
        let (unit, id, at) = (code(route), &rule.id, &route.written.at);
        match why {
            Owner::OnlyRoute => {
                draw.note(Step::Unit, format_args!("`{unit}`, the only unit of rule `{id}`, at {at}"))
            }
            Owner::Anonymous => draw.note(
                Step::Unit,
                format_args!("`{unit}`, the centre, where rule `{id}` sends requests with no user"),
            ),
            Owner::Listed => {
                draw.note(Step::Unit, format_args!("`{unit}`, which lists the user in rule `{id}`, at {at}"))
            }
            Owner::Prefix => draw.note(
                Step::Unit,
                format_args!("`{unit}`, which has a prefix of the user in rule `{id}`, at {at}"),
            ),
            Owner::Slot(slot) => draw.note(
                Step::Unit,
                format_args!("`{unit}`, which owns slot {slot} of {} in rule `{id}`, at {at}", rule.modulo),
            ),
        }
        Ok(route)
    }

    /// The instances of a unit that its own guard would let serve the call.
    fn open_part(&self, set: &Set, route: &UnitRoute, pool: &Pool) -> Set {
        let spaces = &self.policy.spaces;
        let (unit, mut open) = (&spaces.units[route.unit], Set::default());
        if !unit.access.admits(self.write) {
            return open;
        } else if unit.cells.is_empty() {
            return set & pool.units.get(route.unit);
        }
        match route.pinned_cell(spaces, self.write, &self.keys.user) {
            Some(pinned) => open = route.instances(pinned, pool),
            None => {
                route.open_cells(spaces, self.write).for_each(|cell| open |= &route.instances(cell, pool))
            }
        }
        set & &open
    }

    /// PREFER_LOCAL_UNIT: the caller's unit, then the centre or, with no centre, the others.
    fn nearest(
        &self,
        set: &Set,
        space: &Space,
        rule: &'a Rule,
        usable: &Usable<'_>,
        draw: &mut impl Draw,
    ) -> Result<&'a UnitRoute, Refusal> {
        if let [only] = &rule.routes[..] {
            return Ok(only);
        }
        let units = &self.policy.spaces.units;
        let own = self.here.unit().filter(|&unit| units[unit].space == space.index);
        let first = own.or_else(|| Some(rule.owner(&self.keys.user)?.0.unit));
        let is_listed = |route: &&UnitRoute| {
            first == Some(route.unit) || space.centre.is_none_or(|centre| centre == route.unit)
        };
        let counted = rule
            .routes
            .iter()
            .filter(is_listed)
            .map(|route| (route, usable.count(&self.open_part(set, route, usable.pool))));
        let mut survivors: SmallVec<[_; 4]> = counted.filter(|(_, count)| *count > 0).collect();
        if survivors.is_empty() {
            let listed = first.or(space.centre).map_or(rule.routes.first(), |unit| rule.route(unit));
            return listed.ok_or_else(|| Reason::NoUnit.into());
        }
        let preferred = survivors.iter().position(|(route, _)| first == Some(route.unit));
        let position =
            preferred.unwrap_or_else(|| draw.pick(&SmallVec::<[u64; 4]>::from_elem(1, survivors.len())));
        let (route, count) = survivors.remove(position);
        let code = &units[route.unit].code;
        let wanted = self.effective.live.units.of(code);
        if count >= wanted || survivors.is_empty() || draw.pick(&[count, wanted - count]) == 0 {
            draw.note(
                Step::Unit,
                format_args!("`{code}`, the nearest unit with instances (PREFER_LOCAL_UNIT)"),
            );
            return Ok(route);
        }
        let (other, _) =
            survivors[draw.pick(&survivors.iter().map(|(_, count)| *count).collect::<SmallVec<[_; 4]>>())];
        draw.note(
            Step::Unit,
            format_args!(
                "`{}`, as `{code}` has {count} of the {wanted} instances wanted",
                units[other.unit].code
            ),
        );
        Ok(other)
    }
}

pub(super) fn owner<'r>(rule: &'r Rule, user: &str) -> Result<(&'r UnitRoute, Owner), Refusal> {
    rule.owner(user).ok_or_else(|| {
        if user.is_empty() && !rule.missing_to_centre { Reason::NoUser } else { Reason::NoUnit }.into()
    })
}

fn centre<'r>(space: &Space, rule: &'r Rule) -> Result<&'r UnitRoute, Refusal> {
    space.centre_route(rule).ok_or_else(|| {
        Refusal::from(Reason::NoUnit).because(format_args!("The rule `{}` has no centre unit.", rule.id))
    })
}

pub(super) fn unavailable(spaces: &Spaces, unit: usize) -> Refusal {
    let unit = &spaces.units[unit];
    Refusal::from(Reason::UnitUnavailable)
        .because(format_args!("The access mode of the unit `{}` is {}.", unit.code, unit.access))
}
