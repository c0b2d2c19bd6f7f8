//! The crates' modules import one another as `docs/architecture.md` says.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::rig::project;

/// For each module directly under `src`, the others that it names.
fn imports(krate: &str) -> BTreeMap<String, BTreeSet<String>> {
    let mut imports = BTreeMap::new();
    for entry in std::fs::read_dir(project(&format!("crates/{krate}/src"))).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap().to_owned();
        if module != "lib" {
            let mut named = BTreeSet::new();
            add_named(&path, &mut named);
            named.remove(&module);
            imports.insert(module, named);
        }
    }
    imports
}

/// Adds what follows each `crate::` in the code under `path`, leaving out comments and tests.
fn add_named(path: &Path, named: &mut BTreeSet<String>) {
    if path.is_dir() {
        for entry in std::fs::read_dir(path).unwrap() {
            add_named(&entry.unwrap().path(), named);
        }
        return;
    }
    if path.extension().is_none_or(|extension| extension != "rs") || path.ends_with("tests.rs") {
        return;
    }

    let text = std::fs::read_to_string(path).unwrap();
    let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    for line in product.lines().filter(|line| !line.trim_start().starts_with("//")) {
        for rest in line.split("crate::").skip(1) {
            let names = match rest.strip_prefix('{') {
                Some(list) => list.split(',').collect(),
                None => vec![rest],
            };
            let is_part_of_name = |character: &char| character.is_alphanumeric() || *character == '_';
            named.extend(names.iter().map(|name| name.trim().chars().take_while(is_part_of_name).collect()));
        }
    }
}

/// Asserts that each module names only those on lower `floors`, and the items that `lib.rs` `defines`.
fn assert_imports_go_down(krate: &str, floors: &[Vec<&str>], defines: &[&str]) {
    let floor_of = |module: &str| floors.iter().position(|floor| floor.contains(&module));
    for (module, named) in imports(krate) {
        let floor = floor_of(&module).unwrap_or_else(|| panic!("`{module}` is on no floor"));
        for other in named.iter().filter(|name| !name.is_empty() && !defines.contains(&name.as_str())) {
            assert!(floor_of(other) > Some(floor), "`{module}` names `{other}`, which is on no lower floor");
        }
    }
}

#[test]
fn the_librarys_modules_import_only_from_lower_floors() {
    let page = std::fs::read_to_string(project("docs/architecture.md")).unwrap();
    let rows = page
        .lines()
        .skip_while(|line| !line.starts_with("| Floor"))
        .skip(2)
        .take_while(|line| !line.is_empty());
    let floors: Vec<Vec<&str>> = rows
        .map(|row| row.split('|').nth(1).unwrap().split(','))
        .map(|names| names.map(|name| name.trim_matches([' ', '`', '/']).trim_end_matches(".rs")).collect())
        .collect();
    assert_imports_go_down("liveway", &floors, &["BoxFuture"]);
}

#[test]
fn the_policy_crates_modules_import_only_from_lower_floors() {
    let root = std::fs::read_to_string(project("crates/liveway-policy/src/lib.rs")).unwrap();
    let comments = root.lines().filter_map(|line| line.strip_prefix("// ")).map(str::split_whitespace);
    let floors: Vec<Vec<&str>> =
        comments.filter_map(|mut words| words.next()?.parse::<u8>().ok().map(|_| words.collect())).collect();
    assert_imports_go_down("liveway-policy", &floors, &["Map", "Text"]);
}
