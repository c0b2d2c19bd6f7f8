//! Unit rules: from a user to a slot and a unit.

use std::ops::Range;

use super::pins::Pins;
use crate::Text;
use crate::compiler::UnitFunction;
use crate::format::space::{self as written, Access};

/// A rule that shares users out among units. It refers to a route by its position in `routes`.
#[derive(Debug)]
pub struct Rule {
    pub id: Text,
    /// Whether the rule's `liveType` asks a gateway to send each user to the user's unit.
    pub cross_region: bool,
    /// The number of slots. It is at most `i32::MAX`, and 0 gives every user slot 0.
    pub modulo: u32,
    pub routes: Vec<UnitRoute>,
    /// The owned ranges of slots, each with its route. They are disjoint and ascending.
    pub slots: Vec<(Range<u32>, usize)>,
    pub(crate) pins: Pins,
    /// The name of the unit function, as it was written.
    pub(crate) function_name: Text,
    pub(super) function: SlotFunction,
    /// Whether a request with no user is meant for the centre. Otherwise it is refused.
    pub(crate) missing_to_centre: bool,
    /// The route for requests with no user.
    pub(super) anonymous_route: Option<usize>,
}

/// A unit that a rule sends users to.
#[derive(Debug)]
pub struct UnitRoute {
    /// The position of the unit in `Spaces::units`.
    pub unit: usize,
    /// The cell routes that have a weight or a pin.
    pub cells: Vec<CellRoute>,
    pub(crate) written: written::UnitRoute,
}

/// A cell that a unit route sends users to.
#[derive(Debug)]
pub struct CellRoute {
    /// The position of the cell in `Spaces::cells`.
    pub cell: usize,
    /// The cell's share of the users that are not pinned.
    pub weight: u32,
    /// The access mode under this rule. The cell's own mode applies as well.
    pub(crate) access: Access,
    /// The pins of this cell route alone, so the route positions in them mean nothing.
    pub(crate) pins: Pins,
}

/// Why a route owns a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// The rule has no other route.
    OnlyRoute,
    /// The request has no user, and the route leads to the centre.
    Anonymous,
    /// The route lists the user.
    Listed,
    /// The route has a prefix of the user.
    Prefix,
    /// The route owns the user's slot.
    Slot(u32),
}

/// How a rule turns a user into a slot.
#[derive(Debug)]
pub(super) enum SlotFunction {
    Bkdr,
    Registered(UnitFunction),
    /// No function has the name that the rule gives, so no user has a slot.
    Unknown,
}

/// JoyLive's `BKDRHash`: Java's `String.hashCode` of the lower-cased user, then the absolute
/// value of the truncating remainder.
pub fn bkdr_slot(user: &str, modulo: i32) -> u32 {
    let step = |hash: i32, code_unit: u16| hash.wrapping_mul(31).wrapping_add(code_unit.into());
    let hash = if user.is_ascii() {
        // Each byte is one UTF-16 code unit, so no lower-cased copy has to be allocated.
        user.bytes().map(|byte| byte.to_ascii_lowercase().into()).fold(0, step)
    } else {
        user.to_lowercase().encode_utf16().fold(0, step)
    };

    hash.checked_rem(modulo).unwrap_or(0).unsigned_abs()
}

impl Rule {
    /// The user's slot, or `None` if there is no user or the unit function is unknown.
    pub fn slot(&self, user: &str) -> Option<u32> {
        if user.is_empty() {
            return None;
        }

        match &self.function {
            SlotFunction::Bkdr => Some(bkdr_slot(user, self.modulo as i32)),
            SlotFunction::Registered(UnitFunction(function)) => {
                let remainder = function(user).checked_rem(self.modulo.into()).unwrap_or(0);
                Some(remainder as u32)
            }
            SlotFunction::Unknown => None,
        }
    }

    /// The position of the route that owns a slot.
    pub(crate) fn slot_owner(&self, slot: u32) -> Option<usize> {
        let position = self.slots.partition_point(|(range, _)| range.end <= slot);
        let (range, route) = self.slots.get(position)?;
        range.contains(&slot).then_some(*route)
    }

    /// The one route that owns `user`, and why it does. Callers and providers both use this
    /// function, so they agree.
    pub fn owner(&self, user: &str) -> Option<(&UnitRoute, Owner)> {
        let (route, why) = if self.routes.len() == 1 {
            (0, Owner::OnlyRoute)
        } else if user.is_empty() {
            (self.anonymous_route?, Owner::Anonymous)
        } else if let Some(route) = self.pins.listed(user) {
            (route, Owner::Listed)
        } else if let Some(route) = self.pins.prefixed(user) {
            (route, Owner::Prefix)
        } else {
            let slot = self.slot(user)?;
            (self.slot_owner(slot)?, Owner::Slot(slot))
        };

        Some((&self.routes[route], why))
    }

    /// The route to the unit at this position in `Spaces::units`.
    pub fn route(&self, unit: usize) -> Option<&UnitRoute> {
        self.routes.iter().find(|route| route.unit == unit)
    }

    pub(crate) fn has_unknown_function(&self) -> bool {
        matches!(self.function, SlotFunction::Unknown)
    }

    /// Whether the route at this position owns any user.
    pub(crate) fn has_users(&self, route: usize) -> bool {
        let is_only_route = self.routes.len() == 1;
        is_only_route || self.pin_count(route) > 0 || self.slots.iter().any(|(_, owner)| *owner == route)
    }

    /// How many users and prefixes are pinned to the route at this position.
    pub fn pin_count(&self, route: usize) -> usize {
        self.routes.get(route).map_or(0, |route| route.written.allows.len() + route.written.prefixes.len())
    }
}
