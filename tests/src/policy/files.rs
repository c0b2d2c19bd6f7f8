//! Files as people save them.

use liveway::Document;
use liveway_policy::diff::Diff;
use liveway_policy::load::{Loaded, Loader};

use crate::rig::*;

const CLEAN: &str = r#"[{"spec": {"id": "1", "version": 2023120609580935201,
  "units": [{"code": "华东", "type": "CENTER", "accessMode": "READ_WRITE"}, {"code": "west", "accessMode": "READ"}],
  "unitRules": [{"id": "7", "variableFunction": "BKDRHash", "modulo": 100, "units": [
    {"code": "华东", "allows": ["张三"], "ranges": [{"from": 0, "to": 60}]},
    {"code": "west", "ranges": [{"from": 60, "to": 100}]}]}]}}]
"#;

fn read(name: &str, bytes: impl Into<Vec<u8>>) -> Result<Loaded, String> {
    liveway_policy::load::load(&[Document::new(name, bytes)]).map_err(|errors| errors.to_string())
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_usual_way_to_save_a_file_gives_the_same_policy() {
    let (clean, marked) = (read("a.json", CLEAN).unwrap(), format!("\u{feff}{CLEAN}"));
    let yaml = "spec:\n  id: 1\n  units:\n  - {code: 华东, type: center}\n  - code: west\n    accessMode: read-only\n  unitRules:\n    id: 7\n    function: BKDRHash\n    \
                modulo: 1e2\n    units:\n    - {code: 华东, whitelist: 张三, range: {from: 0, to: 60}}\n    - {code: west, ranges: [{from: '60', to: 100.0}]}\n";
    for (about, name, bytes) in [
        ("a byte-order mark", "a.json", marked.clone().into_bytes()),
        ("UTF-16", "a.json", utf16(&marked, u16::to_le_bytes)),
        ("big-endian UTF-16", "a.json", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 with no mark", "a.json", utf16(CLEAN, u16::to_le_bytes)),
        ("GBK", "a.json", encoding_rs::GBK.encode(CLEAN).0.into()),
        ("CRLF", "a.json", CLEAN.replace('\n', "\r\n").into()),
        (
            "comments",
            "a.json",
            format!("// ours\n{}", edited(CLEAN, r#""modulo""#, r#"/* slots */ "modulo""#)).into(),
        ),
        ("trailing commas", "a.json", CLEAN.replace("}]", ",},]").into()),
        (
            "numbers in quotes",
            "a.json",
            CLEAN.replace(": 60", r#": "60""#).replace(": 100", r#": "100""#).into(),
        ),
        ("ids as numbers", "a.json", CLEAN.replace(r#""7""#, "7").replace(r#""1""#, "1").into()),
        ("any case", "a.json", CLEAN.replace("READ_WRITE", "ReadWrite").replace("CENTER", "center").into()),
        ("one object", "a.json", CLEAN.trim()[1..CLEAN.trim().len() - 1].into()),
        ("JSON in a YAML file", "a.yaml", CLEAN.into()),
        ("YAML with old spellings", "a.yml", yaml.into()),
        ("YAML in GBK with CRLF", "a.yaml", encoding_rs::GBK.encode(&yaml.replace('\n', "\r\n")).0.into()),
    ] {
        let loaded = read(name, bytes).unwrap_or_else(|errors| panic!("{about}: {errors}"));
        assert_eq!(Diff::new(&clean, &loaded).to_string(), "no change\n", "{about}");
        assert_eq!(
            Vec::from_iter(loaded.warnings.iter().map(|warning| warning.code())),
            Vec::from_iter(about.contains("GBK").then_some("encoding")),
            "{about}"
        );
    }
}

#[test]
fn scalars_stay_text_and_keep_every_digit() {
    let loaded = load(&[
        "spec: {id: 2023120609580935201, units: [{code: no}, {code: 010}, {code: 1e3}, {code: 1.10}]}",
    ]);
    assert_eq!(loaded.policy.spaces.list[0].id, "2023120609580935201");
    assert_eq!(
        Vec::from_iter(loaded.policy.spaces.units.iter().map(|unit| unit.code.as_str())),
        ["no", "010", "1e3", "1.10"]
    );
}

#[test]
fn yaml_anchors_and_merge_keys_are_followed() {
    let loaded = load(&[
        "instances:\n- &first {service: svc, address: 'a:1', lane: beta}\n- {<<: *first, address: 'b:1'}",
    ]);
    assert_eq!(
        Vec::from_iter(loaded.instances.iter().map(|one| (one.address(), one.location().get("lane")))),
        [("a:1", Some("beta")), ("b:1", Some("beta"))]
    );
}

#[test]
fn what_cannot_be_read_is_refused_with_its_place_and_cause() {
    for (text, expected) in [
        ("", "a.json:1:1: error[empty-file]"),
        (&CLEAN[..CLEAN.find("unitRules").unwrap()], "a.json:3:"),
        (&edited(CLEAN, "100,", r#""1,000","#), "a.json:3:71: error[wrong-type]: expected a whole number"),
        (&edited(CLEAN, "100,", "99999999999,"), "within 32 bits"),
        (&edited(CLEAN, r#""READ""#, r#""RAED""#), "did you mean `READ`?"),
        (&edited(CLEAN, r#""west", "ranges""#, r#""wset", "ranges""#), "there is no unit `wset`"),
        (&edited(CLEAN, r#""modulo": 100,"#, r#""modulo": 100"#), "error[syntax]"),
        (r#"{"colour": "red"}"#, "error[unknown-kind]"),
    ] {
        let errors = read("a.json", text).unwrap_err();
        assert!(errors.contains(expected), "{expected} is not in {errors}");
    }
}

#[test]
fn all_errors_of_all_files_are_reported_at_once() {
    let broken = [
        edited(SPACE, "type: CENTER", "type: MIDDLE"),
        service("livePolicy: {unitPolicy: UNITS, writeProtect: maybe}"),
        "instances: [{service: a}]".into(),
    ];
    let errors =
        liveway_policy::load::load(&documents(&broken.each_ref().map(String::as_str))).unwrap_err().errors();
    let found: Vec<_> = errors.iter().map(|error| (error.file(), error.line(), error.code())).collect();
    assert_eq!(
        found,
        [
            ("0.yaml", 5, "unknown-value"),
            ("1.yaml", 1, "unknown-value"),
            ("1.yaml", 1, "wrong-type"),
            ("2.yaml", 1, "missing-field")
        ]
    );
}

#[test]
fn a_change_of_instances_does_not_compile_the_policy_again() {
    let mut loader = Loader::default();
    let mut policy = |texts: &[&str]| loader.load(&documents(texts)).unwrap().policy;
    let first = policy(&[SPACE, "instances: [{service: svc, address: 'a:1'}]"]);
    assert!(std::sync::Arc::ptr_eq(&first, &policy(&[SPACE, "instances: [{service: svc, address: 'b:1'}]"])));
    assert!(!std::sync::Arc::ptr_eq(&first, &policy(&[&SPACE.replace("5000", "6000")])));
}
