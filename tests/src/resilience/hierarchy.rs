//! Which policy governs a request, and which requests a condition selects.

use crate::rig::*;

/// A policy that refuses every call with its own name.
fn named(name: &str) -> String {
    format!("servicePolicy: {{faultInjectionPolicies: [{{type: error, errorMsg: '{name}'}}]}}")
}

async fn governing(rig: &Rig, line: &str, headers: &[(&str, &str)]) -> String {
    let reply = send(&rig.client, request(line, headers)).await;
    format!("{}{}", reply.text.trim(), reply.field("grpc-message"))
}

#[tokio::test]
async fn a_request_gets_its_method_else_its_path_else_its_group() {
    let path = |path: &str, more: &str| format!("{{path: '{path}', {}, {more}}}", named(path));
    let paths = [
        path("/a", &format!("methods: [{{name: POST, {}}}, {{name: PUT}}]", named("post"))),
        "{path: /a/b, servicePolicy: {faultInjectionPolicies: []}}".into(),
        path("/a/{id}/c", ""),
        path("/only", "matchType: EQUAL"),
    ];
    let groups = format!(
        "{{name: default, {}, paths: [{}]}}, {{name: Blue, {}, paths: [{}]}}",
        named("group"),
        paths.join(","),
        named("blue"),
        path("/own", "")
    );
    let rig = Rig::of(builder(
        "caller",
        &[&format!("{{name: svc, groups: [{groups}]}}")],
        "a b,x-service-group=blue",
    ))
    .await;
    for (line, group, expected) in [
        ("/other", "", "group"),
        ("/ab", "", "group"),
        ("//a/x/", "", "/a"),
        ("POST /a", "", "post"),
        ("PUT /a", "", "/a"),
        ("/a/b", "", "group"),
        ("/a/b/c", "", "group"),
        ("/a/7/c/d", "", "/a/{id}/c"),
        ("/only", "", "/only"),
        ("/only/1", "", "group"),
        ("/other", "BLUE", "blue"),
        ("/own", "blue", "/own"),
        ("/a/b", "blue", "group"),
        ("POST /a", "blue", "post"),
    ] {
        assert_eq!(governing(&rig, line, &[("serviceGroup", group)]).await, expected, "{line} in {group:?}");
    }
}

#[tokio::test]
async fn calls_keep_to_their_groups_instances() {
    let rig = Rig::new("", "a b,x-service-group=Blue").await;
    assert_eq!(
        [
            rig.reach("/", &[]).await,
            rig.reach("/", &[("servicegroup", "blue")]).await,
            rig.reach("/", &[("servicegroup", "red")]).await
        ],
        ["a", "b", "no_instance"]
    );
}

#[tokio::test]
async fn rpc_services_name_their_paths_and_methods_as_joylive_does() {
    let service = |name: &str, kind: &str, path: &str| {
        let path =
            format!("{{path: {path}, {}, methods: [{{name: Place, {}}}]}}", named("path"), named("method"));
        format!(
            "{{name: {name}, aliases: [svc], serviceType: {kind}, groups: [{{defaultGroup: true, {}, paths: [{path}]}}]}}",
            named("group")
        )
    };
    for (policy, other_service) in [
        (service("app", "RPC_APP", "shop.Orders"), "group"),
        (service("shop.Orders", "RPC_INTERFACE", "/"), "method"),
    ] {
        let rig = Rig::of(builder("caller", &[&policy], "a")).await;
        for (line, expected) in [
            (PLACE, "method"),
            ("GRPC /shop.Orders/Follow", "path"),
            ("GRPC /shop.Orders.Old/Place", other_service),
        ] {
            assert_eq!(governing(&rig, line, &[]).await, expected, "{line}");
        }
    }
    let denied = "{name: shop.Orders, serviceType: RPC_INTERFACE, groups: [{servicePolicy: {permissionPolicies: [{type: DENY}]}}]}";
    let app = provider(govern("app", &[denied], "").await.server_layer());
    assert_eq!(
        [ask(&app, PLACE, &[]).await, ask(&app, "GRPC /shop.Stock/Count", &[]).await],
        ["permission_denied", "/"]
    );
}

#[tokio::test(start_paused = true)]
async fn objects_are_inherited_field_by_field_in_old_spellings_too() {
    let policy = "{name: svc, groups: [{servicePolicy: {clusterPolicy: {type: failover}, retryPolicy: {retry: 1, retryStatuses: [500]}, loadBalancePolicy: {stickyType: PREFERRED}},
        paths: [{path: /more, servicePolicy: {clusterPolicy: {retryPolicy: {retry: 3, errorCodes: []}}, loadBalancePolicy: {policyType: RANDOM}}}]}]}";
    let rig = Rig::of(builder("caller", &[policy], "a b c d")).await;
    assert_eq!(rig.reach("/more", &[]).await.len(), 1);
    for (line, attempts) in [("/", 2), ("/more", 4)] {
        rig.script(|_| Act::Status(500)).ask(line, &[]).await;
        assert_eq!(rig.seen().len(), attempts);
    }
}

#[tokio::test(start_paused = true)]
async fn each_path_has_its_own_copy_of_a_limit_unless_an_id_shares_one() {
    let limit = |id: &str| {
        format!("servicePolicy: {{rateLimitPolicies: [{{{id} slidingWindows: [{{threshold: 2}}]}}]}}")
    };
    let policy = format!(
        "{{name: svc, groups: [{{{}, paths: [{{path: /a}}, {{path: /b, {1}}}, {{path: /c, {1}}}]}}]}}",
        limit(""),
        limit("id: 7,")
    );
    let app = provider(govern("svc", &[&policy], "").await.server_layer());
    for (path, count) in [("/x", 2), ("/y", 0), ("/a", 2), ("/b", 2), ("/c", 0)] {
        assert_eq!(admitted(&app, 5, path, &[]).await, count, "{path}");
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_and_no_nesting_dodges_its_policy() {
    let policy = "{name: svc, groups: [{paths: [{path: /api/admin, servicePolicy: {permissionPolicies: [{type: DENY}]}}]}]}";
    let inner = axum::Router::new()
        .route("/{*rest}", axum::routing::get(async || "served"))
        .layer(govern("svc", &[policy], "").await.server_layer());
    let app = axum::Router::new().nest("/api", inner);
    for (path, expected) in [
        ("/api/admin", "permission_denied"),
        ("/api//admin/", "permission_denied"),
        ("/api/%61dmin/x", "permission_denied"),
        ("/api/x/../admin", "bad_path"),
        ("/api/x/%2e%2E/admin", "bad_path"),
        ("/api/admin%2Fx", "permission_denied"),
        ("/api/x%2Fadmin", "served"),
        ("/api/admins", "served"),
    ] {
        assert_eq!(ask(&app, path, &[]).await, expected, "{path}");
    }
}

#[tokio::test]
async fn each_operator_compares_all_of_a_requests_values() {
    // For the values [a, b]: with no value, with `a`, with `a` and `b`, with `a` and `c`, and with `ab`.
    for (operator, expected) in [
        ("EQUAL", "--y--"),
        ("ne", "yy-yy"),
        ("IN", "-yyy-"),
        ("nin", "y---y"),
        ("PREFIX", "-yy-y"),
        ("REGULAR", "-yy--"),
    ] {
        for kind in ["header", "query", "cookie"] {
            let (_, app) = guarded(&format!("permissionPolicies: [{{type: DENY, conditions: [{{type: {kind}, key: k, opType: {operator}, values: [a, b]}}]}}]")).await;
            let mut matched = String::new();
            for values in [&[][..], &["a"], &["a", "b"], &["a", "c"], &["ab"]] {
                let pairs: Vec<_> = values.iter().map(|value| format!("k={value}")).collect();
                let (query, cookie) = (
                    format!("/?{}", if kind == "query" { pairs.join("&") } else { String::new() }),
                    pairs.join("; "),
                );
                let headers = if kind == "header" {
                    values.iter().map(|value| ("K", *value)).collect()
                } else {
                    vec![("cookie", cookie.as_str())]
                };
                matched.push(if ask(&app, &query, &headers).await == "/" { '-' } else { 'y' });
            }
            assert_eq!(matched, expected, "{operator} on a {kind}");
        }
    }
}

#[tokio::test]
async fn conditions_combine_and_a_header_falls_back_to_its_baggage_member() {
    for (relation, refused) in [("AND", false), ("OR", true)] {
        let conditions =
            "{type: header, key: x-live-tier, value: [gold]}, {type: query, key: a, values: [b]}";
        let (_, app) = guarded(&format!(
            "permissionPolicies: [{{type: DENY, relationType: {relation}, conditions: [{conditions}]}}]"
        ))
        .await;
        assert_eq!(ask(&app, "/", &[("baggage", "x-live-tier=gold")]).await == "permission_denied", refused);
    }
}

#[tokio::test]
async fn a_content_type_does_not_pass_a_request_off_as_another_verbs() {
    let denied = "servicePolicy: {permissionPolicies: [{type: DENY}]}";
    let policy = format!(
        "{{name: svc, groups: [{{paths: [{{path: /orders, methods: [{{name: GET}}, {{name: DELETE, {denied}}}, {{name: POST, {denied}}}]}}]}}]}}"
    );
    let app = provider(govern("svc", &[&policy], "").await.server_layer());
    for line in ["DELETE /orders/GET", "POST /orders/GET"] {
        assert_eq!(ask(&app, line, &[("content-type", "application/grpc")]).await, "permission_denied");
    }
}
