//! What the status page shows, as JSON. `script/status.js` declares the same shape.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::lane::Lanes;
use liveway_policy::pool::Member;
use liveway_policy::space::{Access, Rule, Space, Spaces, Unit};
use serde_json::{Value as Json, json};

use super::instance::{CELL, LANE, Position, UNIT, has_open_breaker};
use super::rates::rates;
use crate::clock::Nanos;
use crate::governance::Governance;
use crate::runtime::callee::Target;
use crate::runtime::counters::Traffic;
use crate::state::balance::InstanceState;
use crate::state::concurrency::{ConcurrencyLimiter, Usage};
use crate::state::key_table::{KeyTable, Spending};
use crate::state::rate_limit::RateLimiter;
use crate::telemetry::{BreakerCensus, breaker_censuses};

/// The most instances that are listed for one service. The totals count all of them.
const MAX_LISTED_INSTANCES: usize = 200;

/// The whole report.
pub(super) fn report(governance: &Governance) -> Json {
    let reload = reload(governance);
    let view = governance.0.runtime.store.view.load_full();
    let policy = &view.snapshot.policy;
    let settings = &view.settings;
    let now = settings.clock.now();

    let mut targets: Vec<&Target> = view.snapshot.targets().map(Arc::as_ref).collect();
    targets.sort_by_key(|target| &target.service.name);
    let totals = Totals::new(&targets, &policy.lanes);

    let location = ["unit", "cell", "lane"].map(|part| (part, settings.location.get(part)));
    let spaces = policy.spaces.list.iter().map(|one| space(one, &policy.spaces, &totals));
    let services = targets.iter().copied().map(service);
    let breakers = targets.iter().copied().flat_map(breaker_censuses).map(breaker);
    let rate_limits = view.provided_services.rate_limiters().map(|limiter| rate_limit(limiter, now));
    let concurrency_limits =
        view.provided_services.concurrency_limiters().map(|limiter| concurrency_limit(limiter));

    json!({
        "name": settings.name.as_str(),
        "location": Json::from_iter(location),
        "version": view.version,
        "reload": reload,
        "requests": outcomes(&settings.counters.served),
        "rates": rates(&governance.0.recorder.history(), &targets, &policy.lanes),
        "spaces": Json::from_iter(spaces),
        "lanes": lanes(&totals),
        "services": Json::from_iter(services),
        "breakers": Json::from_iter(breakers),
        "rateLimits": Json::from_iter(rate_limits),
        "concurrencyLimits": Json::from_iter(concurrency_limits),
    })
}

/// The instances of all services in one unit, cell or lane, and the attempts that went to them.
#[derive(Clone, Copy, Default)]
struct Total {
    instances: u64,
    attempts: u64,
}

type TotalsByCode<'a> = BTreeMap<&'a str, Total>;

/// The total of each unit, cell and lane.
#[derive(Default)]
struct Totals<'a> {
    units: TotalsByCode<'a>,
    cells: TotalsByCode<'a>,
    /// Has every lane that the policy declares, and every other lane that an instance is in.
    lanes: TotalsByCode<'a>,
}

impl<'a> Totals<'a> {
    fn new(targets: &[&'a Target], lanes: &'a Lanes) -> Self {
        let mut totals = Self::default();
        for lane in lanes.spaces.iter().flat_map(|space| &space.lanes) {
            totals.lanes.insert(&lane.code, Total::default());
        }
        for target in targets {
            for (member, state) in target.pool.members.iter().zip(target.state.instances.iter()) {
                totals.add(member, state, lanes);
            }
        }
        totals
    }

    fn add(&mut self, member: &'a Member, state: &InstanceState, lanes: &'a Lanes) {
        let Position { unit, cell, lane } = Position::of(member, lanes);
        let attempts = state.attempts.load(Relaxed);

        for entry in [self.units.entry(unit), self.cells.entry(cell), self.lanes.entry(lane)] {
            let total = entry.or_default();
            total.instances += 1;
            total.attempts += attempts;
        }
    }
}

fn reload(governance: &Governance) -> Json {
    // `reload_error` takes the same lock, so it must come first.
    let error = governance.reload_error();
    let reloads = governance.0.runtime.store.reloads.lock();
    json!({
        "at": reloads.loaded_at.as_secs(),
        "error": error,
        "warnings": Json::from_iter(reloads.warnings.iter().map(ToString::to_string)),
    })
}

fn outcomes(traffic: &Traffic) -> Json {
    traffic.outcomes().map(|(outcome, count)| (outcome.as_str(), count)).collect()
}

/// What units, cells and lanes have in common. A lane has no access mode.
fn place(code: &str, access: Option<Access>, totals: &TotalsByCode<'_>) -> Json {
    let total = totals.get(code).copied().unwrap_or_default();
    json!({
        "code": code,
        "access": access.map(|access| access.to_string()),
        "instances": total.instances,
        "attempts": total.attempts,
    })
}

fn lanes(totals: &Totals<'_>) -> Json {
    let codes = totals.lanes.keys().filter(|code| !code.is_empty());
    codes.map(|code| place(code, None, &totals.lanes)).collect()
}

fn space(space: &Space, spaces: &Spaces, totals: &Totals<'_>) -> Json {
    let units = space.units.iter().map(|&index| unit(&spaces.units[index], spaces, totals));
    let rules = space.rules.iter().map(|one| rule(one, spaces));
    json!({
        "id": space.id.as_str(),
        "units": Json::from_iter(units),
        "rules": Json::from_iter(rules),
    })
}

fn unit(unit: &Unit, spaces: &Spaces, totals: &Totals<'_>) -> Json {
    let cells = unit.cells.iter().map(|&index| &spaces.cells[index]);

    let mut json = place(&unit.code, Some(unit.access), &totals.units);
    json["centre"] = unit.is_centre.into();
    json["shifting"] = unit.stop.is_some().into();
    json["cells"] = cells.map(|cell| place(&cell.code, Some(cell.access), &totals.cells)).collect();
    json
}

fn rule(rule: &Rule, spaces: &Spaces) -> Json {
    let unit_code = |route: usize| spaces.units[rule.routes[route].unit].code.as_str();
    let modulo = rule.modulo.max(1);

    // A rule's only route owns every slot, whichever slots it names.
    let owners = if rule.routes.len() == 1 { &[(0..modulo, 0)][..] } else { &rule.slots };
    let slots = owners
        .iter()
        .map(|(slots, route)| json!({ "from": slots.start, "to": slots.end, "unit": unit_code(*route) }));
    let pins = (0..rule.routes.len()).map(|route| (unit_code(route), rule.pin_count(route)));

    json!({
        "id": rule.id.as_str(),
        "modulo": modulo,
        "slots": Json::from_iter(slots),
        "pins": Json::from_iter(pins),
    })
}

fn service(target: &Target) -> Json {
    let mut members: Vec<_> = target.pool.members.iter().zip(target.state.instances.iter()).collect();
    members.sort_by_key(|(member, _)| (member.bucket, member.instance.address()));
    let listed = members.into_iter().take(MAX_LISTED_INSTANCES);
    json!({
        "name": target.service.name.as_str(),
        "calls": outcomes(&target.state.traffic),
        "retries": target.state.traffic.retries.load(Relaxed),
        "instanceCount": target.pool.members.len(),
        "instances": Json::from_iter(listed.map(|(member, state)| instance(member, state, target))),
    })
}

fn instance(member: &Member, state: &InstanceState, target: &Target) -> Json {
    let location = member.instance.location();
    json!({
        "address": member.instance.address(),
        "unit": location.get(UNIT),
        "cell": location.get(CELL),
        "lane": location.get(LANE),
        "weight": member.weight,
        "health": health(member, state, target),
        "inFlight": state.in_flight.load(Relaxed),
        "attempts": state.attempts.load(Relaxed),
        "failures": state.failures.load(Relaxed),
    })
}

/// The strongest reason why calls keep away from an instance, or `healthy` if there is none.
fn health(member: &Member, state: &InstanceState, target: &Target) -> &'static str {
    if !target.pool.buckets[member.bucket].healthy {
        "unhealthy"
    } else if state.fails_checks() {
        "fails its checks"
    } else if has_open_breaker(state, target) {
        "breaker open"
    } else if state.is_unreachable() {
        "unreachable"
    } else {
        "healthy"
    }
}

fn breaker(census: BreakerCensus<'_>) -> Json {
    let states = census.counts().map(|(phase, count)| (phase.as_str(), count));
    json!({ "name": census.key, "states": Json::from_iter(states) })
}

fn rate_limit(limiter: &RateLimiter, now: Nanos) -> Json {
    json!({ "name": &*limiter.key, "spent": limiter.spent(now), "keys": keys(limiter.by_key.as_ref()) })
}

fn concurrency_limit(limiter: &ConcurrencyLimiter) -> Json {
    let Usage { limit, in_use } = limiter.usage();
    json!({ "name": &*limiter.key, "limit": limit, "inUse": in_use, "keys": keys(limiter.by_key.as_ref()) })
}

/// How full a limit's table of keys is. It is null for a limit without `per`.
fn keys<V: Spending>(table: Option<&KeyTable<V>>) -> Json {
    table.map_or(Json::Null, |table| json!({ "count": table.key_count(), "max": table.per.max_keys }))
}
