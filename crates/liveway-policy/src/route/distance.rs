//! The distance step of a call, which takes the cell step's place when no single unit was chosen.

use super::query::RouteQuery;
use crate::draw::{Draw, Step, Weights};
use crate::pool::{Set, Usable};

impl RouteQuery<'_> {
    /// Prefers the instances that are near the caller.
    pub(super) fn by_distance(&self, set: Set, usable: &Usable<'_>, draw: &mut impl Draw) -> Set {
        let (Some(own_unit), Some(space)) = (self.here.unit(), self.scope.space) else { return set };
        if self.effective.live.any_cell {
            return set;
        }

        let pool = usable.pool;
        let in_cell = self.here.cell().map_or(Set::EMPTY, |cell| pool.cells.get(cell));
        let in_cell_and_cluster = in_cell & &pool.same_cluster;
        let in_unit = pool.units.get(own_unit);
        let in_unit_and_cloud = in_unit & &pool.same_cloud;
        let in_centre = space.centre.map_or(Set::EMPTY, |centre| pool.units.get(centre));
        let nearest_first = [&in_cell_and_cluster, in_cell, &in_unit_and_cloud, in_unit, in_centre, &set];

        let tiers = split_into_tiers(&set, nearest_first);
        let threshold = self.here.cell().map_or(0, |cell| self.cell_threshold(cell));
        let why = format_args!("the nearest instances: the caller's cell, its unit, the centre, the rest");
        draw.note(Step::Cell, why);
        nearest_tier(&tiers, threshold, usable, draw)
    }

    /// How many instances a cell needs to keep all of its calls. With fewer, some spill out of it.
    pub(super) fn cell_threshold(&self, cell: usize) -> u64 {
        let live = &self.effective.live;
        if live.any_cell { 0 } else { live.cells.of(&self.policy.spaces.cells[cell].code) }
    }
}

/// Splits `set` into a tier for each area. An instance goes to the first area that holds it.
#[inline]
fn split_into_tiers<const N: usize>(set: &Set, areas: [&Set; N]) -> [Set; N] {
    let mut rest = set.clone();
    areas.map(|area| {
        let tier = &rest & area;
        rest = &rest - area;
        tier
    })
}

/// Draws a tier so that calls are shared evenly among the `wanted` nearest instances.
///
/// `tiers` lists the nearest first. If they hold fewer instances than are wanted, all are returned.
pub(super) fn nearest_tier(tiers: &[Set], wanted: u64, usable: &Usable<'_>, draw: &mut impl Draw) -> Set {
    let mut shares = Weights::new();
    let mut shortfall = wanted.max(1);
    for tier in tiers {
        let share = if shortfall == 0 { 0 } else { usable.count(tier).min(shortfall) };
        shares.push(share);
        shortfall -= share;
    }
    if shortfall == 0 {
        return tiers[draw.pick(&shares)].clone();
    }

    let mut all = Set::default();
    for tier in tiers {
        all |= tier;
    }
    all
}
