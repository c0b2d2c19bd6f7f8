//! The unit step under PREFER_LOCAL_UNIT.

use smallvec::{SmallVec, smallvec};

use super::query::RouteQuery;
use crate::draw::{Draw, Step, Weights};
use crate::pool::{Set, Usable};
use crate::refusal::{Reason, Refusal};
use crate::space::{Rule, Space, UnitRoute};

/// A unit that could serve the call.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    route: &'a UnitRoute,
    /// How many usable instances the call has in this unit.
    instances: u64,
}

impl<'a> RouteQuery<'a> {
    /// Chooses the local unit, or else the centre. In a space with no centre, any other unit will do.
    pub(super) fn nearest_unit(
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

        let local = self.local_unit(space, rule);
        let mut candidates = SmallVec::<[Candidate<'a>; 4]>::new();
        for route in &rule.routes {
            let is_fallback = space.centre.is_none_or(|centre| centre == route.unit);
            if local == Some(route.unit) || is_fallback {
                let instances = usable.count(&self.open_instances(set, route, usable.pool));
                if instances > 0 {
                    candidates.push(Candidate { route, instances });
                }
            }
        }

        if candidates.is_empty() {
            // The call will be refused. The unit that it would have gone to decides the reason.
            let route = match local.or(space.centre) {
                Some(unit) => rule.route(unit),
                None => rule.routes.first(),
            };
            return route.ok_or_else(|| Reason::NoUnit.into());
        }

        let position = match candidates.iter().position(|candidate| local == Some(candidate.route.unit)) {
            Some(position) => position,
            None => {
                let even: Weights = smallvec![1; candidates.len()];
                draw.pick(&even)
            }
        };
        let nearest = candidates.remove(position);
        Ok(self.stay_or_spill(nearest, &candidates, draw))
    }

    /// The caller's unit or, for a caller outside the space, the unit that owns the user.
    #[inline]
    fn local_unit(&self, space: &Space, rule: &Rule) -> Option<usize> {
        let units = &self.policy.spaces.units;
        let own = self.here.unit().filter(|&unit| units[unit].space == space.index);
        own.or_else(|| rule.owner(&self.keys.user).map(|(route, _)| route.unit))
    }

    /// Keeps the call in the nearest unit, unless that unit is below its threshold.
    ///
    /// Such a unit keeps a share in proportion to its instances. The rest spills to the others by their size.
    fn stay_or_spill(
        &self,
        nearest: Candidate<'a>,
        others: &[Candidate<'a>],
        draw: &mut impl Draw,
    ) -> &'a UnitRoute {
        let Candidate { route, instances } = nearest;
        let code = self.unit_code(route);
        let threshold = self.effective.live.units.of(code);

        let may_spill = instances < threshold && !others.is_empty();
        if !may_spill || draw.pick(&[instances, threshold - instances]) == 0 {
            let why = format_args!("`{code}`, the nearest unit with instances (PREFER_LOCAL_UNIT)");
            draw.note(Step::Unit, why);
            return route;
        }

        let sizes: Weights = others.iter().map(|other| other.instances).collect();
        let other = others[draw.pick(&sizes)].route;
        let why = format_args!(
            "`{}`, as `{code}` has {instances} of the {threshold} instances wanted",
            self.unit_code(other)
        );
        draw.note(Step::Unit, why);
        other
    }
}
