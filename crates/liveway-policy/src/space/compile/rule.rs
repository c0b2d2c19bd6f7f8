//! Compiles a unit rule.

use super::{cell, check, slots};
use crate::Text;
use crate::compiler::{Compiler, Options};
use crate::diagnostic::{Report, suggest};
use crate::format::space::{self as written, LiveType, MissingAction};
use crate::space::live_space::Space;
use crate::space::pins::Pins;
use crate::space::rule::{Rule, SlotFunction, UnitRoute};
use crate::space::spaces::Spaces;

/// JoyLive's hash takes the modulo as a Java `int`.
const MAX_MODULO: u32 = i32::MAX as u32;

pub(super) fn compile(
    id: &Text,
    written: &written::Rule,
    spaces: &Spaces,
    space: &Space,
    compiler: &mut Compiler,
) -> Rule {
    let report = &mut compiler.report;
    let routes = compile_routes(&written.routes, spaces, space, report);
    let modulo = written.modulo.get().unwrap_or(0).unsigned_abs().min(MAX_MODULO);
    let slots = slots::assign(&routes, modulo, spaces, report);

    let missing_to_centre = written.missing.get() == Some(MissingAction::Center);
    let centre_route = routes.iter().position(|route| spaces.units[route.unit].is_centre);

    let rule = Rule {
        id: id.clone(),
        cross_region: written.live_type.get() != Some(LiveType::OneRegion),
        modulo,
        pins: collect_pins(&routes),
        routes,
        slots,
        function_name: written.function.text().into(),
        function: find_function(written.function.text(), &compiler.options),
        missing_to_centre,
        anonymous_route: if missing_to_centre { centre_route } else { None },
    };
    check::rule(&rule, written, spaces, report);
    rule
}

fn compile_routes(
    written: &[written::UnitRoute],
    spaces: &Spaces,
    space: &Space,
    report: &mut Report,
) -> Vec<UnitRoute> {
    let mut routes = Vec::<UnitRoute>::new();
    for route in written {
        let Some(code) = route.code.required("code", &route.at, report) else { continue };
        let Some(unit) = spaces.unit(space, code) else {
            // This is an error because dropping the route would hand its users to another unit.
            let message = format_args!("there is no unit `{}`", code.value);
            report.error("dangling-reference", &code.at, message, suggest(code, spaces.unit_codes(space)));
            continue;
        };
        if routes.iter().any(|earlier| earlier.unit == unit) {
            let message = format_args!("the unit `{}` has two routes", code.value);
            report.error("duplicate", &code.at, message, "merge them");
        }

        let cells = cell::compile_routes(route, unit, spaces, report);
        routes.push(UnitRoute { unit, cells, written: route.clone() });
    }
    routes
}

fn collect_pins(routes: &[UnitRoute]) -> Pins {
    let mut pins = Pins::default();
    for (index, route) in routes.iter().enumerate() {
        for user in route.written.allows.iter() {
            pins.add_user(user, index);
        }
        for prefix in route.written.prefixes.iter() {
            pins.add_prefix(prefix, index);
        }
    }
    pins
}

/// A registered function wins over the built-in one of the same name.
fn find_function(name: &str, options: &Options) -> SlotFunction {
    match options.unit_functions.get(name) {
        Some(function) => SlotFunction::Registered(function.clone()),
        None if name.eq_ignore_ascii_case("BKDRHash") => SlotFunction::Bkdr,
        None => SlotFunction::Unknown,
    }
}
