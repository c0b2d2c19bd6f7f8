//! What `check` finds beyond syntax.

use liveway_policy::load::{Loader, Options};

use crate::rig::*;

/// Each diagnostic as `severity code: message (help)`.
pub(crate) fn found(texts: &[&str], java: bool) -> Vec<String> {
    let found = Loader::new(Options { java, ..Options::default() })
        .load(&documents(texts))
        .map_or_else(|all| all, |loaded| loaded.warnings);
    found
        .iter()
        .map(|one| format!("{} {}: {} ({})", one.severity(), one.code(), one.message(), one.help()))
        .collect()
}

#[track_caller]
pub(crate) fn finds(texts: &[&str], java: bool, start: &str, part: &str) {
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
        ("ruleId: users", "ruleId: user", "error dangling-reference", "did you mean `users`?"),
        ("id: users", "id: 1003.0", "warning suspicious-id", "write `1003`"),
        ("host: shop.test", "host: 'shop.test '", "warning never-matches", "space"),
        ("QUERY, key: user", "HEADER, key: X-Live-Uid", "warning never-matches", "an edge removes"),
        (
            "ruleId: users",
            "ruleId: users, variableSource: other",
            "warning no-effect",
            "customVariableSource",
        ),
        (
            "ruleId: users",
            "ruleId: users, bizVariableRules: [{value: a}]",
            "warning no-effect",
            "bizVariableEnabled",
        ),
        (
            "paths:",
            "unitDomains: [{unit: east, backend: ':81'}], paths:",
            "warning no-effect",
            "unitDomainEnabled",
        ),
        (
            "{code: east, ranges",
            "{code: east, cells: [{code: east-a, allows: [bob]}], ranges",
            "warning unusable-pin",
            "`west`",
        ),
        (
            "{code: east, ranges",
            "{code: east, cells: [{code: east-a, prefixes: [v]}, {code: east-b, prefixes: [vip]}], ranges",
            "warning pinned-twice",
            "`east-a`",
        ),
        (
            "{code: east, ranges",
            "{code: east, cells: [{code: east-a, weight: 1, accessMode: NONE}], ranges",
            "warning no-cell",
            "every cell",
        ),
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
    let lenient = edited(SPACE, "modulo:", "variableMissingAction: CENTER\n      modulo:");
    finds(&[&edited(&lenient, "path: /,", "path: /cart,")], false, "warning no-default", "list the path `/`");
    let apart =
        edited(&edited(SPACE, "type: CENTER, ", ""), "  units:", "  units:\n    - {code: hq, type: CENTER}");
    finds(&[&apart, &service("livePolicy: {unitPolicy: CENTER}")], false, "warning no-centre", "no rule has");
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
        ("key: x-beta", "key: x-lane-code", "warning never-matches", "an edge removes"),
        (
            "rules: [",
            "rules: [{laneCode: gray, conditions: [{type: header, key: x-beta, values: ['1']}]}, ",
            "warning never-matches",
            "take every request",
        ),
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
        ("livePolicy: {unitPolicy: UNIT}", "warning no-effect", "no live space"),
        ("livePolicy: {methods: [POST]}", "warning no-effect", "writeProtect"),
        (
            "concurrencyLimitPolicies: [{id: 1, maxConcurrency: 1}, {id: 1, maxConcurrency: 2}]",
            "warning duplicate",
            "this `id` too",
        ),
        (
            "rateLimitPolicies: [{id: 1, slidingWindows: {threshold: 1}}, {id: 1, slidingWindows: {threshold: 2}}]",
            "warning duplicate",
            "this `id` too",
        ),
        ("loadLimitPolicies: [{name: shed}]", "warning no-effect", "no `throttles`"),
        ("loadLimitPolicies: {throttles: {cpuUsage: 80}}", "warning no-effect", "`ratio`"),
        ("loadLimitPolicies: {throttles: {ratio: 30}}", "warning always-fires", "30%"),
        ("loadLimitPolicies: {loadUsage: 0}", "warning always-fires", "idle"),
        (
            "loadLimitPolicies: {throttles: {cpuUsage: 80, ratio: 0.3}}",
            "warning suspicious-unit",
            "percentage",
        ),
        ("loadLimitPolicies: {cpuUsage: 0.8}", "warning always-fires", "idle"),
        ("loadLimitPolicies: {cpuUsage: 150}", "warning never-matches", "100"),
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
    finds(&["{name: svc, authorized: true}"], false, "warning no-effect", "every caller is refused");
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
fn faults_of_a_sticky_key_are_found() {
    for (fields, java, start, part) in [
        ("stickyType: FIXED, stickyKey: {type: cooky, key: a}", false, "error unknown-value", "`cookie`?"),
        ("stickyType: FIXED, stickyKey: {type: header}", false, "error unknown-value", "no `key`"),
        ("stickyKey: {type: host}", false, "warning no-effect", "stickyType"),
        ("stickyType: FIXED, stickyKey: {type: host}", true, "warning java-differs", "stickyKey"),
    ] {
        finds(&[&service(&format!("loadBalancePolicy: {{{fields}}}"))], java, start, part);
    }
}

#[test]
fn what_joylive_would_read_differently_is_said_only_when_asked() {
    for (text, part) in [
        (edited(SPACE, "{code: west,", "{code: west, accessMode: READ_ONLY,"), "READ_ONLY"),
        (edited(SPACE, "paths:", "unitDomains: [{unit: east}], paths:"), "without a `host`"),
        (edited(SPACE, "path: /,", "path: /, matchType: EQUAL,"), "matchType"),
        (edited(SPACE, "modulo:", "variableMissingAction: center\n      modulo:"), "write `CENTER`"),
        (edited(SPACE, "{code: west,", "{code: west, accessMode: read-write,"), "write `READ_WRITE`"),
        (edited(SPACE, "      variable: user\n", ""), "an only variable"),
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

#[test]
fn calls_that_no_listed_instance_could_serve_are_found() {
    let listed = |place: &str| format!("{{service: svc, address: 'a:1', {place}}}");
    let (west, plain) = (listed("unit: west, cell: west-a"), service(""));
    finds(
        &[SPACE, &service("livePolicy: {unitPolicy: CENTER}"), &west],
        false,
        "warning no-instance",
        "CENTER",
    );
    finds(&[SPACE, &plain, &west], false, "warning no-instance", "instance of `svc`");
    finds(&[SPACE, &plain, &west], true, "warning java-differs", "keeps users in its own unit");
    let pinned =
        edited(SPACE, "{code: west, ranges", "{code: west, cells: [{code: west-b, allows: [bob]}], ranges");
    finds(&[&pinned, &west], false, "warning no-instance", "pinned to `west-b`");
    finds(
        &[&edited(LANES, ", defaultLane: true", ""), &plain, &listed("lane: beta")],
        false,
        "warning no-instance",
        "untagged",
    );
    finds(
        &[LANES, &service("lanePolicies: [{lanes: {btea: stable}}]")],
        false,
        "warning dangling-reference",
        "`beta`?",
    );
    let rule = "{kind: TrafficLabelRule, spec: {trafficLabel: a, match: [{type: path, condition: '==', value: '/a?b'}]}}";
    finds(&[rule], false, "warning never-matches", "query");
}

#[test]
fn a_file_that_is_written_up_to_its_first_comment_or_key_is_no_empty_policy() {
    for (text, start) in [
        ("# A live space\n", "error empty-file"),
        ("// A live space\n", "error empty-file"),
        ("---\n", "error empty-file"),
        ("spec:\n", "error missing-field"),
    ] {
        finds(&[text], false, start, "empty");
    }
}
