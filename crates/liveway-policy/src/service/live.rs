//! A service's `livePolicy`: which units and cells serve its calls, and which calls are writes.

use super::methods::Methods;
use super::scope::Scope;
use crate::Text;
use crate::diagnostic::{Place, Report};
use crate::format::service::{self as written, CellPolicy, UnitPolicy};
use crate::format::{At, Opt};
use crate::property::BodyPath;
use crate::space::{Space, Spaces};

/// A compiled `livePolicy`.
#[derive(Debug, Default)]
pub struct Live {
    pub unit_policy: Option<UnitPolicy>,
    /// The methods that are writes, if `writeProtect` is set.
    pub writes: Option<Methods>,
    /// The policy's place, if it lists methods and leaves `writeProtect` out.
    pub(super) unmarked_methods_at: Option<Place>,
    /// Where the user is found in the request body.
    pub expression: Option<BodyPath>,
    /// Whether the `cellPolicy` is ANY, under which the caller's own cell is not preferred.
    pub(crate) any_cell: bool,
    pub(crate) units: Thresholds,
    pub(crate) cells: Thresholds,
}

impl Live {
    pub(super) fn compile(live: &written::LivePolicy, scope: &Scope<'_>, report: &mut Report) -> Self {
        let spaces = scope.spaces;
        if let Some(unit_policy) = live.unit_policy.as_ref() {
            check_unit_policy(unit_policy, spaces, report);
        }
        let expression =
            live.expression.given().and_then(|expression| compile_expression(expression, report));

        let unit_codes: Vec<_> = spaces.units.iter().map(|unit| unit.code.as_str()).collect();
        let cell_codes: Vec<_> = spaces.cells.iter().map(|cell| cell.code.as_str()).collect();
        let units =
            Thresholds::compile(&live.unit_threshold, &live.unit_remotes, "unit", &unit_codes, report);
        let cells =
            Thresholds::compile(&live.cell_threshold, &live.cell_remotes, "cell", &cell_codes, report);

        let methods = Methods::new(&live.methods, &live.method_prefixes);
        let has_unmarked_methods = live.write_protect.is_none() && !methods.is_empty();

        Self {
            unit_policy: live.unit_policy.get(),
            writes: live.write_protect.is_true().then_some(methods),
            unmarked_methods_at: has_unmarked_methods.then(|| live.at.clone()),
            expression,
            any_cell: live.cell_policy.get() == Some(CellPolicy::Any),
            units,
            cells,
        }
    }
}

/// Warns if the live spaces lack what a `unitPolicy` needs.
fn check_unit_policy(policy: &At<UnitPolicy>, spaces: &Spaces, report: &mut Report) {
    let has_centre = |space: &Space| space.rules.iter().any(|rule| space.centre_route(rule).is_some());

    match policy.value {
        UnitPolicy::Unit | UnitPolicy::Center if spaces.list.is_empty() => {
            let message = format_args!("with no live space, {} keeps no call in a unit", policy.value);
            report.warn("no-effect", &policy.at, message, "add the live space to the policy");
        }
        UnitPolicy::Center if !spaces.list.iter().any(has_centre) => {
            let message = "calls go to the CENTER, but no rule has a centre unit";
            report.warn("no-centre", &policy.at, message, "give one of a rule's units the type CENTER");
        }
        _ => {}
    }
}

fn compile_expression(expression: &At<Text>, report: &mut Report) -> Option<BodyPath> {
    let message = "JoyLive ignores `variableExpression` on HTTP and gRPC";
    report.java(&expression.at, message, "have Java callers send `x-live-uid`");

    match BodyPath::argument(expression) {
        Ok(path) => Some(path),
        Err(cause) => {
            let help = "write a property path such as `args[0].user.id`";
            report.error("bad-expression", &expression.at, cause, help);
            None
        }
    }
}

/// How many instances are wanted in each unit or cell before calls spill out of it.
#[derive(Debug, Default)]
pub(crate) struct Thresholds {
    default: u64,
    /// The thresholds of single units or cells. Of two with one code the later counts.
    by_code: Vec<(Text, u64)>,
}

impl Thresholds {
    /// The threshold of the unit or cell with this code.
    pub(crate) fn of(&self, code: &str) -> u64 {
        let listed = self.by_code.iter().rfind(|(listed, _)| listed == code);
        listed.map_or(self.default, |(_, threshold)| *threshold)
    }

    /// `known_codes` are those of all units or all cells, and `kind` says which. If there are none,
    /// the names of the `remotes` are not checked.
    fn compile(
        default: &Opt<i32>,
        remotes: &[written::Remote],
        kind: &str,
        known_codes: &[&str],
        report: &mut Report,
    ) -> Self {
        let mut by_code = Vec::new();
        for remote in remotes {
            let Some(code) = remote.name.required("name", &remote.at, report) else { continue };
            if !known_codes.is_empty() && !known_codes.contains(&code.as_str()) {
                report.dangling(&code.at, kind, code, known_codes.iter().copied());
            }
            if let Some(threshold) = instance_count(&remote.threshold) {
                by_code.push((code.value.clone(), threshold));
            }
        }

        Self { default: instance_count(default).unwrap_or(0), by_code }
    }
}

/// Reads a threshold. A negative one counts as 0.
fn instance_count(threshold: &Opt<i32>) -> Option<u64> {
    threshold.get().map(|count| count.max(0) as u64)
}
