//! The cell step of a call, which follows when the unit step chose a single unit.

use smallvec::{SmallVec, smallvec};

use super::distance::nearest_tier;
use super::query::RouteQuery;
use crate::Text;
use crate::draw::{Draw, Step, Weights};
use crate::location::{CLOUD, CLUSTER};
use crate::pool::{Pool, Set, Usable};
use crate::refusal::{Reason, Refusal};
use crate::space::{CellRoute, UnitRoute};

/// A cell that could serve the call.
#[derive(Clone, Copy)]
struct Candidate<'r> {
    route: &'r CellRoute,
    /// How many usable instances the call has in this cell.
    instances: u64,
}

impl UnitRoute {
    /// The instances in one of this route's cells.
    ///
    /// If the route has only one cell, the unit's instances that name no cell are in it too.
    #[inline]
    pub(super) fn instances_in(&self, cell: &CellRoute, pool: &Pool) -> Set {
        let mut instances = pool.cells.get(cell.cell).clone();
        if self.cells.len() == 1 {
            instances |= &(&pool.without_cell & pool.units.get(self.unit));
        }
        instances
    }
}

impl RouteQuery<'_> {
    /// Chooses a cell of the unit that `route` leads to, and keeps that cell's instances.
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

        let instances_in = |cell: &CellRoute| &set & &route.instances_in(cell, usable.pool);
        let cell = match route.pinned_cell(spaces, self.write, &self.keys.user) {
            Some(pinned) => {
                let code = self.cell_code(pinned);
                draw.note(Step::Cell, format_args!("`{code}`, to which the user is pinned"));
                pinned
            }
            None => {
                let count = |cell: &CellRoute| usable.count(&instances_in(cell));
                self.unpinned_cell(route, count, draw).ok_or(Reason::NoCell)?
            }
        };
        draw.chose(Step::Cell, self.cell_code(cell));

        let instances = instances_in(cell);
        if !self.prefers_own_cluster() {
            return Ok(instances);
        }
        let own_cluster = &usable.pool.same_cluster;
        let tiers = [&instances & own_cluster, &instances - own_cluster];
        Ok(nearest_tier(&tiers, self.cell_threshold(cell.cell), usable, draw))
    }

    /// Whether, within a cell, the instances of the caller's cluster come first.
    #[inline]
    fn prefers_own_cluster(&self) -> bool {
        let location = &self.here.location;
        // Most callers have no labels, and are spared the look-up.
        !self.effective.live.any_cell && !location.labels.is_empty() && location.get(CLUSTER).is_some()
    }

    /// The cell for a user who is pinned to none, or `None` if no cell is open.
    ///
    /// `count` gives the number of usable instances in a cell.
    fn unpinned_cell<'r>(
        &'r self,
        route: &'r UnitRoute,
        count: impl Fn(&CellRoute) -> u64,
        draw: &mut impl Draw,
    ) -> Option<&'r CellRoute> {
        let candidate = |route: &'r CellRoute| Candidate { route, instances: count(route) };
        let open = route.open_cells(&self.policy.spaces, self.write);

        let own = open.clone().find(|cell| self.prefers_as_own(cell)).map(candidate);
        let chosen = match own.filter(|own| own.instances > 0) {
            Some(own) => {
                draw.note(Step::Cell, format_args!("`{}`, the caller's own", self.cell_code(own.route)));
                own
            }
            None => self.draw_by_weight(open.clone().map(candidate), draw)?,
        };

        let threshold = self.cell_threshold(chosen.route.cell);
        if chosen.instances >= threshold || chosen.instances == 0 {
            return Some(chosen.route);
        }
        let others = open.filter(|other| other.cell != chosen.route.cell).map(candidate);
        Some(self.spill_from_cell(chosen, threshold, others, draw))
    }

    /// Whether this is the caller's cell, and the policy gives that cell priority.
    #[inline]
    fn prefers_as_own(&self, cell: &CellRoute) -> bool {
        !self.effective.live.any_cell && self.here.cell() == Some(cell.cell)
    }

    /// Draws one of the cells that have instances, by the weights of their routes.
    fn draw_by_weight<'r>(
        &self,
        cells: impl Iterator<Item = Candidate<'r>>,
        draw: &mut impl Draw,
    ) -> Option<Candidate<'r>> {
        let mut cells: SmallVec<[_; 8]> = cells.collect();
        // With no instance anywhere, the weights still say where the call would go.
        if cells.iter().any(|cell| cell.instances > 0) {
            cells.retain(|cell| cell.instances > 0);
        }

        let weights: Weights = cells.iter().map(|cell| cell.route.weight.into()).collect();
        let drawn = *cells.get(draw.pick(&weights))?;

        let code = self.cell_code(drawn.route);
        let total: u64 = weights.iter().sum();
        draw.note(Step::Cell, format_args!("`{code}`, with weight {} of {total}", drawn.route.weight));
        Some(drawn)
    }

    /// Draws between a cell that is below its threshold and the cells that make up the shortfall.
    ///
    /// Another cell lends only what it has above its own threshold. Cells in the caller's cloud lend first.
    fn spill_from_cell<'r>(
        &self,
        chosen: Candidate<'r>,
        threshold: u64,
        others: impl Iterator<Item = Candidate<'r>>,
        draw: &mut impl Draw,
    ) -> &'r CellRoute {
        let cells = &self.policy.spaces.cells;
        let own_cloud = self.here.location.get(CLOUD).or_else(|| Some(&cells[self.here.cell()?].cloud));
        let mut lenders: SmallVec<[_; 8]> = others.collect();
        lenders.sort_by_key(|lender| own_cloud != Some(&cells[lender.route.cell].cloud));

        // The first share is the chosen cell's. The lenders' shares follow in order.
        let mut shares: Weights = smallvec![chosen.instances];
        let mut shortfall = threshold - chosen.instances;
        for lender in &lenders {
            let spare = lender.instances.saturating_sub(self.cell_threshold(lender.route.cell));
            let lent = spare.min(shortfall);
            shares.push(lent);
            shortfall -= lent;
        }

        let Some(position) = draw.pick(&shares).checked_sub(1) else { return chosen.route };
        let lender = lenders[position].route;
        let why = format_args!(
            "`{}`, as `{}` has {} of the {threshold} instances wanted",
            self.cell_code(lender),
            self.cell_code(chosen.route),
            chosen.instances
        );
        draw.note(Step::Cell, why);
        lender
    }

    #[inline]
    fn cell_code(&self, route: &CellRoute) -> &Text {
        &self.policy.spaces.cells[route.cell].code
    }
}
