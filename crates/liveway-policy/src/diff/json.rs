//! The differences between two JSON values, as lines for an operator.

use std::collections::BTreeSet;

use serde_json::Value as Json;

type Object = serde_json::Map<String, Json>;

/// The fields by which the objects of a list are told apart. An object's first such field counts.
const NAME_FIELDS: [&str; 6] = ["id", "code", "host", "path", "name", "value"];

/// Adds a line to `changes` for each difference. `place` starts each line, and null stands for absent.
pub(super) fn compare(place: &str, old: &Json, new: &Json, changes: &mut Vec<String>) {
    if old == new {
        return;
    }
    match (old, new) {
        (Json::Object(old), Json::Object(new)) => compare_objects(place, old, new, changes),
        (Json::Array(old), Json::Array(new)) => compare_lists(place, old, new, changes),
        (Json::Null, _) => changes.push(format!("{place}: added {new}")),
        (_, Json::Null) => changes.push(format!("{place}: removed {old}")),
        _ => changes.push(format!("{place}: {old} -> {new}")),
    }
}

fn compare_objects(place: &str, old: &Object, new: &Object, changes: &mut Vec<String>) {
    let added_fields = new.keys().filter(|field| !old.contains_key(*field));
    for field in old.keys().chain(added_fields) {
        let old_value = old.get(field).unwrap_or(&Json::Null);
        let new_value = new.get(field).unwrap_or(&Json::Null);
        compare(&format!("{place} {field}"), old_value, new_value, changes);
    }
}

/// Compares items by name if all have one. Otherwise an item can only be added or removed whole.
fn compare_lists(place: &str, old: &[Json], new: &[Json], changes: &mut Vec<String>) {
    if let (Some(old), Some(new)) = (by_name(old), by_name(new)) {
        compare_objects(place, &old, &new, changes);

        let old_names: Vec<_> = old.keys().cloned().collect();
        let new_names: Vec<_> = new.keys().cloned().collect();
        compare_order(place, &old_names, &new_names, changes);
    } else {
        let old_texts: Vec<_> = old.iter().map(Json::to_string).collect();
        let new_texts: Vec<_> = new.iter().map(Json::to_string).collect();
        compare_membership(place, &old_texts, &new_texts, changes);
        compare_order(place, &old_texts, &new_texts, changes);
    }
}

fn compare_membership(place: &str, old: &[String], new: &[String], changes: &mut Vec<String>) {
    let old = BTreeSet::from_iter(old);
    let new = BTreeSet::from_iter(new);
    changes.extend(old.difference(&new).map(|item| format!("{place}: removed {item}")));
    changes.extend(new.difference(&old).map(|item| format!("{place}: added {item}")));
}

/// Reports it if the items that both lists have are in another order.
fn compare_order(place: &str, old: &[String], new: &[String], changes: &mut Vec<String>) {
    let in_old = BTreeSet::from_iter(old);
    let in_new = BTreeSet::from_iter(new);
    let old_order = old.iter().filter(|item| in_new.contains(item));
    let new_order = new.iter().filter(|item| in_old.contains(item));
    if old_order.ne(new_order) {
        changes.push(format!("{place}: the order changes"));
    }
}

/// A list's items under their quoted names, if each has a name of its own.
fn by_name(list: &[Json]) -> Option<Object> {
    let mut named = Object::new();
    for item in list {
        let name =
            NAME_FIELDS.iter().filter_map(|field| item[field].as_str()).find(|name| !name.is_empty())?;
        let namesake = named.insert(format!("`{name}`"), item.clone());
        if namesake.is_some() {
            return None;
        }
    }
    Some(named)
}
