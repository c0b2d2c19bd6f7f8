//! What `check` finds beyond syntax.

use liveway_policy::load::{Loader, Options};

use crate::rig::*;

/// Each diagnostic as `severity code: message (help)`.
fn found(texts: &[&str], java: bool) -> Vec<String> {
    let found = Loader::new(Options { java, ..Options::default() })
        .load(&documents(texts))
        .map_or_else(|all| all, |loaded| loaded.warnings);
    found
        .iter()
        .map(|one| format!("{} {}: {} ({})", one.severity(), one.code(), one.message(), one.help()))
        .collect()
}

#[track_caller]
fn finds(texts: &[&str], java: bool, start: &str, part: &str) {
    let found = found(texts, java);
    assert!(
        found.iter().any(|one| one.starts_with(start) && one.contains(part)),
        "no {start} with {part:?} among {found:#?}"
    );
}

#[test]
fn a_clean_policy_draws_nothing() {
    assert_eq!(found(&[SPACE, LANES, &service("livePolicy: {unitPolicy: UNIT}")], true), [""; 0]);
}

#[test]
fn faults_of_a_space_are_found() {
    for (old, new, start, part) in [
        ("modulo: 10000", "modulo: 10000\n      modlo: 1", "warning unknown-field", "did you mean `modulo`?"),
        ("to: 5000", "to: 4000", "warning range-gap", "4000..5000"),
        ("to: 5000", "to: 6000", "warning range-overlap", "5000..6000"),
        ("to: 10000", "to: 10001", "warning bad-range", "0..10000"),
        ("ruleId: users", "ruleId: user", "warning dangling-reference", "did you mean `users`?"),
        ("BKDRHash", "Murmur", "warning unknown-function", "Murmur"),
        ("key: user}", "key: user, func: session}", "warning unknown-function", "session"),
        ("{code: east, ranges", "{code: east, prefixes: [''], ranges", "warning empty-prefix", "every user"),
        (
            "{code: east, ranges",
            "{code: east, failoverUnit: west, ranges",
            "warning no-effect",
            "failoverUnit",
        ),
        ("{code: east, ranges", "{code: east, cells: [], ranges", "warning no-cell", "refused"),
        ("{code: west-b}", "{code: west-a}", "warning duplicate", "west-a"),
        ("host: shop.test", "host: 'shop.test:80'", "warning never-matches", "shop.test:80"),
    ] {
        finds(&[&edited(SPACE, old, new)], false, start, part);
    }
    finds(&[&SPACE.replace(", ranges", ", allows: [ann], ranges")], false, "warning pinned-twice", "`ann`");
    let closed = edited(
        &edited(SPACE, "{code: east-a}", "{code: east-a, accessMode: NONE}"),
        "{code: east, ranges",
        "{code: east, cells: [{code: east-a, allows: [ann]}], ranges",
    );
    finds(&[&closed], false, "warning unusable-pin", "east-a");
    finds(
        &[&edited(SPACE, "type: CENTER, ", ""), &service("livePolicy: {unitPolicy: CENTER}")],
        false,
        "warning no-centre",
        "CENTER",
    );
}

#[test]
fn faults_of_lanes_and_instances_are_found() {
    for (old, new, start, part) in [
        ("laneCode: beta", "laneCode: bata", "warning dangling-reference", "did you mean `beta`?"),
        ("type: header", "type: heater", "warning never-matches", "did you mean `header`?"),
        ("['1']", "['1', '2']", "warning never-matches", "write IN"),
        ("laneCode: beta", "laneCode: beta, ratio: 5", "warning bad-ratio", "0.05"),
        ("rules: [", "rules: [{id: all, laneCode: gray}, ", "warning never-matches", "take every request"),
        (
            "{id: testers,",
            "{id: b, order: 2, laneCode: gray, ratio: 0.1}, {id: testers, order: 1,",
            "warning order-ignored",
            "list order",
        ),
        (
            "rules: [",
            "domains: [{host: a.test, rules: [nobody]}]\nrules: [",
            "warning dangling-reference",
            "nobody",
        ),
    ] {
        finds(&[&edited(LANES, old, new)], false, start, part);
    }
    finds(
        &[LANES, "{id: other, lanes: [{code: main, defaultLane: true}]}"],
        false,
        "warning default-lanes-differ",
        "`main`",
    );
    for (instance, start, part) in [
        ("unit: east, cell: east-a", "warning no-instance", "`west` owns users"),
        ("unit: eats", "warning dangling-reference", "did you mean `east`?"),
        ("unit: east", "warning no-cell", "give it a `cell`"),
        ("lane: bata", "warning dangling-reference", "`bata`"),
    ] {
        finds(
            &[SPACE, LANES, &format!("instances: [{{service: svc, address: 'a:1', {instance}}}]")],
            false,
            start,
            part,
        );
    }
}

#[test]
fn faults_of_a_service_are_found() {
    for (policy, start, part) in [
        ("loadLimitPolicies: [{cpuUsage: 80}]", "warning no-effect", "loadLimitPolicies"),
        ("authPolicy: {type: token}", "error unsupported", "authenticate"),
        ("clusterPolicy: {retryPolicy: {retry: 2}}", "warning no-effect", "failover"),
        (
            "clusterPolicy: {type: failover, retryPolicy: {retry: 2, errorCodes: [500]}}",
            "warning retries-every-method",
            "POST",
        ),
        ("circuitBreakPolicies: [{waitDurationInOpenState: 5000}]", "warning suspicious-unit", "seconds"),
        ("rateLimitPolicies: [{slidingWindows: [{threshold: 0}]}]", "error bad-limit", "at least 1"),
        (
            "rateLimitPolicies: [{realizeType: Limiter4j, slidingWindows: [{threshold: 5}]}]",
            "warning unknown-value",
            "Limiter4j",
        ),
        ("faultInjectionPolicies: [{type: error, percent: 0}]", "warning zero-means-all", "every time"),
        ("routePolicies: [{name: r}]", "warning no-effect", "tagRules"),
        (
            "permissionPolicies: [{type: DENY, conditions: [{type: hedaer, key: a, values: [b]}]}]",
            "error never-matches",
            "let callers in",
        ),
        (
            "permissionPolicies: [{type: DENY, conditions: [{type: header, key: a, opType: REGULAR, values: ['(?=a)']}]}]",
            "error bad-regex",
            "look-around",
        ),
        ("livePolicy: {variableExpression: 'args[0].a + 1'}", "error bad-expression", "+ 1"),
    ] {
        finds(&[&service(policy)], false, start, part);
    }
    finds(&["{name: svc, authorized: true}"], false, "error unsupported", "authenticate");
    let limited = "{defaultGroup: true, servicePolicy: {clusterPolicy: {type: failfast}, rateLimitPolicies: [{slidingWindows: [{threshold: 5}]}]}, paths: [{path: /a}, {path: /b}]}";
    finds(&[&format!("{{name: svc, groups: [{limited}]}}")], false, "warning limit-multiplies", "3 times");
    finds(
        &[&format!(
            "{{name: svc, groups: [{limited}, {{name: g, servicePolicy: {{clusterPolicy: {{type: failover}}}}}}]}}"
        )],
        false,
        "warning group-overridden",
        "clusterPolicy.type",
    );
}

#[test]
fn what_joylive_would_read_differently_is_said_only_when_asked() {
    for (text, part) in [
        (edited(SPACE, "{code: west,", "{code: west, accessMode: READ_ONLY,"), "READ_ONLY"),
        (edited(SPACE, "paths:", "unitDomains: [{unit: east}], paths:"), "without a `host`"),
        (edited(SPACE, "path: /,", "path: /, matchType: EQUAL,"), "matchType"),
        (edited(LANES, "values:", "value:"), "write `values`"),
        (service("autoLaneEnabled: false"), "autoLaneEnabled"),
        (service("lanePolicies: [{lanes: {gray: beta}}]"), "`lanes`"),
        (service("livePolicy: {variableExpression: 'args[0].id'}"), "variableExpression"),
        (
            service("clusterPolicy: {type: failover, retryPolicy: {retry: 1, retryInterval: 5}}"),
            "write `interval`",
        ),
        (service("clusterPolicy: {type: failover, retryPolicy: {retry: 1}}"), "no `timeout`"),
    ] {
        finds(&[&text], true, "warning java-differs", part);
        assert_eq!(found(&[&text], false), [""; 0]);
    }
}

#[test]
fn an_expressions_fault_is_pointed_at_by_its_column() {
    let table = |expression: &str| {
        format!(
            r#"{{"forward_rules": [{{"expression": "{expression}", "cluster_name": "a"}}, {{"expression": "default_t()", "cluster_name": "a"}}]}}"#
        )
    };
    for (expression, at, code) in [
        (r#"req_host_in(\"a\") & default_t()"#, "& ", "bad-expression"),
        (r#"req_host_in(\"a\") && req_hots_in(\"b\")"#, "req_hots", "bad-expression"),
        (r#"req_path_regmatch(\"\\d\")"#, r"\\d", "bad-expression"),
        (r#"!res_code_in(\"200\")"#, "res_code", "unsupported"),
        (r#"req_query_exist() && req_proto_secure() || req_cip_trusted()"#, "||", "mixed-operators"),
        (r#"req_host_in(“a”)"#, "“", "curly-quotes"),
        (r#"req_path_in(\"/a\")"#, r#"\"/a"#, "missing-argument"),
    ] {
        let text = table(expression);
        let found = liveway_policy::load::load(&[liveway::Document::new("t.json", text.as_str())])
            .map_or_else(|all| all, |loaded| loaded.warnings);
        let first = found.iter().next().unwrap();
        assert_eq!(
            (first.code(), first.column()),
            (code, text[..text.find(at).unwrap()].chars().count() + 1),
            "{first}"
        );
    }
}
