//! Lane spaces, and how a request gets its lane. An OpenSergo label is a lane too.

mod sergo;
mod tag;

pub(crate) use self::tag::Tagger;
pub use self::tag::Tagging;
use crate::compiler::Compiler;
use crate::condition::Conditions;
use crate::diagnostic::{Place, Report};
use crate::format::lane::{self as written, Fallback, LaneConditions};
use crate::format::{At, List};
use crate::path::{self, PathTrie};
use crate::space::{distinct, domain_host, is_exact};
use crate::{Map, Text};

/// Ratios are held in millionths.
const WHOLE: u64 = 1_000_000;
/// How many rules of a list are compared with one another, to find those that never match.
const COMPARED_RULES: usize = 256;

#[derive(Debug, Default)]
pub struct Lanes {
    pub spaces: Vec<LaneSpace>,
    default: Option<usize>,
    domains: Map<Text, Domain>,
    pub(crate) sergo: sergo::Rules,
}

#[derive(Debug)]
pub struct LaneSpace {
    pub id: Text,
    pub lanes: Vec<Lane>,
    /// The space's own default lane; may be empty.
    pub default_lane: Text,
    rules: Vec<Rule>,
    /// The positions of all rules, for hosts that list none.
    all_rules: Vec<usize>,
    pub(crate) written: written::LaneSpace,
}

#[derive(Debug)]
pub struct Lane {
    pub code: Text,
    pub(crate) fallback: Fallback,
    pub(crate) fallback_lane: Text,
}

#[derive(Debug)]
struct Rule {
    id: Text,
    lane: Text,
    ratio: u64,
    when: Conditions,
    at: Place,
}

#[derive(Debug)]
struct Domain {
    space: usize,
    rules: Vec<usize>,
    /// Only the paths that list rules.
    paths: PathTrie<Option<Vec<usize>>>,
}

impl LaneSpace {
    pub(crate) fn lane(&self, code: &str) -> Option<&Lane> {
        self.lanes.iter().find(|lane| lane.code == code)
    }

    /// Warns unless `code` is a lane here or an OpenSergo label.
    pub(crate) fn check_lane(&self, code: &str, at: &Place, sergo: &sergo::Rules, report: &mut Report) {
        if self.lane(code).is_none() && !sergo.names(code) {
            report.dangling(at, "lane", code, self.lanes.iter().map(|lane| lane.code.as_str()));
        }
    }

    fn compile(id: &Text, space: &written::LaneSpace, sergo: &sergo::Rules, compiler: &mut Compiler) -> Self {
        let lanes =
            distinct(space.lanes.iter(), "lane", "code", |lane| (&lane.code, &lane.at), &mut compiler.report);
        let lane = |(code, lane): &(&At<Text>, &written::Lane)| Lane {
            code: code.value.clone(),
            fallback: lane.fallback.get().unwrap_or(Fallback::Default),
            fallback_lane: lane.fallback_lane.text().into(),
        };
        let mut defaults = lanes.iter().filter(|(_, lane)| lane.default.is_true());
        let default_lane = defaults.next().map(|(code, _)| code.value.clone()).unwrap_or_default();
        if let Some((second, _)) = defaults.next() {
            compiler.report.warn("duplicate", &second.at, "a second default lane", "only the first counts");
        }
        let mut compiled = Self {
            id: id.clone(),
            lanes: lanes.iter().map(lane).collect(),
            default_lane,
            rules: Vec::new(),
            all_rules: Vec::new(),
            written: space.clone(),
        };
        for (_, lane) in &lanes {
            let report = &mut compiler.report;
            match (lane.fallback.get() == Some(Fallback::Custom), lane.fallback_lane.given()) {
                (true, Some(target)) => compiled.check_lane(target, &target.at, sergo, report),
                (true, None) => report.warn(
                    "no-effect",
                    &lane.at,
                    "CUSTOM with no `fallbackLane` falls back to the default lane",
                    "name one",
                ),
                (false, Some(target)) => report.warn(
                    "no-effect",
                    &target.at,
                    "`fallbackLane` is not applied",
                    "set `fallbackType` to CUSTOM",
                ),
                (false, None) => {}
            }
        }
        space.rules.iter().for_each(|rule| compiled.add_rule(rule, sergo, compiler));
        warn_if_out_of_order(space.rules.iter().filter_map(|rule| rule.order.as_ref()), &mut compiler.report);
        compiled.all_rules = (0..compiled.rules.len()).collect();
        compiled
    }

    fn add_rule(&mut self, rule: &written::LaneRule, sergo: &sergo::Rules, compiler: &mut Compiler) {
        let ratio = rule.ratio.get().unwrap_or(1.0);
        if !(ratio > 0.0 && ratio <= 1.0) {
            let message =
                format_args!("a ratio of {ratio} tags {} request", if ratio > 1.0 { "every" } else { "no" });
            compiler.report.warn(
                "bad-ratio",
                rule.ratio.at(&rule.at),
                message,
                "write a fraction: 0.05 is 5%",
            );
        }
        let none = List::default();
        let matches = match rule.conditions.value() {
            Some(LaneConditions::ByLane(lanes)) => {
                lanes.0.iter().map(|(lane, when)| (lane, &when.conditions, &when.relation)).collect()
            }
            conditions => {
                let list = if let Some(LaneConditions::List(list)) = conditions { list } else { &none };
                Vec::from_iter(
                    rule.lane
                        .required("laneCode", &rule.at, &mut compiler.report)
                        .map(|lane| (lane, list, &rule.relation)),
                )
            }
        };
        for (lane, conditions, relation) in matches {
            self.check_lane(lane, &lane.at, sergo, &mut compiler.report);
            let keys = conditions
                .iter()
                .filter(|one| one.kind.text().eq_ignore_ascii_case("header"))
                .filter_map(|one| one.key.given());
            for key in keys.filter(|key| key.to_ascii_lowercase().starts_with("x-lane-")) {
                let message = format_args!("an edge removes `{}` before it is read", key.value);
                compiler.report.warn(
                    "never-matches",
                    &key.at,
                    message,
                    "have clients send a header of another name",
                );
            }
            self.rules.push(Rule {
                id: rule.id.text().into(),
                lane: lane.value.clone(),
                ratio: (ratio.clamp(0.0, 1.0) * WHOLE as f64).round() as u64,
                when: Conditions::on_requests(conditions, relation, compiler),
                at: rule.at.clone(),
            });
        }
    }

    /// The positions of the rules with these ids; `None` if no id is listed.
    fn listed(&self, ids: &[At<Text>], report: &mut Report) -> Option<Vec<usize>> {
        let mut listed = Vec::new();
        for id in ids {
            let before = listed.len();
            listed.extend(self.all_rules.iter().filter(|&&rule| self.rules[rule].id == id.value));
            if listed.len() == before {
                report.dangling(&id.at, "lane rule", id, self.rules.iter().map(|rule| rule.id.as_str()));
            }
        }
        self.warn_if_unreachable(&listed, report);
        (!ids.is_empty()).then_some(listed)
    }

    fn warn_if_unreachable(&self, listed: &[usize], report: &mut Report) {
        let rules = listed.iter().take(COMPARED_RULES).map(|&rule| &self.rules[rule]);
        for (position, rule) in rules.clone().enumerate() {
            let covering = rules
                .clone()
                .take(position)
                .filter(|earlier| earlier.when.is_empty() || earlier.when == rule.when);
            if covering.map(|earlier| earlier.ratio).sum::<u64>() >= WHOLE {
                report.warn(
                    "never-matches",
                    &rule.at,
                    "earlier rules take every request that this one matches",
                    "move this rule up",
                );
            }
        }
    }
}

/// JoyLive does not read the `order` of lane rules or of route policies.
pub(crate) fn warn_if_out_of_order<'a>(
    orders: impl Iterator<Item = &'a At<i32>> + Clone,
    report: &mut Report,
) {
    if let Some((_, later)) =
        orders.clone().zip(orders.skip(1)).find(|(earlier, later)| later.value < earlier.value)
    {
        report.warn(
            "order-ignored",
            &later.at,
            "`order` is not applied here: the list order counts",
            "move this entry up",
        );
    }
}

impl Lanes {
    pub(crate) fn compile<'a>(
        written: impl Iterator<Item = &'a written::LaneSpace>,
        sergo: impl Iterator<Item = &'a crate::format::sergo::Rule>,
        compiler: &mut Compiler,
    ) -> Self {
        let mut lanes = Self { sergo: sergo::Rules::compile(sergo, &mut compiler.report), ..Self::default() };
        let written =
            distinct(written, "lane space", "id", |space| (&space.id, &space.at), &mut compiler.report);
        lanes.default = written
            .iter()
            .position(|(_, space)| space.default.is_true())
            .or((written.len() == 1).then_some(0));
        for (index, (id, space)) in written.iter().enumerate() {
            let compiled = LaneSpace::compile(id, space, &lanes.sergo, compiler);
            let report = &mut compiler.report;
            match (lanes.default == Some(index), space.default.is_true()) {
                (true, false) => report.java(
                    &id.at,
                    "JoyLive does not take an only lane space as the default",
                    "set `defaultSpace`",
                ),
                (false, true) => {
                    report.warn("duplicate", &id.at, "a second default lane space", "only the first counts")
                }
                _ => {}
            }
            if lanes.default == Some(index) {
                compiled.warn_if_unreachable(&compiled.all_rules, report);
            } else if let (true, Some(rule)) = (space.domains.is_empty(), compiled.rules.first()) {
                let help = "list a domain, or set `defaultSpace`";
                report.warn(
                    "never-matches",
                    &rule.at,
                    "no request reaches the rules of this lane space",
                    help,
                );
            }
            space.domains.iter().for_each(|domain| lanes.add_domain(domain, index, &compiled, report));
            lanes.spaces.push(compiled);
        }
        let shared = lanes.default_space().map_or("", |space| &space.default_lane);
        for space in lanes.spaces.iter().filter(|space| {
            !space.default_lane.is_empty() && !shared.is_empty() && space.default_lane != shared
        }) {
            let message = format_args!(
                "this space falls back to `{}`, where JoyLive uses `{shared}`",
                space.default_lane
            );
            compiler.report.warn(
                "default-lanes-differ",
                &space.written.at,
                message,
                "give the default lanes one code",
            );
        }
        lanes
    }

    fn add_domain(
        &mut self,
        domain: &written::LaneDomain,
        index: usize,
        space: &LaneSpace,
        report: &mut Report,
    ) {
        let Some(host) = domain.host.required("host", &domain.at, report) else { return };
        let mut paths = PathTrie::default();
        for written in domain.paths.iter() {
            let path = path::declared(written.path.text(), false, written.path.at(&written.at), report);
            let (exact, rules) =
                (is_exact(&written.match_type, false, report), space.listed(&written.rules, report));
            if paths.insert(&path, false, exact, rules).is_some() {
                report.warn(
                    "duplicate",
                    &written.at,
                    format_args!("the path `{path}` replaces an earlier one"),
                    "keep one of them",
                );
            }
        }
        let rules = space.listed(&domain.rules, report).unwrap_or_else(|| space.all_rules.clone());
        if self.domains.insert(domain_host(host, report), Domain { space: index, rules, paths }).is_some() {
            report.warn(
                "duplicate",
                &host.at,
                format_args!("the host `{}` replaces an earlier one", host.value),
                "keep one of them",
            );
        }
    }

    pub fn default_space(&self) -> Option<&LaneSpace> {
        self.default.map(|index| &self.spaces[index])
    }

    /// The space with this id; the default one for `""`.
    pub(crate) fn space(&self, id: &str) -> Option<&LaneSpace> {
        if id.is_empty() { self.default_space() } else { self.spaces.iter().find(|space| space.id == id) }
    }

    /// Where untagged requests and unlabelled instances of a space belong; may be empty.
    pub(crate) fn default_lane<'a>(&'a self, space: Option<&'a LaneSpace>) -> &'a str {
        let own = space.filter(|space| !space.default_lane.is_empty());
        own.or(self.default_space()).map_or("", |space| &space.default_lane)
    }

    /// A lane space's id and a lane's code with the defaults filled in.
    pub fn resolve<'a>(&'a self, id: &'a str, lane: &'a str) -> (&'a str, &'a str) {
        let space = self.space(id);
        (
            space.map_or(id, |space| &space.id),
            if lane.is_empty() && space.is_some() { self.default_lane(space) } else { lane },
        )
    }

    pub fn is_default(&self, id: &str, lane: &str) -> bool {
        lane.is_empty() || lane == self.default_lane(self.space(id))
    }
}
