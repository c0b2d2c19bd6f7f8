//! What the status page shows, as JSON.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::space::{Rule, Space, Spaces};
use serde_json::{Value as Json, json};

use crate::governance::Governance;
use crate::runtime::counters::Traffic;
use crate::runtime::view::Target;
use crate::telemetry::{breaker_phases, distinct_limits};

/// Instances that are listed for one service. The totals count all.
const LISTED: usize = 200;

/// Instances and attempts, by `unit`, `cell` or `lane` and then by code.
type Totals<'a> = BTreeMap<(&'static str, &'a str), (u64, u64)>;

pub(super) fn report(governance: &Governance) -> Json {
    let (store, error) = (&governance.0.runtime.store, governance.reload_error());
    let view = store.view.load_full();
    let (policy, settings, now) = (&view.snapshot.policy, &view.settings, view.settings.clock.now());
    let mut targets: Vec<_> = view.snapshot.targets().collect();
    targets.sort_by_key(|target| &target.service.name);
    let mut totals = Totals::new();
    for (member, peer) in
        targets.iter().flat_map(|target| target.pool.members.iter().zip(&target.state.instances))
    {
        let location = member.instance.location();
        let [unit, cell, space, lane] = ["x-live-unit", "x-live-cell", "x-lane-space-id", "x-lane-code"]
            .map(|key| location.get(key).unwrap_or_default());
        for key in [("unit", unit), ("cell", cell), ("lane", policy.lanes.resolve(space, lane).1)] {
            let total = totals.entry(key).or_default();
            *total = (total.0 + 1, total.1 + peer.attempts.load(Relaxed));
        }
    }
    policy
        .lanes
        .spaces
        .iter()
        .flat_map(|space| &space.lanes)
        .for_each(|lane| _ = totals.entry(("lane", &lane.code)).or_default());
    let lanes = totals
        .keys()
        .filter(|(kind, code)| *kind == "lane" && !code.is_empty())
        .map(|(_, code)| place(&totals, "lane", code, ""));
    let (rates, gates) = distinct_limits(&view);
    let breakers = targets.iter().flat_map(|target| breaker_phases(target));
    let reloads = store.reloads.lock();
    json!({
        "name": settings.name.as_str(),
        "location": Json::from_iter(["unit", "cell", "lane"].map(|part| (part, settings.location.get(part)))),
        "version": view.version,
        "reload": { "at": reloads.loaded_at.as_secs(), "error": error, "warnings": Json::from_iter(reloads.warnings.iter().map(ToString::to_string)) },
        "requests": outcomes(&settings.counters.served),
        "spaces": Json::from_iter(policy.spaces.list.iter().map(|own| space(&policy.spaces, own, &totals))),
        "lanes": Json::from_iter(lanes),
        "services": Json::from_iter(targets.iter().map(|target| service(target))),
        "breakers": Json::from_iter(breakers.map(|(name, phases)| json!({ "name": name, "states": Json::from_iter(phases) }))),
        "rateLimits": Json::from_iter(rates.map(|limiter| json!({ "name": &*limiter.key, "spent": limiter.spent(now) }))),
        "concurrencyLimits": Json::from_iter(gates.map(|gate| json!({ "name": &*gate.key, "limit": gate.usage().0, "inUse": gate.usage().1 }))),
    })
}

fn outcomes(traffic: &Traffic) -> Json {
    traffic.outcomes().collect()
}

fn place(totals: &Totals<'_>, kind: &'static str, code: &str, access: impl ToString) -> Json {
    let (instances, attempts) = totals.get(&(kind, code)).copied().unwrap_or_default();
    json!({ "code": code, "access": Some(access.to_string()).filter(|access| !access.is_empty()), "instances": instances, "attempts": attempts })
}

fn space(spaces: &Spaces, space: &Space, totals: &Totals<'_>) -> Json {
    let unit = |&unit: &usize| {
        let unit = &spaces.units[unit];
        let mut shown = place(totals, "unit", &unit.code, unit.access);
        shown["centre"] = unit.is_centre.into();
        shown["cells"] = unit
            .cells
            .iter()
            .map(|&cell| place(totals, "cell", &spaces.cells[cell].code, spaces.cells[cell].access))
            .collect();
        shown
    };
    let rule = |rule: &Rule| {
        let code = |route: usize| spaces.units[rule.routes[route].unit].code.as_str();
        let (modulo, only) = (rule.modulo.max(1), rule.routes.len() == 1);
        let slots = if only { vec![(0..modulo, 0)] } else { rule.slots.clone() };
        let slots = slots
            .iter()
            .map(|(slots, route)| json!({ "from": slots.start, "to": slots.end, "unit": code(*route) }));
        let pins = (0..rule.routes.len()).map(|route| (code(route), rule.pin_count(route)));
        json!({ "id": rule.id.as_str(), "modulo": modulo, "slots": Json::from_iter(slots), "pins": Json::from_iter(pins) })
    };
    json!({ "id": space.id.as_str(), "units": Json::from_iter(space.units.iter().map(unit)), "rules": Json::from_iter(space.rules.iter().map(rule)) })
}

fn service(target: &Target) -> Json {
    let instances =
        target.pool.members.iter().zip(&target.state.instances).take(LISTED).map(|(member, peer)| {
            let mut breakers = target
                .state
                .effective_policies
                .iter()
                .flat_map(|effective| &effective.breakers)
                .filter_map(|family| peer.known_breaker(family));
            let health = match target.pool.buckets[member.bucket].healthy {
                false => "unhealthy",
                true if breakers.any(|breaker| breaker.phase() != "closed") => "breaker open",
                true if peer.is_unreachable() => "unreachable",
                true => "healthy",
            };
            let location = member.instance.location();
            json!({
                "address": member.instance.address(),
                "unit": location.get("x-live-unit"),
                "cell": location.get("x-live-cell"),
                "lane": location.get("x-lane-code"),
                "weight": member.weight,
                "health": health,
                "inFlight": peer.in_flight.load(Relaxed),
                "attempts": peer.attempts.load(Relaxed),
                "failures": peer.failures.load(Relaxed),
            })
        });
    json!({
        "name": target.service.name.as_str(),
        "calls": outcomes(&target.state.traffic),
        "retries": target.state.traffic.retries.load(Relaxed),
        "instanceCount": target.pool.members.len(),
        "instances": Json::from_iter(instances),
    })
}
