//! The cell step of a call.

use smallvec::{SmallVec, smallvec};

use super::RouteQuery;
use crate::draw::{Draw, Step};
use crate::location::{CLOUD, CLUSTER};
use crate::pool::{Pool, Set, Usable};
use crate::refusal::{Reason, Refusal};
use crate::space::{CellRoute, UnitRoute};

type Weights = SmallVec<[u64; 8]>;

impl UnitRoute {
    /// The instances in one of its cells. One that names no cell is in the route's only cell.
    #[inline]
    pub(super) fn instances(&self, cell: &CellRoute, pool: &Pool) -> Set {
        let mut instances = pool.cells.get(cell.cell).clone();
        if self.cells.len() == 1 {
            instances |= &(&pool.cellless & pool.units.get(self.unit));
        }
        instances
    }
}

impl RouteQuery<'_> {
    /// How many instances are wanted in a cell before calls spill out of it.
    fn wanted_in(&self, cell: usize) -> u64 {
        if self.effective.live.any_cell {
            0
        } else {
            self.effective.live.cells.of(&self.policy.spaces.cells[cell].code)
        }
    }

    /// Chooses a cell of the unit that was chosen.
    pub(super) fn by_cell(
        &self,
        set: Set,
        route: &UnitRoute,
        usable: &Usable<'_>,
        draw: &mut impl Draw,
    ) -> Result<Set, Refusal> {
        let spaces = &self.policy.spaces;
        if spaces.units[route.unit].cells.is_empty() {
            return Ok(set);
        }
        let within = |cell: &CellRoute| &set & &route.instances(cell, usable.pool);
        let cell = match route.pinned_cell(spaces, self.write, &self.keys.user) {
            Some(pinned) => {
                draw.note(
                    Step::Cell,
                    format_args!("`{}`, to which the user is pinned", spaces.cells[pinned.cell].code),
                );
                pinned
            }
            None => self.unpinned(route, |cell| usable.count(&within(cell)), draw).ok_or(Reason::NoCell)?,
        };
        draw.chose(Step::Cell, &spaces.cells[cell.cell].code);
        let set = within(cell);
        if self.effective.live.any_cell
            || self.here.location.labels.is_empty()
            || self.here.location.get(CLUSTER).is_none()
        {
            return Ok(set);
        }
        let cluster = &usable.pool.same_cluster;
        Ok(nearest_tier(&[&set & cluster, &set - cluster], self.wanted_in(cell.cell), usable, draw))
    }

    fn unpinned<'r>(
        &'r self,
        route: &'r UnitRoute,
        count: impl Fn(&CellRoute) -> u64,
        draw: &mut impl Draw,
    ) -> Option<&'r CellRoute> {
        let spaces = &self.policy.spaces;
        let code = |cell: &CellRoute| &spaces.cells[cell.cell].code;
        let open = route.open_cells(spaces, self.write);
        let own =
            open.clone().find(|cell| !self.effective.live.any_cell && self.here.cell() == Some(cell.cell));
        let (cell, instances) = match own.map(|own| (own, count(own))).filter(|(_, count)| *count > 0) {
            Some(own) => {
                draw.note(Step::Cell, format_args!("`{}`, the caller's own", code(own.0)));
                own
            }
            None => {
                let mut cells: SmallVec<[_; 8]> = open.clone().map(|cell| (cell, count(cell))).collect();
                // With no instance anywhere the weights still say where the call would go.
                if cells.iter().any(|(_, count)| *count > 0) {
                    cells.retain(|(_, count)| *count > 0);
                }
                let weights: Weights = cells.iter().map(|(cell, _)| cell.weight.into()).collect();
                let drawn = *cells.get(draw.pick(&weights))?;
                draw.note(
                    Step::Cell,
                    format_args!(
                        "`{}`, with weight {} of {}",
                        code(drawn.0),
                        drawn.0.weight,
                        weights.iter().sum::<u64>()
                    ),
                );
                drawn
            }
        };
        let wanted = self.wanted_in(cell.cell);
        if instances >= wanted || instances == 0 {
            return Some(cell);
        }
        let mut cells: SmallVec<[_; 8]> = open.filter(|other| other.cell != cell.cell).collect();
        let cloud = self.here.location.get(CLOUD).or_else(|| Some(&spaces.cells[self.here.cell()?].cloud));
        cells.sort_by_key(|other| cloud != Some(&spaces.cells[other.cell].cloud));
        let (mut shares, mut short): (Weights, _) = (smallvec![instances], wanted - instances);
        for other in &cells {
            let spare = count(other).saturating_sub(self.wanted_in(other.cell)).min(short);
            shares.push(spare);
            short -= spare;
        }
        let Some(other) = draw.pick(&shares).checked_sub(1).map(|position| cells[position]) else {
            return Some(cell);
        };
        draw.note(
            Step::Cell,
            format_args!(
                "`{}`, as `{}` has {instances} of the {wanted} instances wanted",
                code(other),
                code(cell)
            ),
        );
        Some(other)
    }

    /// When no unit was chosen, prefers what is near the caller.
    pub(super) fn by_distance(&self, set: Set, usable: &Usable<'_>, draw: &mut impl Draw) -> Set {
        let (Some(unit), Some(space), false) =
            (self.here.unit(), self.scope.space, self.effective.live.any_cell)
        else {
            return set;
        };
        let (pool, wanted) = (usable.pool, self.here.cell().map_or(0, |cell| self.wanted_in(cell)));
        let cell = self.here.cell().map_or(Set::EMPTY, |cell| pool.cells.get(cell));
        let (unit, centre) =
            (pool.units.get(unit), space.centre.map_or(Set::EMPTY, |centre| pool.units.get(centre)));
        let mut rest = set.clone();
        let tiers = [&(cell & &pool.same_cluster), cell, &(unit & &pool.same_cloud), unit, centre, &set].map(
            |tier| {
                let taken = &rest & tier;
                rest = &rest - tier;
                taken
            },
        );
        draw.note(
            Step::Cell,
            format_args!("the nearest instances: the caller's cell, its unit, the centre, the rest"),
        );
        nearest_tier(&tiers, wanted, usable, draw)
    }
}

/// Shares calls evenly among the `wanted` nearest instances, a tier at a time.
fn nearest_tier(tiers: &[Set], wanted: u64, usable: &Usable<'_>, draw: &mut impl Draw) -> Set {
    let (mut shares, mut short) = (Weights::new(), wanted.max(1));
    for tier in tiers {
        let share = if short == 0 { 0 } else { usable.count(tier).min(short) };
        shares.push(share);
        short -= share;
    }
    if short == 0 {
        return tiers[draw.pick(&shares)].clone();
    }
    let mut all = Set::default();
    tiers.iter().for_each(|tier| all |= tier);
    all
}
