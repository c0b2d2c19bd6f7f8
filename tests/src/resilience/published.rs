//! The examples in JoyLive's service policy document do what its text says.
//!
//! Each test holds a policy with the example's settings. The document itself is not ours to copy: if
//! `LIVEWAY_REFERENCE` names a folder that has it, each test runs on the example as printed too.

use serde_json::Value as Json;
use tokio::time::{Instant, sleep};
use tower::ServiceExt;

use crate::rig::*;

/// The first JSON value that starts a line of a published document and has `field`, as it is printed.
pub(crate) fn printed(file: &str, field: &str) -> Option<String> {
    let text = std::fs::read_to_string(
        std::path::Path::new(&std::env::var_os("LIVEWAY_REFERENCE")?).join("published").join(file),
    )
    .unwrap();
    let value_at = |(start, _): (usize, _)| {
        let mut values = serde_json::Deserializer::from_str(&text[start..]).into_iter::<Json>();
        let value = values.next()?.ok()?;
        value
            .get(0)
            .unwrap_or(&value)
            .get(field)
            .map(|_| text[start..start + values.byte_offset()].to_owned())
    };
    Some(
        text.match_indices('\n')
            .find_map(value_at)
            .unwrap_or_else(|| panic!("{file} has no example with {field}")),
    )
}

/// Services with `own` as their policy, and with the example that has the field that `own` starts with.
fn services(own: &str) -> Vec<String> {
    let example = printed("service-policy.txt", own.split(':').next().unwrap());
    let pasted = example.map(|example| {
        format!(r#"{{"name": "svc", "groups": [{{"defaultGroup": true, "servicePolicy": {example}}}]}}"#)
    });
    [service(own)].into_iter().chain(pasted).collect()
}

const DEMO: &[(&str, &str)] = &[("x-live-ext-demo", "abc")];
const IF_DEMO: &str = "maxWaitMs: 100, conditions: [{type: header, key: x-live-ext-demo, value: [abc]}]";

#[tokio::test]
async fn the_live_policy_prefers_what_is_near_down_to_its_thresholds() {
    let own = "{unitPolicy: PREFER_LOCAL_UNIT, defaultUnitThreshold: 1, cellPolicy: PREFER_LOCAL_CELL, defaultCellThreshold: 3, cellRemotes: [{name: cell1, threshold: 4}]}";
    let space = SPACE.replace("west-a", "cell1").replace("west-b", "cell2").replace("west", "unit2");
    let fleet = |names: &str, cell: &str| {
        names.chars().map(|name| format!("{name},x-live-unit=unit2,x-live-cell={cell} ")).collect::<String>()
    };
    for live in [own.to_owned()].into_iter().chain(printed("service-policy.txt", "writeProtect")) {
        let members = format!("e@east-a {}{}", fleet("abc", "cell1"), fleet("wxyz", "cell2"));
        let location = liveway::Location::new().unit("unit2").cell("cell1");
        let rig = Rig::of(
            builder("caller", &[&space, &service(&format!("livePolicy: {live}"))], &members)
                .location(location),
        )
        .await;
        rig.spreads(
            &[],
            &[("a", 25.0), ("b", 25.0), ("c", 25.0), ("w", 6.25), ("x", 6.25), ("y", 6.25), ("z", 6.25)],
        )
        .await;
        rig.governance.set_instances("svc", instances("e@east-a"));
        assert_eq!(rig.run(1).await, "e");
    }
}

#[tokio::test]
async fn the_lane_policy_redirects_gray_to_beta() {
    for policy in
        services("autoLaneEnabled: true, lanePolicies: [{laneSpaceId: lane-space-1, lanes: {gray: beta}}]")
    {
        let rig = Rig::of(builder(
            "caller",
            &[&LANES.replace("releases", "lane-space-1"), &policy],
            "s b+beta g+gray",
        ))
        .await;
        assert_eq!([rig.reach("/", &[("x-lane-code", "gray")]).await, rig.reach("/", &[]).await], ["b", "s"]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_cluster_policy_retries_codes_statuses_and_exceptions_a_second_apart_for_five_seconds() {
    let own = "clusterPolicy: {type: failover, retryPolicy: {retry: 10, retryInterval: 1000, timeout: 5000, retryStatuses: [500, 502],
        retryExceptions: [java.lang.NullPointerException], codePolicy: {parser: JsonPath, expression: $.code, contentTypes: [application/json]}}}";
    for policy in services(own) {
        let (rig, started) = (Rig::of(builder("caller", &[&policy], "a b")).await, Instant::now());
        rig.script(|seen| match seen.number {
            0 => Act::Status(502),
            1 => Act::Answer(response(200, &[("content-type", "application/json")], r#"{"code": 500}"#)),
            2 => {
                Act::Answer(response(400, &[("x-exception-names", "a.B,java.lang.NullPointerException")], ""))
            }
            _ => Act::Status(503),
        });
        assert_eq!((rig.run(1).await.as_str(), rig.seen().len()), ("503", 4));
        assert!((ms(2_250)..ms(3_760)).contains(&started.elapsed()));
        let started = Instant::now();
        assert_eq!(rig.script(|_| Act::Status(500)).run(1).await, "500");
        assert!((4..=7).contains(&rig.seen().len()) && started.elapsed() < ms(5_000));
    }
}

#[tokio::test]
async fn the_balance_policy_takes_turns() {
    for policy in services("loadBalancePolicy: {policyType: ROUND_ROBIN, stickyType: NONE}") {
        assert!(
            "a b c a b c a b".contains(&Rig::of(builder("caller", &[&policy], "a b c")).await.run(6).await)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_rate_limit_admits_one_matching_request_a_second() {
    let windows =
        "slidingWindows: [{threshold: 1, timeWindowInMs: 1000}, {threshold: 3, timeWindowInMs: 2000}]";
    for policy in
        services(&format!("rateLimitPolicies: [{{realizeType: Resilience4j, {windows}, {IF_DEMO}}}]"))
    {
        let (app, started) = (provider(govern("svc", &[&policy], "").await.server_layer()), Instant::now());
        assert_eq!((admitted(&app, 5, "/", DEMO).await, admitted(&app, 5, "/", &[]).await), (1, 5));
        sleep(ms(950)).await;
        assert_eq!((admitted(&app, 5, "/", DEMO).await, started.elapsed()), (1, ms(1_000)));
    }
}

#[tokio::test(start_paused = true)]
async fn the_concurrency_limit_admits_ten_matching_requests_and_lets_the_next_wait() {
    for policy in services(&format!("concurrencyLimitPolicies: [{{maxConcurrency: 10, {IF_DEMO}}}]")) {
        let (app, started) = (provider(govern("svc", &[&policy], "").await.server_layer()), Instant::now());
        let held =
            futures_util::future::join_all((0..10).map(|_| app.clone().oneshot(request("/", DEMO)))).await;
        assert_eq!(
            (ask(&app, "/", &[]).await.as_str(), ask(&app, "/", DEMO).await.as_str(), started.elapsed()),
            ("/", "concurrency_limited", ms(100))
        );
        drop(held);
        assert_eq!(ask(&app, "/", DEMO).await, "/");
    }
}

#[tokio::test]
async fn the_route_policy_sends_a_units_requests_to_that_unit() {
    let own = "routePolicies: [{tagRules: [{conditions: [{type: header, key: x-live-unit, values: [unit1]}], destinations: [{weight: 100, conditions: [{key: unit, values: [unit1]}]}]}]}]";
    for policy in services(own) {
        let rig = Rig::of(builder("caller", &[&policy], "a@unit1 b@unit2")).await;
        assert_eq!(
            [rig.reach("/", &[("x-live-unit", "unit1")]).await, rig.reach("/", &[]).await],
            ["a", "a b"]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_breaker_opens_on_one_in_five_degrades_and_closes_after_fifty_seconds() {
    let own = "circuitBreakPolicies: [{level: SERVICE, slidingWindowType: count, slidingWindowSize: 5, minCallsThreshold: 1, errorCodes: [500],
        codePolicy: {parser: JsonPath, expression: $.code}, failureRateThreshold: 20, slowCallRateThreshold: 20, slowCallDurationThreshold: 1000,
        waitDurationInOpenState: 50, allowedCallsInHalfOpenState: 3, degradeConfig: {attributes: {degrade-header-1: degraded1}, responseBody: downgraded}}]";
    let failures: [fn(&Seen) -> Act; 2] = [
        |_| Act::Answer(response(200, &[("content-type", "application/json")], r#"{"code": "500"}"#)),
        |_| Act::Name.after(1_001),
    ];
    for (policy, failure) in services(own).iter().flat_map(|policy| failures.map(|failure| (policy, failure)))
    {
        let rig = Rig::of(builder("caller", &[policy], "a")).await;
        assert_eq!(rig.script(|_| Act::Name.after(1_000)).run(9).await, ["a"; 9].join(" "));
        rig.script(failure).run(1).await;
        sleep(ms(49_999)).await;
        let reply = send(&rig.script(|_| Act::Name).client, request("/", &[])).await;
        assert_eq!(
            (reply.status, reply.field("degrade-header-1"), reply.text.contains("downgraded")),
            (200, "degraded1", true)
        );
        sleep(ms(1)).await;
        assert_eq!(rig.run(5).await, "a a a a a");
    }
}

#[tokio::test]
async fn the_skeleton_loads_and_governs_nothing() {
    let own = "[{name: service-provider, groups: [{servicePolicy: {livePolicy: {}, routePolicies: []}, paths: [{path: /echo, matchType: EQUAL, methods: [{name: GET}]}]}]}]";
    for policy in [own.to_owned()].into_iter().chain(printed("service-policy.txt", "groups")) {
        let rig = Rig::of(builder("caller", &[&policy], "")).await;
        rig.governance.set_instances("service-provider", instances("a"));
        assert_eq!(
            (
                rig.ask("http://service-provider/echo", &[]).await.as_str(),
                rig.governance.warnings().is_empty()
            ),
            ("a", true)
        );
    }
}
