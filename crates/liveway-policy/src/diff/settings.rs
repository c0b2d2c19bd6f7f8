//! The changes that move no user.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value as Json, json};

use crate::format::Field;
use crate::load::Loaded;
use crate::policy::Policy;
use crate::service::Service;

/// The fields by which the objects of a list are told apart.
const NAMES: [&str; 6] = ["id", "code", "host", "path", "name", "value"];

pub(super) fn between(old: &Loaded, new: &Loaded) -> Vec<String> {
    let mut changes = Vec::new();
    let (before, after) = (parts(old), parts(new));
    for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
        compare(
            name,
            before.get(name).unwrap_or(&Json::Null),
            after.get(name).unwrap_or(&Json::Null),
            &mut changes,
        );
    }
    let services = old.policy.services.list.iter().chain(&new.policy.services.list);
    for name in services.map(|service| &service.name).collect::<BTreeSet<_>>() {
        let [before, after] = [old, new].map(|side| side.policy.services.get(name).map(|service| &**service));
        let nodes = before.into_iter().chain(after).flat_map(|service| &service.effective_policies);
        for node in nodes.map(|node| &node.name).collect::<BTreeSet<_>>() {
            compare(
                &format!("service `{name}` `{node}`"),
                &effective(before, node),
                &effective(after, node),
                &mut changes,
            );
        }
    }
    changes
}

/// The settings for the requests of the node with this name.
fn effective(service: Option<&Service>, name: &str) -> Json {
    service
        .into_iter()
        .flat_map(|service| service.node_for(name).settings())
        .map(|(name, value, _)| (name, value))
        .collect()
}

fn parts(loaded: &Loaded) -> BTreeMap<String, Json> {
    let Policy { spaces, lanes, services, forwarding } = &*loaded.policy;
    let mut parts = BTreeMap::new();
    for space in &spaces.list {
        let mut written = space.written.json();
        for route in items(&mut written, "unitRules")
            .flat_map(|rule| items(rule, "unitRoutes"))
            .filter_map(Json::as_object_mut)
        {
            route.retain(|field, _| !["ranges", "allows", "prefixes"].contains(&field.as_str()));
        }
        for unit in items(&mut written, "units") {
            items(unit, "cells").for_each(open_by_default);
            open_by_default(unit);
        }
        parts.insert(format!("space `{}`", space.id), written);
    }
    parts.extend(
        lanes.spaces.iter().map(|space| (format!("lane space `{}`", space.id), space.written.json())),
    );
    parts.insert("WorkloadLabelRules".into(), lanes.sergo.workloads().iter().map(Field::json).collect());
    parts.insert(
        "TrafficLabelRules".into(),
        lanes.sergo.traffic.iter().map(|rule| rule.written.json()).collect(),
    );
    parts.extend(
        forwarding.products.iter().map(|product| (format!("product `{}`", product.name), product.body())),
    );
    parts.extend(services.list.iter().map(|service| {
        let aliases = Vec::from_iter(service.aliases.iter().map(|alias| alias.as_str()));
        let about = json!({ "serviceType": service.kind.json(), "aliases": aliases, "defaultGroup": service.groups[0].name.as_str() });
        (format!("service `{}`", service.name), about)
    }));
    parts.extend(
        loaded
            .instances
            .iter()
            .map(|one| (format!("instance `{}` of `{}`", one.address(), one.service), one.to_json())),
    );
    parts
}

fn items<'a>(object: &'a mut Json, field: &str) -> impl Iterator<Item = &'a mut Json> + use<'a> {
    object.get_mut(field).and_then(Json::as_array_mut).into_iter().flatten()
}

fn open_by_default(place: &mut Json) {
    if let Some(fields) = place.as_object_mut() {
        fields.entry("accessMode").or_insert("READ_WRITE".into());
    }
}

/// A list's objects by name, if each has its own.
fn named(list: &[Json]) -> Option<serde_json::Map<String, Json>> {
    let name = |item: &Json| {
        NAMES
            .iter()
            .find_map(|field| item[field].as_str().filter(|name| !name.is_empty()))
            .map(|name| format!("`{name}`"))
    };
    let named: serde_json::Map<_, _> =
        list.iter().map(|item| Some((name(item)?, item.clone()))).collect::<Option<_>>()?;
    (named.len() == list.len()).then_some(named)
}

fn compare(place: &str, old: &Json, new: &Json, changes: &mut Vec<String>) {
    match (old, new) {
        _ if old == new => {}
        (Json::Object(old), Json::Object(new)) => {
            for field in old.keys().chain(new.keys().filter(|field| !old.contains_key(*field))) {
                compare(
                    &format!("{place} {field}"),
                    old.get(field).unwrap_or(&Json::Null),
                    new.get(field).unwrap_or(&Json::Null),
                    changes,
                );
            }
        }
        (Json::Array(old), Json::Array(new)) => {
            let (names, lists) = (named(old).zip(named(new)), [old, new]);
            let [old, new] = match &names {
                Some((old, new)) => [old, new].map(|named| Vec::from_iter(named.keys().cloned())),
                None => lists.map(|list| list.iter().map(Json::to_string).collect()),
            };
            let [before, after] = [&old, &new].map(BTreeSet::from_iter);
            if let Some((old, new)) = names {
                compare(place, &old.into(), &new.into(), changes);
            } else {
                changes.extend(before.difference(&after).map(|item| format!("{place}: removed {item}")));
                changes.extend(after.difference(&before).map(|item| format!("{place}: added {item}")));
            }
            if old
                .iter()
                .filter(|item| after.contains(item))
                .ne(new.iter().filter(|item| before.contains(item)))
            {
                changes.push(format!("{place}: the order changes"));
            }
        }
        (Json::Null, _) => changes.push(format!("{place}: added {new}")),
        (_, Json::Null) => changes.push(format!("{place}: removed {old}")),
        _ => changes.push(format!("{place}: {old} -> {new}")),
    }
}
