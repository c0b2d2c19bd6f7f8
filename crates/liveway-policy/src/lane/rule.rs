//! Lane rules: which requests get which lane.

use crate::Text;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::{Place, Report};
use crate::format::condition::{Condition, Relation};
use crate::format::lane::{self as written, LaneConditions};
use crate::format::{At, Opt};

/// The ratio that takes every request. Ratios are held in millionths.
pub(super) const FULL_RATIO: u64 = 1_000_000;

/// A rule that gives one lane to a share of the requests that match it.
#[derive(Debug)]
pub(super) struct Rule {
    pub(super) id: Text,
    pub(super) lane: Text,
    /// The share of matching requests, out of [`FULL_RATIO`].
    pub(super) ratio: u64,
    pub(super) when: Conditions,
    pub(super) at: Place,
}

/// A lane that a written rule names, with the conditions for that lane.
struct Branch<'a> {
    lane: &'a At<Text>,
    conditions: &'a [Condition],
    relation: &'a Opt<Relation>,
}

impl Rule {
    /// Compiles a written rule into one rule for each lane that it names. `check_lane` is called
    /// with each of those lanes.
    pub(super) fn compile(
        rule: &written::LaneRule,
        check_lane: impl Fn(&At<Text>, &mut Report),
        compiler: &mut Compiler,
    ) -> Vec<Self> {
        let ratio = compile_ratio(rule, &mut compiler.report);

        let mut compiled = Vec::new();
        for branch in branches(rule, &mut compiler.report) {
            check_lane(branch.lane, &mut compiler.report);
            warn_if_lane_header_is_read(branch.conditions, &mut compiler.report);
            compiled.push(Self {
                id: rule.id.text().into(),
                lane: branch.lane.value.clone(),
                ratio,
                when: Conditions::on_requests(branch.conditions, branch.relation, compiler),
                at: rule.at.clone(),
            });
        }
        compiled
    }

    /// Whether this rule is sure to match every request that `other` matches.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.when.is_empty() || self.when == other.when
    }
}

fn compile_ratio(rule: &written::LaneRule, report: &mut Report) -> u64 {
    let ratio = rule.ratio.get().unwrap_or(1.0);

    let is_fraction = ratio > 0.0 && ratio <= 1.0;
    if !is_fraction {
        let how_many = if ratio > 1.0 { "every" } else { "no" };
        let message = format_args!("a ratio of {ratio} tags {how_many} request");
        report.warn("bad-ratio", rule.ratio.at(&rule.at), message, "write a fraction: 0.05 is 5%");
    }

    (ratio.clamp(0.0, 1.0) * FULL_RATIO as f64).round() as u64
}

/// A rule names one lane in today's format, and may name several in that of JoyLive 1.2.
fn branches<'a>(rule: &'a written::LaneRule, report: &mut Report) -> Vec<Branch<'a>> {
    let conditions: &[Condition] = match rule.conditions.value() {
        Some(LaneConditions::ByLane(lanes)) => {
            let branches = lanes.0.iter().map(|(lane, when)| Branch {
                lane,
                conditions: &when.conditions,
                relation: &when.relation,
            });
            return branches.collect();
        }
        Some(LaneConditions::List(conditions)) => conditions,
        None => &[],
    };

    match rule.lane.required("laneCode", &rule.at, report) {
        Some(lane) => vec![Branch { lane, conditions, relation: &rule.relation }],
        None => Vec::new(),
    }
}

fn warn_if_lane_header_is_read(conditions: &[Condition], report: &mut Report) {
    for condition in conditions {
        if condition.kind.text().eq_ignore_ascii_case("header")
            && let Some(key) = condition.key.given()
            && key.to_ascii_lowercase().starts_with("x-lane-")
        {
            let message = format_args!("an edge removes `{}` before it is read", key.value);
            report.warn("never-matches", &key.at, message, "have clients send a header of another name");
        }
    }
}

/// Warns of the first `order` that disagrees with the order of its list. JoyLive does not read the
/// `order` of lane rules or of route policies.
pub(crate) fn warn_if_out_of_order<'a>(
    orders: impl Iterator<Item = &'a At<i32>> + Clone,
    report: &mut Report,
) {
    let mut neighbours = orders.clone().zip(orders.skip(1));
    if let Some((_, later)) = neighbours.find(|(earlier, later)| later.value < earlier.value) {
        let message = "`order` is not applied here: the list order counts";
        report.warn("order-ignored", &later.at, message, "move this entry up");
    }
}
