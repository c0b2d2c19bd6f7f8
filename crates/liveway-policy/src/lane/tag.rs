//! Giving an incoming request its lane.

use smallvec::SmallVec;

use super::domain::Domain;
use super::lanes::Lanes;
use super::rule::{FULL_RATIO, Rule};
use super::space::LaneSpace;
use crate::draw::{Draw, Step, index_at, stable_hash};
use crate::keys::Keys;
use crate::location::Location;
use crate::path::AmbiguousPath;
use crate::request::{Request, host_key};

/// How a process treats lanes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tagging {
    /// Whether a ratio is applied to a hash of the user instead of a fresh draw.
    pub stable_ratios: bool,
    /// Whether requests and calls that have no lane take this process's own.
    pub own_lane: bool,
}

/// The process that gives a request its lane.
pub(crate) struct Tagger<'a> {
    pub(crate) location: &'a Location,
    pub(crate) tagging: Tagging,
    /// The positions of the OpenSergo traffic rules that apply to the process.
    pub(crate) traffic_rules: &'a [usize],
    /// At an edge a request has no lane keys yet, and the lane rules apply to every host.
    pub(crate) is_edge: bool,
}

impl Lanes {
    /// Sets the lane keys of a request. The lane spaces are asked first. If the request is then in
    /// the default lane, the OpenSergo traffic rules are asked.
    pub(crate) fn tag_as(
        &self,
        request: &Request<'_>,
        keys: &mut Keys,
        tagger: &Tagger<'_>,
        draw: &mut impl Draw,
    ) -> Result<(), AmbiguousPath> {
        if keys.lane_space.is_empty() && !keys.labelled {
            self.tag_by_space(request, keys, tagger, draw)?;
        }
        if !tagger.traffic_rules.is_empty() && self.is_default(&keys.lane_space, &keys.lane) {
            self.tag_by_traffic_rule(request, keys, tagger, draw);
        }
        Ok(())
    }

    fn tag_by_space(
        &self,
        request: &Request<'_>,
        keys: &mut Keys,
        tagger: &Tagger<'_>,
        draw: &mut impl Draw,
    ) -> Result<(), AmbiguousPath> {
        let domain = self.domain_of(request);
        let space = match domain {
            Some(domain) => Some(&self.spaces[domain.space]),
            None if tagger.tagging.own_lane => self.space(&tagger.location.lane_space),
            None => self.default_space(),
        };
        let Some(space) = space else { return Ok(()) };

        let lane = match domain {
            Some(domain) => {
                let rules = domain.rules_for(request.uri.path())?;
                let is_default_space = self.default == Some(domain.space);
                let unmatched = if is_default_space { &space.default_lane } else { "" };
                space.choose_lane(rules, request, keys, tagger, draw).unwrap_or(unmatched)
            }
            None if tagger.is_edge => {
                let unmatched = self.own_or_default_lane(space, tagger.location);
                space.choose_lane(&space.all_rules, request, keys, tagger, draw).unwrap_or(unmatched)
            }
            None if !keys.lane.is_empty() => &keys.lane,
            None if tagger.tagging.own_lane => self.own_or_default_lane(space, tagger.location),
            None => &space.default_lane,
        };

        keys.lane = lane.into();
        keys.lane_space = space.id.clone();
        Ok(())
    }

    fn tag_by_traffic_rule(
        &self,
        request: &Request<'_>,
        keys: &mut Keys,
        tagger: &Tagger<'_>,
        draw: &mut impl Draw,
    ) {
        let mut rules = tagger.traffic_rules.iter().map(|&rule| &self.sergo.traffic[rule]);
        let Some(rule) = rules.find(|rule| rule.matches(request)) else { return };

        let why = format_args!("`{}`, by the TrafficLabelRule at {}", rule.label, rule.written.at);
        draw.note(Step::Lane, why);
        keys.lane = rule.label.clone();
        keys.labelled = true;
    }

    #[inline]
    fn domain_of(&self, request: &Request<'_>) -> Option<&Domain> {
        if self.domains.is_empty() {
            return None;
        }
        self.domains.get(&*host_key(request.host()))
    }

    /// The lane of the process at `location` if that lane is in `space`, or else the space's default.
    #[inline]
    fn own_or_default_lane<'a>(&self, space: &'a LaneSpace, location: &'a Location) -> &'a str {
        let has_lane_in_space = !location.lane.is_empty()
            && self.space(&location.lane_space).is_some_and(|own| own.id == space.id);
        if has_lane_in_space { &location.lane } else { &space.default_lane }
    }
}

impl LaneSpace {
    /// Chooses a lane by the rules at these positions, or returns `None` if none of them matches.
    ///
    /// The matching rules share one draw by their ratios. The default lane takes what is left.
    fn choose_lane(
        &self,
        rules: &[usize],
        request: &Request<'_>,
        keys: &Keys,
        tagger: &Tagger<'_>,
        draw: &mut impl Draw,
    ) -> Option<&str> {
        let mut matched = SmallVec::<[&Rule; 4]>::new();
        // One share for each matched rule, and a last one for the default lane.
        let mut shares = SmallVec::<[u64; 5]>::new();
        let mut left = FULL_RATIO;
        for rule in rules.iter().map(|&rule| &self.rules[rule]) {
            let share = rule.ratio.min(left);
            if share > 0 && rule.when.matches(request, keys) {
                matched.push(rule);
                shares.push(share);
                left -= share;
            }
        }
        if matched.is_empty() {
            draw.note(Step::Lane, format_args!("no rule of lane space `{}` matches", self.id));
            return None;
        }
        shares.push(left);

        let winner = if tagger.tagging.stable_ratios && !keys.user.is_empty() {
            index_at(&shares, stable_hash(keys.user.as_bytes()) % FULL_RATIO)
        } else {
            draw.pick(&shares)
        };

        let percent = shares[winner] as f64 * 100.0 / FULL_RATIO as f64;
        let Some(Rule { id, lane, at, .. }) = matched.get(winner) else {
            draw.note(Step::Lane, format_args!("the default lane, for the {percent}% that no ratio takes"));
            return Some(&self.default_lane);
        };
        draw.note(
            Step::Lane,
            format_args!("`{lane}` for {percent}% of such requests, by rule `{id}` at {at}"),
        );
        Some(lane)
    }
}
