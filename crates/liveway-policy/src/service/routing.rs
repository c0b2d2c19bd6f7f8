//! The parts of a service policy that narrow down and choose among instances.

use super::Methods;
use super::scope::Scope;
use super::setting::implementation;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::{Place, Report};
use crate::format::lane::Fallback;
use crate::format::service::{self as written, CellPolicy};
pub use crate::format::service::{Sticky, UnitPolicy};
use crate::format::{Opt, Table};
use crate::lane::warn_if_out_of_order;
use crate::property::BodyPath;
use crate::space::Space;
use crate::{Map, Text};

#[derive(Debug, Default)]
pub struct Live {
    pub unit_policy: Option<UnitPolicy>,
    /// The methods that are writes.
    pub writes: Option<Methods>,
    /// The policy, if it lists methods and does not say whether they are protected.
    pub(super) undecided: Option<Place>,
    /// Where the user is in the request body.
    pub expression: Option<BodyPath>,
    /// Whether the caller's cell counts for nothing.
    pub(crate) any_cell: bool,
    pub(crate) units: Thresholds,
    pub(crate) cells: Thresholds,
}

/// How many instances are wanted in each unit or cell.
#[derive(Debug, Default)]
pub(crate) struct Thresholds {
    default: u64,
    remotes: Vec<(Text, u64)>,
}

impl Thresholds {
    pub(crate) fn of(&self, code: &str) -> u64 {
        self.remotes.iter().rfind(|(name, _)| name == code).map_or(self.default, |(_, threshold)| *threshold)
    }

    fn compile(
        default: &Opt<i32>,
        remotes: &[written::Remote],
        kind: &str,
        known: &[&str],
        report: &mut Report,
    ) -> Self {
        let count = |threshold: &Opt<i32>| threshold.get().map(|threshold| threshold.max(0) as u64);
        let remote = |remote: &written::Remote| {
            let name = remote.name.required("name", &remote.at, report)?;
            if !known.is_empty() && !known.contains(&name.as_str()) {
                report.dangling(&name.at, kind, name, known.iter().copied());
            }
            Some((name.value.clone(), count(&remote.threshold)?))
        };
        Self { default: count(default).unwrap_or(0), remotes: remotes.iter().filter_map(remote).collect() }
    }
}

impl Live {
    pub(super) fn compile(live: &written::LivePolicy, scope: &Scope<'_>, report: &mut Report) -> Self {
        let spaces = scope.spaces;
        let has_centre = |space: &Space| space.rules.iter().any(|rule| space.centre_route(rule).is_some());
        let at = live.unit_policy.at(&live.at);
        match live.unit_policy.get() {
            Some(policy @ (UnitPolicy::Unit | UnitPolicy::Center)) if spaces.list.is_empty() => {
                report.warn(
                    "no-effect",
                    at,
                    format_args!("with no live space, {policy} keeps no call in a unit"),
                    "add the live space to the policy",
                );
            }
            Some(UnitPolicy::Center) if !spaces.list.iter().any(has_centre) => {
                report.warn(
                    "no-centre",
                    at,
                    "calls go to the CENTER, but no rule has a centre unit",
                    "give one of a rule's units the type CENTER",
                );
            }
            _ => {}
        }
        let expression = live.expression.given().and_then(|expression| {
            report.java(
                &expression.at,
                "JoyLive ignores `variableExpression` on HTTP and gRPC",
                "have Java callers send `x-live-uid`",
            );
            let refuse = |cause| {
                report.error(
                    "bad-expression",
                    &expression.at,
                    cause,
                    "write a property path such as `args[0].user.id`",
                )
            };
            BodyPath::argument(expression).map_err(refuse).ok()
        });
        let units: Vec<_> = spaces.units.iter().map(|unit| unit.code.as_str()).collect();
        let cells: Vec<_> = spaces.cells.iter().map(|cell| cell.code.as_str()).collect();
        let any_cell = live.cell_policy.get() == Some(CellPolicy::Any);
        Self {
            unit_policy: live.unit_policy.get(),
            writes: live.write_protect.is_true().then(|| Methods::new(&live.methods, &live.method_prefixes)),
            undecided: (live.write_protect.is_none() && live.methods.len() + live.method_prefixes.len() > 0)
                .then(|| live.at.clone()),
            expression,
            any_cell,
            units: Thresholds::compile(&live.unit_threshold, &live.unit_remotes, "unit", &units, report),
            cells: Thresholds::compile(&live.cell_threshold, &live.cell_remotes, "cell", &cells, report),
        }
    }
}

#[derive(Debug)]
pub(crate) struct LanePolicy {
    pub(crate) space: Text,
    pub(crate) redirects: Map<Text, Text>,
    pub(crate) fallback: Option<Fallback>,
    pub(crate) fallback_lanes: Map<Text, Text>,
}

impl LanePolicy {
    pub(super) fn compile(policy: &written::LanePolicy, scope: &Scope<'_>, report: &mut Report) -> Self {
        let lanes = scope.lanes;
        let space = lanes.space(policy.space.text());
        if let (None, Some(id), false) = (space, policy.space.given(), lanes.spaces.is_empty()) {
            report.dangling(&id.at, "lane space", id, lanes.spaces.iter().map(|space| space.id.as_str()));
        }
        if let (Some((first, _)), false) =
            (policy.fallback_lanes.0.first(), policy.fallback.get() == Some(Fallback::Custom))
        {
            report.warn(
                "no-effect",
                &first.at,
                "`fallbackLanes` is not applied",
                "set `fallbackType` to CUSTOM",
            );
        }
        let mut map = |table: &Table<Text>| {
            for ((from, to), space) in table.0.iter().filter_map(|pair| Some((pair, space?))) {
                [&from.value, to]
                    .into_iter()
                    .for_each(|lane| space.check_lane(lane, &from.at, &lanes.sergo, report));
            }
            table.0.iter().map(|(from, to)| (from.value.clone(), to.clone())).collect()
        };
        Self {
            space: space.map_or(policy.space.text().into(), |space| space.id.clone()),
            redirects: map(&policy.redirects),
            fallback: policy.fallback.get(),
            fallback_lanes: map(&policy.fallback_lanes),
        }
    }
}

#[derive(Debug)]
pub(crate) struct TagRule {
    pub(crate) when: Conditions,
    pub(crate) weights: Vec<u64>,
    /// Positions among the service's destinations, one for each weight.
    pub(crate) destinations: Vec<usize>,
    pub(crate) at: Place,
}

impl TagRule {
    /// All rules in the order in which they are tried.
    pub(super) fn compile(
        policies: &[written::RoutePolicy],
        known: &mut Vec<(Conditions, Place)>,
        compiler: &mut Compiler,
    ) -> Vec<Self> {
        warn_if_out_of_order(
            policies.iter().filter_map(|policy| policy.order.as_ref()),
            &mut compiler.report,
        );
        let mut compiled = Vec::<Self>::new();
        for policy in policies {
            if policy.rules.is_empty() {
                compiler.report.warn(
                    "no-effect",
                    &policy.at,
                    "the route policy has no `tagRules`",
                    "add some, or remove it",
                );
            }
            let mut rules: Vec<_> = policy.rules.iter().collect();
            rules.sort_by_key(|rule| rule.order.get().unwrap_or(0));
            for rule in rules {
                if let Some(catch_all) = compiled.iter().find(|earlier| earlier.when.is_empty()) {
                    let message = format_args!(
                        "the rule at {} has no conditions and takes every request first",
                        catch_all.at
                    );
                    compiler.report.warn(
                        "never-matches",
                        &rule.at,
                        message,
                        "give this rule a lower `order`",
                    );
                }
                let mut intern = |destination: &written::Destination| {
                    known.iter().position(|(_, at)| at.span() == destination.at.span()).unwrap_or_else(|| {
                        known.push((
                            Conditions::on_labels(&destination.conditions, &destination.relation, compiler),
                            destination.at.clone(),
                        ));
                        known.len() - 1
                    })
                };
                compiled.push(Self {
                    destinations: rule.destinations.iter().map(&mut intern).collect(),
                    weights: rule
                        .destinations
                        .iter()
                        .map(|destination| destination.weight.get().unwrap_or(0).max(0) as u64)
                        .collect(),
                    when: Conditions::on_requests(&rule.conditions, &rule.relation, compiler),
                    at: rule.at.clone(),
                });
            }
        }
        compiled
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Balancer {
    #[default]
    Random,
    RoundRobin,
    LeastActive,
    ShortestResponse,
    WeightedResponse,
}

#[derive(Debug, Default)]
pub struct Balance {
    pub balancer: Balancer,
    pub sticky: Option<Sticky>,
    pub candidates: Option<usize>,
}

impl Balance {
    pub(super) fn compile(policy: &written::BalancePolicy, report: &mut Report) -> Self {
        let balancers = [
            ("RANDOM", Balancer::Random),
            ("RANDOM_WEIGHT", Balancer::Random),
            ("ROUND_ROBIN", Balancer::RoundRobin),
            ("LEAST_ACTIVE", Balancer::LeastActive),
            ("SHORTEST_RESPONSE", Balancer::ShortestResponse),
            ("WEIGHT_RESPONSE", Balancer::WeightedResponse),
        ];
        Self {
            balancer: implementation(&policy.kind, &balancers, report),
            sticky: policy.sticky.get().filter(|sticky| *sticky != Sticky::None),
            candidates: policy
                .candidates
                .get()
                .and_then(|count| usize::try_from(count).ok())
                .filter(|&count| count > 0),
        }
    }
}
