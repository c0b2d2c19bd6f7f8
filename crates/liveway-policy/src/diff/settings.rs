//! The changes that move no user. Each part of a policy is turned into JSON, and the two sides are compared.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value as Json, json};

use super::json::compare;
use crate::format::Field;
use crate::load::Loaded;
use crate::policy::Policy;
use crate::service::Service;
use crate::space::Space;

/// The fields of a unit route that say which users it owns. Their changes are reported as moves.
const OWNERSHIP_FIELDS: [&str; 3] = ["ranges", "allows", "prefixes"];

/// A line for each difference, other than which unit owns which users.
pub(super) fn changes(old: &Loaded, new: &Loaded) -> Vec<String> {
    let mut changes = Vec::new();
    compare_parts(old, new, &mut changes);

    let services = old.policy.services.list.iter().chain(&new.policy.services.list);
    let names: BTreeSet<_> = services.map(|service| &service.name).collect();
    for name in names {
        compare_effective_policies(name, &old.policy, &new.policy, &mut changes);
        compare_secrets(name, &old.policy, &new.policy, &mut changes);
    }
    changes
}

fn compare_parts(old: &Loaded, new: &Loaded, changes: &mut Vec<String>) {
    let old_parts = parts(old);
    let new_parts = parts(new);

    let titles: BTreeSet<_> = old_parts.keys().chain(new_parts.keys()).collect();
    for title in titles {
        let old_part = old_parts.get(title).unwrap_or(&Json::Null);
        let new_part = new_parts.get(title).unwrap_or(&Json::Null);
        compare(title, old_part, new_part, changes);
    }
}

/// Compares the settings in force for each group, path and method that either side's service declares.
fn compare_effective_policies(service_name: &str, old: &Policy, new: &Policy, changes: &mut Vec<String>) {
    let old_service = old.services.get(service_name).map(|service| &**service);
    let new_service = new.services.get(service_name).map(|service| &**service);

    let declared = old_service.into_iter().chain(new_service).flat_map(|service| &service.effective_policies);
    let policy_names: BTreeSet<_> = declared.map(|effective| &effective.name).collect();
    for policy_name in policy_names {
        let place = format!("service `{service_name}` `{policy_name}`");
        let old_settings = settings_in_force(old_service, policy_name);
        let new_settings = settings_in_force(new_service, policy_name);
        compare(&place, &old_settings, &new_settings, changes);
    }
}

/// Every secret is shown alike, so the other comparisons do not see one change.
fn compare_secrets(service_name: &str, old: &Policy, new: &Policy, changes: &mut Vec<String>) {
    let (Some(old), Some(new)) = (old.services.get(service_name), new.services.get(service_name)) else {
        return;
    };
    if secrets(old) != secrets(new) {
        changes.push(format!("service `{service_name}`: its tokens or secret keys change"));
    }
}

/// Each secret, after the position of its authentication, its caller and its start.
fn secrets(service: &Service) -> BTreeSet<(usize, Option<&str>, u64, &[u8])> {
    let mut secrets = BTreeSet::new();
    for (position, authentication) in service.authentications.iter().enumerate() {
        for (caller, proof) in authentication.proofs() {
            for credential in proof.credentials() {
                secrets.extend(
                    credential
                        .secret()
                        .map(|secret| (position, caller, credential.period.start, secret.expose())),
                );
            }
        }
    }
    secrets
}

/// The settings that `service` applies to the requests that the effective policy of this name stands for.
fn settings_in_force(service: Option<&Service>, policy_name: &str) -> Json {
    let Some(service) = service else { return json!({}) };
    let settings = service.effective_policy_for(policy_name).settings();
    settings.into_iter().map(|(name, value, _level)| (name, value)).collect()
}

/// All that was loaded, apart from the effective policies. Each part is under the title of its changes.
fn parts(loaded: &Loaded) -> BTreeMap<String, Json> {
    let Policy { spaces, lanes, services, forwarding, .. } = &*loaded.policy;
    let mut parts = BTreeMap::new();

    for space in &spaces.list {
        parts.insert(format!("space `{}`", space.id), space_json(space));
    }
    for space in &lanes.spaces {
        parts.insert(format!("lane space `{}`", space.id), space.written.json());
    }

    let workload_rules = lanes.sergo.workloads().iter().map(Field::json).collect();
    parts.insert("WorkloadLabelRules".into(), workload_rules);
    let traffic_rules = lanes.sergo.traffic.iter().map(|rule| rule.written.json()).collect();
    parts.insert("TrafficLabelRules".into(), traffic_rules);

    for product in &forwarding.products {
        parts.insert(format!("product `{}`", product.name), product.body());
    }
    for service in &services.list {
        parts.insert(format!("service `{}`", service.name), service_json(service));
    }
    for instance in &loaded.instances {
        let title = format!("instance `{}` of `{}`", instance.address(), instance.service);
        parts.insert(title, instance.to_json());
    }
    parts
}

/// A live space as it is written, without who owns which users, and with the default access modes filled in.
fn space_json(space: &Space) -> Json {
    let mut written = space.written.json();

    for rule in items(&mut written, "unitRules") {
        for route in items(rule, "unitRoutes").filter_map(Json::as_object_mut) {
            route.retain(|field, _| !OWNERSHIP_FIELDS.contains(&field.as_str()));
        }
    }

    for unit in items(&mut written, "units") {
        for cell in items(unit, "cells") {
            fill_in_access_mode(cell);
        }
        fill_in_access_mode(unit);
    }
    written
}

/// What a service says about itself, apart from its policies.
fn service_json(service: &Service) -> Json {
    let aliases: Vec<_> = service.aliases.iter().map(|alias| alias.as_str()).collect();
    let mut fields = json!({
        "serviceType": service.kind.json(),
        "external": service.is_external,
        "aliases": aliases,
        "defaultGroup": service.groups[0].name.as_str(),
    });
    for (name, value) in &service.shown_authentication {
        fields[name] = value.clone();
    }
    fields
}

/// The items of the list in `field`. There are none if the field is absent or holds no list.
fn items<'a>(object: &'a mut Json, field: &str) -> impl Iterator<Item = &'a mut Json> + use<'a> {
    object.get_mut(field).and_then(Json::as_array_mut).into_iter().flatten()
}

fn fill_in_access_mode(unit_or_cell: &mut Json) {
    if let Some(fields) = unit_or_cell.as_object_mut() {
        fields.entry("accessMode").or_insert("READ_WRITE".into());
    }
}
