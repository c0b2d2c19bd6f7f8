//! The manual agrees with the product.

use std::collections::BTreeMap;

use crate::rig::*;

fn pages() -> BTreeMap<String, String> {
    let names = std::fs::read_dir(project("docs"))
        .unwrap()
        .map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    let names = names.filter(|name| name.ends_with(".md")).chain(["README.md".to_owned()]);
    names.map(|name| (name.clone(), std::fs::read_to_string(project(&name)).unwrap())).collect()
}

#[test]
fn each_pages_policies_load_together_and_its_rust_is_a_doctest() {
    let doctests = std::fs::read_to_string(project("examples/quickstart/src/lib.rs")).unwrap();
    for (name, text) in pages() {
        let blocks: Vec<_> =
            text.split("```yaml\n").skip(1).filter_map(|block| block.split("```").next()).collect();
        assert!(load(&blocks).warnings.is_empty(), "{name}: {}", load(&blocks).warnings);
        assert_eq!(text.contains("```rust"), doctests.contains(&format!("\"{name}\"")), "{name}");
    }
}

#[test]
fn every_field_and_every_refusal_is_in_the_manual() {
    let (text, schema) = (pages().into_values().collect::<String>(), liveway_policy::format::schema());
    let mut names: Vec<_> = liveway::Reason::ALL.iter().map(|reason| reason.as_str()).collect();
    for fields in
        schema["$defs"].as_object().unwrap().values().filter_map(|object| object["properties"].as_object())
    {
        // Of a field's spellings, which share a description, the first is today's.
        let mut spellings: Vec<_> = fields.iter().filter(|(_, field)| field.get("anyOf").is_some()).collect();
        spellings.dedup_by_key(|(_, field)| &field["description"]);
        names.extend(spellings.iter().map(|(name, _)| name.as_str()));
    }
    names.retain(|name| {
        !["`{}`", ".{}`", "`{}.", "`{}:", " {}:", "\n{}:", "`{}[]"]
            .iter()
            .any(|form| text.contains(&form.replace("{}", name)))
    });
    assert_eq!(names, [""; 0]);
}

#[test]
fn every_link_leads_somewhere() {
    let pages = pages();
    let anchor = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(['`', '\'', ',', '.'], "")
    };
    for (name, text) in &pages {
        for link in text.split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let (path, part) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { project(name) } else { project(name).with_file_name(path) };
            let has_part = || {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == part)
            };
            assert!(target.exists() && (part.is_empty() || has_part()), "{name} links to {link}");
        }
    }
}
