//! Faults that show only when the policy and the listed instances are seen together.
//!
//! Instances may also come from DNS or etcd, so nothing is said about what has no listed instance
//! at all.

use std::collections::HashSet;
use std::sync::Arc;

use crate::diagnostic::Report;
use crate::instance::Instance;
use crate::location::SERGO;
use crate::policy::Policy;
use crate::service::{Service, UnitPolicy};
use crate::space::{Standing, warn_replaces};
use crate::{Map, Text};

type Fleet = Map<Text, Vec<Arc<Instance>>>;

pub(crate) fn check(policy: &Policy, instances: &[Arc<Instance>], report: &mut Report) {
    let fleet = policy.by_service(instances);
    let mut addresses = Map::default();
    for instance in instances {
        if let Some(earlier) =
            addresses.insert((policy.service_name(&instance.service), instance.address()), &instance.at)
        {
            warn_replaces("instance", instance.address(), &instance.at, earlier, report);
        }
        check_place(policy, instance, report);
        check_lane(policy, instance, report);
    }
    check_units(policy, None, instances, report);
    check_pinned_cells(policy, instances, report);
    for (service, instances) in
        policy.services.list.iter().filter_map(|service| Some((service, fleet.get(&service.name)?)))
    {
        let has =
            |wanted| service.effective_policies.iter().any(|effective| effective.live.unit_policy == wanted);
        let is_sent_home = has(None)
            && is_behind_cross_region_domain(policy, service)
            && !staffed(policy, instances).is_empty();
        if is_sent_home {
            report.java(
                &service.at,
                "with no `unitPolicy`, JoyLive's gateway keeps users in its own unit",
                "set `unitPolicy` to UNIT",
            );
        }
        if is_sent_home || has(Some(UnitPolicy::Unit)) {
            check_units(policy, Some(service), instances, report);
        }
        if has(Some(UnitPolicy::Center)) {
            check_centre(policy, service, instances, report);
        }
        if policy.lanes.default_space().is_some_and(|space| space.default_lane.is_empty())
            && instances.iter().all(|one| !one.location.lane.is_empty())
        {
            let message = "there is no default lane and every listed instance has a lane, so untagged calls are refused";
            report.warn("no-instance", &service.at, message, "set `defaultLane` on one lane");
        }
        for (_, at) in service
            .destinations
            .iter()
            .filter(|(when, _)| !instances.iter().any(|one| when.selects(&one.location)))
        {
            report.warn(
                "no-instance",
                at,
                "no listed instance matches this destination, so its calls are refused",
                "check its labels",
            );
        }
    }
    check_tables(policy, &fleet, report);
}

fn check_place(policy: &Policy, instance: &Instance, report: &mut Report) {
    let (spaces, location, at) = (&policy.spaces, &instance.location, &instance.at);
    match spaces.standing(location) {
        Standing::Spaceless if !location.space.is_empty() && !spaces.list.is_empty() => {
            report.dangling(
                at,
                "live space",
                &location.space,
                spaces.list.iter().map(|space| space.id.as_str()),
            );
        }
        Standing::Lost
            if location.space.is_empty() && spaces.units.iter().any(|unit| unit.code == location.unit) =>
        {
            report.warn(
                "dangling-reference",
                at,
                format_args!("several spaces have a unit `{}`", location.unit),
                "give the instance a `space`",
            );
        }
        Standing::Lost => {
            report.dangling(at, "unit", &location.unit, spaces.units.iter().map(|unit| unit.code.as_str()))
        }
        Standing::In { unit, cell: None } if !location.cell.is_empty() => {
            report.dangling(at, "cell", &location.cell, spaces.cell_codes(unit))
        }
        Standing::In { unit, cell: None } if !spaces.units[unit].cells.is_empty() => {
            report.warn(
                "no-cell",
                at,
                "the instance's unit has cells, and the instance is in none",
                "give it a `cell`",
            );
        }
        _ => {}
    }
}

fn check_lane(policy: &Policy, instance: &Instance, report: &mut Report) {
    let (lanes, location, at) = (&policy.lanes, &instance.location, &instance.at);
    if lanes.spaces.is_empty() || location.labels.contains_key(SERGO) {
        return;
    }
    match lanes.space(&location.lane_space) {
        Some(space) if !location.lane.is_empty() => {
            space.check_lane(&location.lane, at, &lanes.sergo, report)
        }
        None if !location.lane_space.is_empty() => {
            report.dangling(
                at,
                "lane space",
                &location.lane_space,
                lanes.spaces.iter().map(|space| space.id.as_str()),
            );
        }
        None if !location.lane.is_empty() => {
            report.warn(
                "dangling-reference",
                at,
                "the instance has a lane, and there is no default lane space",
                "give it a `laneSpace`",
            );
        }
        _ => {}
    }
}

/// The units that have one of `instances`.
fn staffed(policy: &Policy, instances: &[Arc<Instance>]) -> HashSet<usize> {
    let unit = |instance: &Arc<Instance>| {
        if let Standing::In { unit, .. } = policy.spaces.standing(&instance.location) {
            Some(unit)
        } else {
            None
        }
    };
    instances.iter().filter_map(unit).collect()
}

fn is_behind_cross_region_domain(policy: &Policy, service: &Service) -> bool {
    let spaces = &policy.spaces;
    let mut domains =
        [&service.name].into_iter().chain(&service.aliases).filter_map(|host| spaces.domain(host));
    domains.any(|domain| {
        domain.declared.iter().any(|(path, value)| {
            domain.entry_at(&spaces.list[domain.space], path, value.as_deref()).sends_home()
        })
    })
}

fn check_centre(policy: &Policy, service: &Service, instances: &[Arc<Instance>], report: &mut Report) {
    let (mut centres, staffed) =
        (policy.spaces.list.iter().filter_map(|space| space.centre).peekable(), staffed(policy, instances));
    if centres.peek().is_some() && !centres.any(|centre| staffed.contains(&centre)) {
        report.warn(
            "no-instance",
            &service.at,
            "calls go to the CENTER, which has no listed instance of this service",
            "list one",
        );
    }
}

/// A pin holds even when its cell is empty.
fn check_pinned_cells(policy: &Policy, instances: &[Arc<Instance>], report: &mut Report) {
    let spaces = &policy.spaces;
    let places: HashSet<_> = instances.iter().map(|instance| spaces.standing(&instance.location)).collect();
    for route in spaces.list.iter().flat_map(|space| &space.rules).flat_map(|rule| &rule.routes) {
        let is_staffed =
            |cell: &usize| places.contains(&Standing::In { unit: route.unit, cell: Some(*cell) });
        let mut pinned = route.open_cells(spaces, false).filter(|cell| !cell.pins.is_empty());
        if let Some(empty) = pinned.find(|cell| !is_staffed(&cell.cell))
            && spaces.units[route.unit].cells.iter().any(is_staffed)
        {
            let message = format_args!(
                "users are pinned to `{}`, which has no listed instance",
                spaces.cells[empty.cell].code
            );
            report.warn("no-instance", &route.written.at, message, "list one, or remove the pins");
        }
    }
}

/// Warns of units that own users and have none of `instances`, in the spaces that have some.
fn check_units(policy: &Policy, service: Option<&Service>, instances: &[Arc<Instance>], report: &mut Report) {
    let spaces = &policy.spaces;
    let staffed = staffed(policy, instances);
    let is_used = |space: &&crate::space::Space| space.units.iter().any(|unit| staffed.contains(unit));
    for rule in spaces.list.iter().filter(is_used).flat_map(|space| &space.rules) {
        for (_, route) in rule
            .routes
            .iter()
            .enumerate()
            .filter(|(index, route)| !staffed.contains(&route.unit) && rule.has_users(*index))
        {
            let (unit, of) = (
                &spaces.units[route.unit],
                service.map(|service| format!(" of `{}`", service.name)).unwrap_or_default(),
            );
            let message = format_args!("the unit `{}` owns users and has no listed instance{of}", unit.code);
            report.warn(
                "no-instance",
                service.map_or(&unit.at, |service| &service.at),
                message,
                "list one, or move its users with `liveway shift`",
            );
        }
    }
    if let Some(service) = service.filter(|_| staffed.is_empty() && !spaces.list.is_empty()) {
        report.warn(
            "no-instance",
            &service.at,
            "the `unitPolicy` is UNIT, and no listed instance is in a unit",
            "give them a `unit`",
        );
    }
}

fn check_tables(policy: &Policy, fleet: &Fleet, report: &mut Report) {
    let known =
        || fleet.keys().chain(policy.services.list.iter().map(|service| &service.name)).map(Text::as_str);
    for product in &policy.forwarding.products {
        let is_unknown = |name: &str| {
            policy.services.get(name).is_none() && !fleet.contains_key(&policy.service_name(name))
        };
        for cluster in product.clusters().filter(|cluster| !fleet.is_empty() && is_unknown(cluster)) {
            report.dangling(&cluster.at, "service", cluster, known());
        }
        let domains = policy.spaces.domains.iter().filter(|domain| product.lists_host(&domain.host));
        for host in
            domains.flat_map(|domain| &domain.subdomains).filter_map(|subdomain| subdomain.host.to_str().ok())
        {
            if !product.lists_host(host) {
                let message =
                    format_args!("gateways forward to `{host}`, which the basic table does not list");
                report.warn("dangling-reference", &product.written.at, message, "list it beside its domain");
            }
        }
    }
}
