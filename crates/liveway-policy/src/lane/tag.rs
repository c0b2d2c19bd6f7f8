//! Giving an incoming request its lane.

use smallvec::SmallVec;

use super::{LaneSpace, Lanes, Rule, WHOLE};
use crate::draw::{Draw, Step, index_at, stable_hash};
use crate::keys::Keys;
use crate::location::Location;
use crate::request::{Request, host_key};

/// How a process treats lanes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tagging {
    /// A ratio is applied to a hash of the user instead of a fresh draw.
    pub stable_ratios: bool,
    /// Requests and calls that have no lane take this process's own.
    pub own_lane: bool,
}

/// The process that gives a request its lane.
pub(crate) struct Tagger<'a> {
    pub(crate) location: &'a Location,
    pub(crate) tagging: Tagging,
    /// The positions of the OpenSergo traffic rules that apply to the process.
    pub(crate) traffic_rules: &'a [usize],
}

impl Lanes {
    /// Sets the lane keys of a request. An `edge` has none yet, and tags every host.
    pub(crate) fn tag_as(
        &self,
        request: &Request<'_>,
        keys: &mut Keys,
        tagger: &Tagger<'_>,
        edge: bool,
        draw: &mut impl Draw,
    ) {
        if keys.lane_space.is_empty() && !keys.labelled {
            self.tag_by_space(request, keys, tagger, edge, draw);
        }
        if !tagger.traffic_rules.is_empty() && self.is_default(&keys.lane_space, &keys.lane) {
            let mut rules = tagger.traffic_rules.iter().map(|&rule| &self.sergo.traffic[rule]);
            if let Some(rule) = rules.find(|rule| rule.matches(request)) {
                draw.note(
                    Step::Lane,
                    format_args!("`{}`, by the TrafficLabelRule at {}", rule.label, rule.at),
                );
                (keys.lane, keys.labelled) = (rule.label.clone(), true);
            }
        }
    }

    fn tag_by_space(
        &self,
        request: &Request<'_>,
        keys: &mut Keys,
        tagger: &Tagger<'_>,
        edge: bool,
        draw: &mut impl Draw,
    ) {
        let (own_space, own_lane) = (tagger.location.lane_space.as_str(), tagger.location.lane.as_str());
        let domain =
            if self.domains.is_empty() { None } else { self.domains.get(&*host_key(request.host())) };
        let unlisted = if tagger.tagging.own_lane { self.space(own_space) } else { self.default_space() };
        let Some(space) = domain.map(|domain| &self.spaces[domain.space]).or(unlisted) else { return };
        let lives_here = !own_lane.is_empty() && self.space(own_space).is_some_and(|own| own.id == space.id);
        let lane = match domain {
            Some(domain) => {
                let rules = domain
                    .paths
                    .find(request.uri.path(), false)
                    .and_then(Option::as_ref)
                    .unwrap_or(&domain.rules);
                let is_default = self.default == Some(domain.space);
                space.choose(rules, request, keys, tagger, draw).unwrap_or(if is_default {
                    &space.default_lane
                } else {
                    ""
                })
            }
            None if edge => {
                let unmatched = if lives_here { own_lane } else { &space.default_lane };
                space.choose(&space.all_rules, request, keys, tagger, draw).unwrap_or(unmatched)
            }
            None if !keys.lane.is_empty() => &keys.lane,
            None if lives_here && tagger.tagging.own_lane => own_lane,
            None => &space.default_lane,
        };
        (keys.lane_space, keys.lane) = (space.id.clone(), lane.into());
    }
}

impl LaneSpace {
    /// Matching rules share one draw by their ratios, and the default lane takes what is left.
    fn choose(
        &self,
        rules: &[usize],
        request: &Request<'_>,
        keys: &Keys,
        tagger: &Tagger<'_>,
        draw: &mut impl Draw,
    ) -> Option<&str> {
        let (mut matched, mut shares, mut left) =
            (SmallVec::<[&Rule; 4]>::new(), SmallVec::<[u64; 5]>::new(), WHOLE);
        for rule in rules.iter().map(|&rule| &self.rules[rule]) {
            if left > 0 && rule.ratio > 0 && rule.when.matches(request, keys) {
                matched.push(rule);
                shares.push(rule.ratio.min(left));
                left = left.saturating_sub(rule.ratio);
            }
        }
        if matched.is_empty() {
            draw.note(Step::Lane, format_args!("no rule of lane space `{}` matches", self.id));
            return None;
        }
        shares.push(left);
        let winner = match tagger.tagging.stable_ratios && !keys.user.is_empty() {
            true => index_at(&shares, stable_hash(keys.user.as_bytes()) % WHOLE),
            false => draw.pick(&shares),
        };
        let percent = shares[winner] as f64 * 100.0 / WHOLE as f64;
        let Some(rule) = matched.get(winner) else {
            draw.note(Step::Lane, format_args!("the default lane, for the {percent}% that no ratio takes"));
            return Some(&self.default_lane);
        };
        draw.note(
            Step::Lane,
            format_args!(
                "`{}` for {percent}% of such requests, by rule `{}` at {}",
                rule.lane, rule.id, rule.at
            ),
        );
        Some(&rule.lane)
    }
}
