//! No spelling of a path escapes the rules of what a backend reads it as.

use liveway::gateway::Gateway;
use tower::layer::layer_fn;

use crate::rig::*;

/// Each of these lies under `/admin` for some backend.
const UNDER_ADMIN: [&str; 16] = [
    "/admin%2Fusers",
    "/admin%2fusers",
    "/%2Fadmin",
    "/x%2F..%2Fadmin",
    "/x/..%2fadmin/users",
    "/x/%2e%2e%2Fadmin",
    "/admin%2F..%2Fx",
    "/admin;a=1/",
    "/admin;/users",
    "/;a/admin",
    "/x/..;/admin",
    "/admin%3Ba/users",
    "/admin\\users",
    "/admin%5Cusers",
    "/x\\..\\admin",
    "//x/admin",
];

/// Each of these has several readings, and none of them is under `/admin`.
const ELSEWHERE: [&str; 7] = [
    "/files/a%2Fb",
    "/files;v=1/admin",
    "/files%2Fadmin",
    "/admin%252Fusers",
    "/administrator;a",
    "/a\\b",
    "//files/a",
];

/// A service with these fields in its group's policy, and in the policies of some paths.
fn with_paths(name: &str, group: &str, paths: &[(&str, &str)]) -> String {
    let paths = Vec::from_iter(
        paths.iter().map(|(path, policy)| format!("{{path: '{path}', servicePolicy: {{{policy}}}}}")),
    );
    format!(
        "{{name: {name}, groups: [{{defaultGroup: true, servicePolicy: {{{group}}}, paths: [{}]}}]}}",
        paths.join(",")
    )
}

/// A gateway, and `explain`, on one policy. Each instance of `shop.test` answers with its name.
struct Edge {
    gateway: Gateway,
    policy: liveway_policy::load::Loaded,
}

impl Edge {
    async fn new(texts: &[&str], members: &str) -> Self {
        let network = Rig::new("", "").await.backend;
        let builder = builder("gateway", texts, "").attempt_layer(layer_fn(move |_| network.clone()));
        let governance = builder.build().await.unwrap();
        governance.set_instances("shop.test", instances(members));
        Self { gateway: Gateway::new(&governance), policy: load(texts) }
    }

    async fn ask(&self, path: &str) -> String {
        let url = format!("http://shop.test{path}?user=bob");
        let headers = [("x-beta", "1")];
        let outcome = ask(&self.gateway, &url, &headers).await;

        let explained = explained(&self.policy, "", &url, &headers)["refusal"].clone();
        for reason in ["bad_path", "permission_denied"] {
            assert_eq!(explained == reason, outcome == reason, "explain says {explained} of {path}");
        }
        outcome
    }

    async fn assert_outcomes(&self, under_admin: &str, elsewhere: &str) {
        for path in UNDER_ADMIN {
            assert_eq!(self.ask(path).await, under_admin, "{path}");
        }
        for path in ELSEWHERE {
            assert_eq!(self.ask(path).await, elsewhere, "{path}");
        }
    }
}

const DENY: &str = "permissionPolicies: [{type: DENY}]";
const ONE_A_DAY: &str = "rateLimitPolicies: [{slidingWindows: [{threshold: 1, timeWindowInMs: 86400000}]}]";

#[tokio::test]
async fn no_spelling_escapes_a_permission_and_no_case_does() {
    let edge =
        Edge::new(&[&with_paths("gateway", "", &[("/admin", DENY), ("/a%3Ab", DENY), ("/c:d", DENY)])], "a")
            .await;
    edge.assert_outcomes("permission_denied", "a").await;
    for path in ["/ADMIN/users", "/Admin%2Fusers", "/a:b", "/c%3ad"] {
        assert_eq!(edge.ask(path).await, "permission_denied", "{path}");
    }
}

#[tokio::test]
async fn no_spelling_of_an_open_path_escapes_the_groups_permission() {
    let edge =
        Edge::new(&[&with_paths("gateway", DENY, &[("/open", "permissionPolicies: [{type: ALLOW}]")])], "a")
            .await;
    assert_eq!(edge.ask("/open/a%2Fb").await, "a");
    for path in ["/open/..;/x", "/open/..%2Fx", "/open/..\\x", "/open%2Fx", "//open/x"] {
        assert_eq!(edge.ask(path).await, "permission_denied", "{path}");
    }
}

#[tokio::test]
async fn no_spelling_escapes_a_limit() {
    let edge = Edge::new(&[&with_paths("gateway", "", &[("/admin", ONE_A_DAY)])], "a").await;
    assert_eq!(edge.ask("/admin").await, "a");
    edge.assert_outcomes("rate_limited", "a").await;
}

#[tokio::test]
async fn a_path_with_two_readings_counts_against_the_limits_of_both() {
    let many = edited(ONE_A_DAY, "threshold: 1", "threshold: 9");
    for (group, path, first, second) in [
        (&*many, ONE_A_DAY, "/projects/team%2Fapp/issues", "/projects/7/issues"),
        (&many, ONE_A_DAY, "/projects/7/issues;jsessionid=1", "/projects/7/issues"),
        (ONE_A_DAY, &many, "/projects/7/issues/..%2F..%2F..%2Fsearch", "/search"),
    ] {
        let edge = Edge::new(&[&with_paths("gateway", group, &[("/projects/{id}/issues", path)])], "a").await;
        assert_eq!([edge.ask(first).await, edge.ask(second).await], ["a", "rate_limited"], "{first}");
    }
}

#[tokio::test]
async fn a_limit_that_two_readings_share_counts_the_request_once() {
    let shared = edited(ONE_A_DAY, "[{", "[{id: rate, ")
        + ", concurrencyLimitPolicies: [{id: running, maxConcurrency: 1}]";
    let edge = Edge::new(&[&with_paths("gateway", &shared, &[("/admin", &shared)])], "a").await;
    assert_eq!([edge.ask("/admin%2Fusers").await, edge.ask("/x").await], ["a", "rate_limited"]);
}

#[tokio::test]
async fn no_spelling_escapes_a_lane_rule() {
    let never = "{id: never, laneCode: gray, conditions: [{type: header, key: x-never, values: ['1']}]}";
    let domains = "domains: [{host: shop.test, rules: [never], paths: [{path: /admin, rules: [testers]}]}]";
    let lanes = format!("{}{domains}", edited(LANES, "rules: [", &format!("rules: [{never}, ")));
    Edge::new(&[&lanes], "stable beta+beta").await.assert_outcomes("beta", "stable").await;
}

#[tokio::test]
async fn no_spelling_escapes_an_opensergo_rule() {
    let rule = "{kind: TrafficLabelRule, spec: {selector: {app: gateway}, trafficLabel: beta, match: [{type: path, condition: '==', value: /admin/users}]}}";
    let edge = Edge::new(&[rule], "stable beta+beta").await;
    for path in ["/admin%2Fusers", "/admin;a/users", "/admin\\users", "/admin//users"] {
        assert_eq!(edge.ask(path).await, "beta", "{path}");
    }
    assert_eq!(edge.ask("/admin%2Fothers").await, "stable");
}

#[tokio::test]
async fn no_spelling_escapes_a_unit_rule() {
    let members = "east@east-a west@west-a";
    let central = "    - {id: central, units: [{code: east}]}\n  domains:";
    let two_rules = edited(
        &edited(SPACE, "  domains:", central),
        "paths: [",
        "paths: [{path: /admin, ruleId: central}, ",
    );
    let edge = Edge::new(&[&two_rules], members).await;
    edge.assert_outcomes("bad_path", "west").await;
    assert_eq!([edge.ask("/admin/../x").await, edge.ask("//admin").await], ["bad_path", "east"]);
    assert_eq!([edge.ask("/admin;jsessionid=1").await, edge.ask("/admin/..;a").await], ["east", "bad_path"]);

    let one_rule =
        Edge::new(&[&edited(SPACE, "path: /,", "path: /admin,")], "east@east-a west@west-a,weight=0").await;
    one_rule.assert_outcomes("west", "east").await;
}

#[tokio::test]
async fn no_spelling_escapes_the_unit_policy_of_the_service_called() {
    let in_centre = with_paths(
        "shop.test",
        "livePolicy: {unitPolicy: UNIT}",
        &[("/admin", "livePolicy: {unitPolicy: CENTER}")],
    );
    Edge::new(&[SPACE, &in_centre], "east@east-a west@west-a")
        .await
        .assert_outcomes("bad_path", "west")
        .await;
}
