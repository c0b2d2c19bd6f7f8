//! Which of a unit's cells may serve a call.

use super::rule::{CellRoute, UnitRoute};
use super::spaces::Spaces;

impl UnitRoute {
    /// The cell routes that admit a call. Both the route's access mode and the cell's must admit it.
    pub(crate) fn open_cells<'a>(
        &'a self,
        spaces: &'a Spaces,
        write: bool,
    ) -> impl Iterator<Item = &'a CellRoute> + Clone {
        self.cells
            .iter()
            .filter(move |route| route.access.admits(write) && spaces.cells[route.cell].access.admits(write))
    }

    /// The open cell that `user` is pinned to. A cell that lists the user wins over one that has a
    /// prefix of it. Callers and providers both use this function, so they agree.
    #[inline]
    pub(crate) fn pinned_cell<'a>(
        &'a self,
        spaces: &'a Spaces,
        write: bool,
        user: &str,
    ) -> Option<&'a CellRoute> {
        if self.cells.iter().all(|route| route.pins.is_empty()) {
            return None;
        }

        let mut candidates = self.open_cells(spaces, write).filter(|route| !route.pins.is_empty());
        let listing = candidates.clone().find(|route| route.pins.listed(user).is_some());
        listing.or_else(|| candidates.find(|route| route.pins.prefixed(user).is_some()))
    }
}
