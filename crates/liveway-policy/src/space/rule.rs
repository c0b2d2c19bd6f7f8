//! Unit rules: from a user to a slot, a unit and perhaps a cell.

use std::collections::BTreeMap;
use std::ops::Range;

use super::cell::{UnitRoute, cell_routes};
use super::pins::{Pins, warn_if_shadowed};
use super::{Access, Space, Spaces};
use crate::Text;
use crate::compiler::{Compiler, UnitFunction};
use crate::diagnostic::{Report, suggest};
use crate::format::space::{self as written, LiveType, MissingAction};

#[derive(Debug)]
enum Function {
    Bkdr,
    Registered(UnitFunction),
    Unknown,
}

/// JoyLive's `BKDRHash`: Java's `String.hashCode` of the lower-cased user, then the absolute
/// value of the truncating remainder.
pub fn bkdr_slot(user: &str, modulo: i32) -> u32 {
    let step = |hash: i32, unit: u16| hash.wrapping_mul(31).wrapping_add(unit.into());
    let hash = if user.is_ascii() {
        user.bytes().map(|byte| byte.to_ascii_lowercase().into()).fold(0, step)
    } else {
        user.to_lowercase().encode_utf16().fold(0, step)
    };
    hash.checked_rem(modulo).unwrap_or(0).unsigned_abs()
}

#[derive(Debug)]
pub struct Rule {
    pub id: Text,
    pub cross_region: bool,
    pub modulo: u32,
    pub routes: Vec<UnitRoute>,
    /// Who owns which slots: disjoint, ascending, each with its route.
    pub slots: Vec<(Range<u32>, usize)>,
    pub(crate) pins: Pins,
    pub(crate) function_name: Text,
    function: Function,
    pub(crate) missing_to_centre: bool,
    /// The route for requests with no user.
    pub(crate) anonymous: Option<usize>,
}

/// Why a route owns a user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    OnlyRoute,
    Anonymous,
    Listed,
    Prefix,
    Slot(u32),
}

impl Rule {
    pub fn slot(&self, user: &str) -> Option<u32> {
        match &self.function {
            _ if user.is_empty() => None,
            Function::Bkdr => Some(bkdr_slot(user, self.modulo as i32)),
            Function::Registered(function) => {
                Some(function.0(user).checked_rem(self.modulo.into()).unwrap_or(0) as u32)
            }
            Function::Unknown => None,
        }
    }

    pub(crate) fn slot_owner(&self, slot: u32) -> Option<usize> {
        let (slots, route) = self.slots.get(self.slots.partition_point(|(slots, _)| slots.end <= slot))?;
        slots.contains(&slot).then_some(*route)
    }

    /// The one route that owns `user`. Callers and providers both ask here.
    pub fn owner(&self, user: &str) -> Option<(&UnitRoute, Owner)> {
        let (route, why) = if self.routes.len() == 1 {
            (0, Owner::OnlyRoute)
        } else if user.is_empty() {
            (self.anonymous?, Owner::Anonymous)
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

    pub fn route(&self, unit: usize) -> Option<&UnitRoute> {
        self.routes.iter().find(|route| route.unit == unit)
    }

    pub(crate) fn has_unknown_function(&self) -> bool {
        matches!(self.function, Function::Unknown)
    }

    /// Whether the route at this position has any user.
    pub(crate) fn has_users(&self, route: usize) -> bool {
        self.routes.len() == 1 || self.pin_count(route) > 0 || self.slots.iter().any(|(_, own)| *own == route)
    }

    /// How many users and prefixes are pinned to the route at this position.
    pub fn pin_count(&self, route: usize) -> usize {
        self.routes.get(route).map_or(0, |route| route.written.allows.len() + route.written.prefixes.len())
    }

    pub(super) fn compile(
        id: &Text,
        rule: &written::Rule,
        spaces: &Spaces,
        space: &Space,
        compiler: &mut Compiler,
    ) -> Self {
        let report = &mut compiler.report;
        let (mut routes, mut pins) = (Vec::<UnitRoute>::new(), Pins::default());
        for route in rule.routes.iter() {
            let Some(code) = route.code.required("code", &route.at, report) else { continue };
            // Dropping such a route would hand its users to another unit.
            let Some(unit) = spaces.unit(space, code) else {
                let help = suggest(code, spaces.unit_codes(space));
                report.error(
                    "dangling-reference",
                    &code.at,
                    format_args!("there is no unit `{}`", code.value),
                    help,
                );
                continue;
            };
            if routes.iter().any(|earlier| earlier.unit == unit) {
                report.error(
                    "duplicate",
                    &code.at,
                    format_args!("the unit `{}` has two routes", code.value),
                    "merge them",
                );
            }
            pins.add(routes.len(), route.allows.iter(), route.prefixes.iter());
            routes.push(UnitRoute {
                unit,
                cells: cell_routes(route, unit, spaces, report),
                written: route.clone(),
            });
        }
        let name = rule.function.text();
        let function = match compiler.options.unit_functions.get(name) {
            Some(function) => Function::Registered(function.clone()),
            None if name.eq_ignore_ascii_case("BKDRHash") => Function::Bkdr,
            None => Function::Unknown,
        };
        let missing_to_centre = rule.missing.get() == Some(MissingAction::Center);
        let mut compiled = Self {
            id: id.clone(),
            cross_region: rule.live_type.get() != Some(LiveType::OneRegion),
            modulo: rule.modulo.get().unwrap_or(0).unsigned_abs().min(i32::MAX as u32),
            anonymous: routes
                .iter()
                .position(|route| missing_to_centre && spaces.units[route.unit].is_centre),
            slots: Vec::new(),
            function_name: name.into(),
            routes,
            pins,
            function,
            missing_to_centre,
        };
        compiled.lay_out_slots(spaces, report);
        compiled.check(rule, spaces, report);
        compiled.check_cells(spaces, report);
        compiled
    }

    /// Where ranges overlap, the first route owns the slots.
    fn lay_out_slots(&mut self, spaces: &Spaces, report: &mut Report) {
        let total = i64::from(self.modulo.max(1));
        let mut owned = BTreeMap::<u32, (u32, usize)>::new();
        for (index, route) in self.routes.iter().enumerate() {
            for range in route.written.ranges.iter() {
                let (from, to) = (range.from.get().unwrap_or(0), range.to.get().unwrap_or(0));
                if from >= to || from < 0 || to > total && self.modulo > 0 {
                    let message = format_args!("{from}..{to} is not a range within the slots 0..{total}");
                    report.warn(
                        "bad-range",
                        &range.at,
                        message,
                        "`from` is the first slot and `to` the one after the last",
                    );
                }
                let (mut from, to) = (from.clamp(0, total) as u32, to.clamp(0, total) as u32);
                let taken = owned.range(..to).rev().take_while(|(_, (end, _))| *end > from && from < to);
                let taken: Vec<_> = taken.map(|(&start, &(end, owner))| (start, end, owner)).collect();
                if let Some(&(start, end, owner)) = taken.iter().rfind(|taken| taken.2 != index) {
                    let unit = &spaces.units[self.routes[owner].unit].code;
                    let message =
                        format_args!("slots {}..{} also belong to `{unit}`", start.max(from), end.min(to));
                    report.warn(
                        "range-overlap",
                        &range.at,
                        message,
                        format_args!("`{unit}` comes first and gets them; narrow one range"),
                    );
                }
                for (start, end, _) in taken.into_iter().rev().chain([(to, to, index)]) {
                    if from < start {
                        owned.insert(from, (start, index));
                    }
                    from = from.max(end);
                }
            }
        }
        for (start, (end, route)) in owned {
            match self.slots.last_mut() {
                Some((last, owner)) if last.end == start && *owner == route => last.end = end,
                _ => self.slots.push((start..end, route)),
            }
        }
    }

    fn check_cells(&self, spaces: &Spaces, report: &mut Report) {
        for (index, route) in self.routes.iter().enumerate() {
            let unit = &spaces.units[route.unit];
            if unit.access != Access::None
                && self.has_users(index)
                && !route.cells.is_empty()
                && route.open_cells(spaces, false).next().is_none()
            {
                let message =
                    format_args!("every cell of `{}` is closed, so its users are refused", unit.code);
                report.warn(
                    "no-cell",
                    &route.written.at,
                    message,
                    "open one, or move the users with `liveway shift`",
                );
            }
            for user in
                route.written.cells.iter().flat_map(|cells| cells.iter()).flat_map(|cell| cell.allows.iter())
            {
                if let Some((owner, _)) = self.owner(user).filter(|(owner, _)| owner.unit != route.unit) {
                    let message = format_args!(
                        "`{}` belongs to the unit `{}`",
                        user.value, spaces.units[owner.unit].code
                    );
                    report.warn("unusable-pin", &user.at, message, "pin the user to this unit too");
                }
            }
        }
    }

    fn check(&self, rule: &written::Rule, spaces: &Spaces, report: &mut Report) {
        if self.routes.is_empty() && rule.routes.is_empty() {
            report.warn(
                "range-gap",
                &rule.at,
                "the rule has no units, so it owns no user",
                "list them under `units`",
            );
        }
        if self.routes.len() < 2 {
            return;
        }
        if self.has_unknown_function() {
            let message = format_args!(
                "the unit function `{}` is unknown, so no user matches a range",
                self.function_name
            );
            report.warn(
                "unknown-function",
                rule.function.at(&rule.at),
                message,
                "write `BKDRHash`, or register it with `unit_function`",
            );
        }
        if self.modulo == 0 {
            report.warn(
                "bad-range",
                rule.modulo.at(&rule.at),
                "with no `modulo` every user has slot 0",
                "set it, for example to 10000",
            );
        }
        let ends = [0].into_iter().chain(self.slots.iter().map(|(slots, _)| slots.end));
        let starts = self.slots.iter().map(|(slots, _)| slots.start).chain([self.modulo]);
        for (from, to) in ends.zip(starts).filter(|(from, to)| from < to) {
            let message = format_args!("no unit owns slots {from}..{to}, so their users are refused");
            report.warn(
                "range-gap",
                rule.modulo.at(&rule.at),
                message,
                "widen a range; `to` is not part of it",
            );
        }
        if self.missing_to_centre && self.anonymous.is_none() {
            let message = "requests with no user go to the CENTER, but the rule has no centre unit";
            report.warn(
                "no-centre",
                rule.missing.at(&rule.at),
                message,
                "give one of its units the type CENTER, or write REJECT",
            );
        }
        let code = |route: usize| spaces.units[self.routes[route].unit].code.as_str();
        for (index, route) in self.routes.iter().enumerate() {
            for user in route.written.allows.iter() {
                warn_if_shadowed(
                    "user",
                    user,
                    self.pins.listed(user).filter(|&first| first != index).map(code),
                    report,
                );
            }
            for prefix in route.written.prefixes.iter() {
                warn_if_shadowed(
                    "prefix",
                    prefix,
                    self.pins.prefixed(prefix).filter(|&last| last != index).map(code),
                    report,
                );
                if prefix.is_empty() {
                    report.warn(
                        "empty-prefix",
                        &prefix.at,
                        "an empty prefix matches every user",
                        "remove it",
                    );
                }
            }
        }
    }
}
