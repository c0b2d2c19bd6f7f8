//! One lane space: its lanes and its rules.

use super::rule::{FULL_RATIO, Rule, warn_if_out_of_order};
use super::sergo;
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::{Place, Report};
use crate::format::At;
use crate::format::lane::{self as written, Fallback};
use crate::space::distinct;

/// How many rules of a list are compared with one another, to find those that never match.
const MAX_COMPARED_RULES: usize = 256;

/// A set of lanes, and the rules that put requests in them.
#[derive(Debug)]
pub struct LaneSpace {
    pub id: Text,
    pub lanes: Vec<Lane>,
    /// The space's own default lane, or `""` if it has none.
    pub default_lane: Text,
    pub(super) rules: Vec<Rule>,
    /// The positions of all rules, for hosts that list none.
    pub(super) all_rules: Vec<usize>,
    pub(crate) written: written::LaneSpace,
}

/// A lane that a lane space declares.
#[derive(Debug)]
pub struct Lane {
    pub code: Text,
    /// Where the lane's requests go when it has no instance.
    pub(crate) fallback: Fallback,
    /// The lane for [`Fallback::Custom`], or `""`.
    pub(crate) fallback_lane: Text,
}

impl Lane {
    fn new(code: &Text, lane: &written::Lane) -> Self {
        Self {
            code: code.clone(),
            fallback: lane.fallback.get().unwrap_or(Fallback::Default),
            fallback_lane: lane.fallback_lane.text().into(),
        }
    }
}

impl LaneSpace {
    pub(crate) fn lane(&self, code: &str) -> Option<&Lane> {
        self.lanes.iter().find(|lane| lane.code == code)
    }

    /// Warns unless `code` is a lane of this space or an OpenSergo label.
    pub(crate) fn check_lane(&self, code: &str, at: &Place, sergo: &sergo::Rules, report: &mut Report) {
        if self.lane(code).is_none() && !sergo.uses_label(code) {
            report.dangling(at, "lane", code, self.lanes.iter().map(|lane| lane.code.as_str()));
        }
    }

    pub(super) fn compile(
        id: &Text,
        space: &written::LaneSpace,
        sergo: &sergo::Rules,
        compiler: &mut Compiler,
    ) -> Self {
        let report = &mut compiler.report;
        let lanes = distinct(space.lanes.iter(), "lane", "code", |lane| (&lane.code, &lane.at), report);
        let mut compiled = Self {
            id: id.clone(),
            lanes: lanes.iter().map(|(code, lane)| Lane::new(code, lane)).collect(),
            default_lane: find_default_lane(&lanes, report),
            rules: Vec::new(),
            all_rules: Vec::new(),
            written: space.clone(),
        };
        for (_, lane) in lanes {
            compiled.check_fallback(lane, sergo, report);
        }

        for rule in space.rules.iter() {
            compiled.add_rule(rule, sergo, compiler);
        }
        compiled.all_rules = (0..compiled.rules.len()).collect();
        warn_if_out_of_order(space.rules.iter().filter_map(|rule| rule.order.as_ref()), &mut compiler.report);

        compiled
    }

    fn add_rule(&mut self, rule: &written::LaneRule, sergo: &sergo::Rules, compiler: &mut Compiler) {
        let check_lane =
            |lane: &At<Text>, report: &mut Report| self.check_lane(lane, &lane.at, sergo, report);
        let rules = Rule::compile(rule, check_lane, compiler);
        self.rules.extend(rules);
    }

    /// Checks that a lane's `fallbackType` and `fallbackLane` fit together.
    fn check_fallback(&self, lane: &written::Lane, sergo: &sergo::Rules, report: &mut Report) {
        match (lane.fallback.get(), lane.fallback_lane.given()) {
            (Some(Fallback::Custom), Some(target)) => self.check_lane(target, &target.at, sergo, report),
            (Some(Fallback::Custom), None) => {
                let message = "CUSTOM with no `fallbackLane` falls back to the default lane";
                report.warn("no-effect", &lane.at, message, "name one");
            }
            (_, Some(target)) => {
                let help = "set `fallbackType` to CUSTOM";
                report.warn("no-effect", &target.at, "`fallbackLane` is not applied", help);
            }
            (_, None) => {}
        }
    }

    /// Warns of each listed rule whose requests are all taken by the rules listed before it.
    pub(super) fn warn_if_unreachable(&self, listed: &[usize], report: &mut Report) {
        let rules: Vec<_> = listed.iter().take(MAX_COMPARED_RULES).map(|&rule| &self.rules[rule]).collect();

        for (position, rule) in rules.iter().enumerate() {
            let covering = rules[..position].iter().filter(|earlier| earlier.covers(rule));
            let taken: u64 = covering.map(|earlier| earlier.ratio).sum();
            if taken >= FULL_RATIO {
                let message = "earlier rules take every request that this one matches";
                report.warn("never-matches", &rule.at, message, "move this rule up");
            }
        }
    }
}

/// The code of the first lane that sets `defaultLane`, or `""`.
fn find_default_lane(lanes: &[(&At<Text>, &written::Lane)], report: &mut Report) -> Text {
    let mut defaults = lanes.iter().filter(|(_, lane)| lane.default.is_true()).map(|(code, _)| code);
    let Some(first) = defaults.next() else { return Text::default() };

    if let Some(second) = defaults.next() {
        report.warn("duplicate", &second.at, "a second default lane", "only the first counts");
    }
    first.value.clone()
}
