//! Any host, path, query and cookies go through everything that reads them.
#![no_main]

use std::sync::LazyLock;

use liveway_policy::explain::{Question, explain};
use liveway_policy::load::load;
use liveway_policy::path::{has_dot_segment, normal};
use liveway_policy::snapshot::Snapshot;
use liveway_policy::{Document, Location};

const POLICY: &str = r#"
- basic_forward_rules: [{host_names: ["*.a"], paths: [/a, /b*], cluster_name: b}]
  forward_rules:
    - {cluster_name: b, expression: 'req_query_value_hash_in("a", "0-99", true) || req_cookie_value_contain("a", "é", true) || req_path_element_prefix_in("/é", true)'}
    - {cluster_name: b, expression: default_t()}
- {id: a, lanes: [{code: a}], rules: [{laneCode: a, conditions: [{type: cookie, key: a, opType: PREFIX, values: [a]}, {type: query, key: a, values: [a]}]}]}
- {name: b, groups: [{paths: [{path: /a/*/b}, {path: /b, matchType: EQUAL}]}]}
- {name: gateway, groups: [{paths: [{path: /a, servicePolicy: {permissionPolicies: [{type: DENY}]}}]}]}
"#;

static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| {
    let space = include_str!("../../../examples/multi-unit/policy/spaces.yaml");
    Snapshot::of(
        &load(&[Document::new("a.yaml", POLICY), Document::new("b.yaml", space)]).unwrap(),
        "gateway",
        &Location::new(),
    )
});

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut lines = text.split('\n');
    let (target, headers) =
        (lines.next().unwrap_or_default(), ["cookie", "host", "cookie"].into_iter().zip(lines));
    let once = normal(target);
    assert!(normal(&once) == once && !has_dot_segment(&once));
    if let Ok(question) = Question::new(&format!("http://shop.test/{target}"), "GET", headers, None) {
        let explanation = explain(&SNAPSHOT, None, &question, 0);
        assert!(!explanation.refusals.is_empty());
        if ["a%2F", "a%2f", "a;", "a\\", "A/"].iter().any(|start| target.starts_with(start)) {
            let refusal = &explanation.summary()["refusal"];
            assert!(["permission_denied", "bad_path", "bad_key"].iter().any(|reason| refusal == reason));
        }
    }
});
