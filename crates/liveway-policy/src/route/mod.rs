//! The decisions: which instances may serve a call, and whether this process may serve a request.

mod cell;
pub mod edge;
mod guard;
mod lane;
mod unit;

pub use self::guard::guard;
use crate::draw::{Draw, Step};
use crate::here::Here;
use crate::keys::{Keys, Wire};
use crate::policy::Policy;
use crate::pool::{Pool, Set, Usable};
use crate::refusal::{Reason, Refusal};
use crate::request::Request;
use crate::service::{EffectivePolicy, Service};
use crate::space::{Rule, Space};

/// The live space and unit rule of a request.
#[derive(Clone, Copy, Debug)]
pub struct Scope<'a> {
    pub space: Option<&'a Space>,
    pub rule: Option<&'a Rule>,
}

impl<'a> Scope<'a> {
    /// What the keys leave out is this process's own, or the space's only rule.
    pub fn of(policy: &'a Policy, here: &Here, keys: &Keys) -> Self {
        let spaces = &policy.spaces;
        let space = if keys.space.is_empty() {
            here.space.map(|space| &spaces.list[space])
        } else {
            spaces.get(&keys.space)
        };
        let rule = space.and_then(|space| match &space.rules[..] {
            _ if !keys.rule.is_empty() => space.rule(&keys.rule),
            _ if !here.location.rule.is_empty() && here.space == Some(space.index) => {
                space.rule(&here.location.rule)
            }
            [only] => Some(only),
            _ => None,
        });
        Self { space, rule }
    }
}

/// The keys that a call sends on.
pub fn outgoing<'a>(policy: &'a Policy, here: &'a Here, keys: &'a Keys, scope: Scope<'a>) -> Wire<'a> {
    let mut wire = Wire { consumer: &here.name, ..Wire::of(keys) };
    let own = &here.location;
    if wire.space.is_empty() {
        wire.space = scope.space.map_or(&own.space, |space| &space.id);
    }
    if wire.rule.is_empty() {
        wire.rule = scope.rule.map_or(if wire.space == own.space { &own.rule } else { "" }, |rule| &rule.id);
    }
    (wire.lane_space, wire.lane) = lane::requested(policy, here, keys);
    wire.default_lane = policy.lanes.is_default(wire.lane_space, wire.lane);
    wire
}

/// Which steps narrow the instances. A layer that is used alone takes only its own.
#[derive(Clone, Copy, Debug)]
pub struct Narrowing {
    pub units: bool,
    pub destinations: bool,
    pub lanes: bool,
}

impl Narrowing {
    pub const ALL: Self = Self { units: true, destinations: true, lanes: true };
}

/// All that a decision about a call rests on.
#[derive(Clone, Copy, Debug)]
pub struct RouteQuery<'a> {
    pub policy: &'a Policy,
    pub here: &'a Here,
    pub service: &'a Service,
    pub effective: &'a EffectivePolicy,
    pub request: Request<'a>,
    pub keys: &'a Keys,
    pub scope: Scope<'a>,
    /// The service group asked for; may be empty.
    pub group: &'a str,
    pub write: bool,
    pub origin: edge::Origin,
    pub narrowing: Narrowing,
}

/// The instances that are left for the balancer.
#[derive(Clone, Debug)]
pub struct Routed<'a> {
    pub set: Set,
    /// At least one member of `set` is admitted.
    pub usable: Usable<'a>,
    /// Whether the request's lane had no instance.
    pub fell_back: bool,
}

impl RouteQuery<'_> {
    /// Routes around the members that are avoided or were tried, unless no others are left.
    pub fn route<'p>(&self, mut usable: Usable<'p>, draw: &mut impl Draw) -> Result<Routed<'p>, Refusal> {
        loop {
            match (self.narrow(usable, draw), usable.relaxed()) {
                (Err(refusal), Some(relaxed)) if refusal.reason() == Reason::NoInstance => usable = relaxed,
                (decided, _) => return decided,
            }
        }
    }

    fn narrow<'p>(&self, usable: Usable<'p>, draw: &mut impl Draw) -> Result<Routed<'p>, Refusal> {
        let (mut set, mut unit, mut fell_back) = (self.healthy(usable.pool), None, false);
        if self.narrowing.units {
            (set, unit) = self.by_unit(set, &usable, draw)?;
        }
        if self.narrowing.destinations && !self.effective.routes.is_empty() {
            set = self.by_destination(set, usable.pool, draw);
        }
        if self.narrowing.lanes {
            (set, fell_back) = self.by_lane(set, &usable, draw);
        }
        match unit {
            Some(unit) => set = self.by_cell(set, unit, &usable, draw)?,
            None if self.narrowing.units => set = self.by_distance(set, &usable, draw),
            None => {}
        }
        if usable.count(&set) == 0 {
            return Err(Refusal::from(Reason::NoInstance)
                .because(format_args!("No instance of `{}` can serve this request.", self.service.name)));
        }
        Ok(Routed { set, usable, fell_back })
    }

    /// All instances of the group that was asked for.
    pub fn group<'p>(&self, pool: &'p Pool) -> &'p Set {
        let name = if self.service.is_default_group(self.group) { "" } else { self.group };
        pool.groups.find(|group| group.eq_ignore_ascii_case(name))
    }

    fn healthy(&self, pool: &Pool) -> Set {
        let group = self.group(pool);
        let (healthy, least) = (group & &pool.healthy, self.effective.min_healthy_percent);
        if least > 0 && (pool.size(&healthy) as u64) * 100 < least * pool.size(group) as u64 {
            group.clone()
        } else {
            healthy
        }
    }

    fn by_destination(&self, set: Set, pool: &Pool, draw: &mut impl Draw) -> Set {
        let matching = self.effective.routes.iter().find(|rule| rule.when.matches(&self.request, self.keys));
        let Some(rule) = matching.filter(|rule| !rule.destinations.is_empty()) else { return set };
        let destination = rule.destinations[draw.pick(&rule.weights)];
        let at = &self.service.destinations[destination].1;
        draw.note(Step::Route, format_args!("the destination at {at}, by the tag rule at {}", rule.at));
        &set & &pool.destinations[destination]
    }
}
