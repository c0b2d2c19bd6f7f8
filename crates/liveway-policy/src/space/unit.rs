//! Units and cells, and what their access modes admit.

use super::stop::WriteStop;
use crate::Text;
use crate::diagnostic::Place;
use crate::format::Opt;
use crate::format::space::Access;

/// A unit, usually one region, which owns a share of the users.
#[derive(Debug)]
pub struct Unit {
    pub code: Text,
    /// The position of its live space in `Spaces::list`.
    pub space: usize,
    pub access: Access,
    /// The shift for whose sake `access` is `READ`.
    pub stop: Option<WriteStop>,
    /// Whether its type is CENTER. Only the first such unit is the centre of its space.
    pub is_centre: bool,
    /// The positions of its cells in `Spaces::cells`.
    pub cells: Vec<usize>,
    /// Another name by which a subdomain may refer to the unit, or `""`.
    pub(super) decorator: Text,
    pub(crate) at: Place,
}

/// A cell, usually one zone of a unit.
#[derive(Debug)]
pub struct Cell {
    pub code: Text,
    pub access: Access,
    /// The cell's `cloud` label, which orders spill-over, or `""`.
    pub(crate) cloud: Text,
}

impl Access {
    /// Whether this mode admits a call, which is a `write` or else a read.
    pub fn admits(self, write: bool) -> bool {
        match self {
            Self::ReadWrite => true,
            Self::Read => !write,
            Self::None => false,
        }
    }

    /// The mode that an `accessMode` field gives. An absent field admits everything.
    pub(super) fn of(written: &Opt<Self>) -> Self {
        written.get().unwrap_or(Self::ReadWrite)
    }
}
