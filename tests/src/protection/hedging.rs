//! Hedging.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use liveway::layer::{BalanceLayer, BreakerLayer, FailoverLayer};
use liveway::policy::{Policy, Retry, Service};
use liveway::{Body, Endpoint, ReqwestMiddleware};
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, ServiceExt};

use crate::policy::diagnostics::finds;
use crate::rig::*;

fn hedging(fields: &str) -> String {
    format!("clusterPolicy: {{type: failover, retryPolicy: {{hedgeDelay: 20, {fields}}}}}")
}

fn first_is_slow(seen: &Seen) -> Act {
    Act::Name.after(if seen.number == 0 { 200 } else { 5 })
}

/// How long a request takes in milliseconds, and when each of its attempts began.
async fn timing(rig: &Rig, request: http::Request<Body>) -> (u128, Vec<u128>) {
    let started = Instant::now();
    let _ = timeout(ms(10_000), rig.client.clone().oneshot(request)).await;
    let seen = rig.seen();
    (
        started.elapsed().as_millis(),
        seen.iter().map(|attempt| (attempt.at - seen[0].at).as_millis()).collect(),
    )
}

fn client_metric(rig: &Rig, name: &str) -> f64 {
    metric(&rig.governance.metrics(), &[name])
}

#[tokio::test(start_paused = true)]
async fn the_first_answer_wins_and_the_loser_is_cancelled_and_not_blamed() {
    let breaker = "circuitBreakPolicies: {consecutiveFailures: 1, errorCodes: [500]}";
    let rig = Rig::new(&format!("{}, {breaker}", hedging("retry: 1")), "a b").await;
    rig.script(first_is_slow);

    let response = rig.client.clone().oneshot(request("/", &[])).await.unwrap();
    let endpoint = response.extensions().get::<Endpoint>().unwrap().clone();
    let seen = rig.seen();
    assert_eq!((Reply::of(response).await.text, endpoint.attempt()), (seen[1].host.clone(), 2));
    assert_ne!(seen[0].host, seen[1].host);
    assert_eq!(seen[1].at - seen[0].at, ms(20));

    let counts = ["hedges_total", "hedges_won", "retries_total", "attempts_in_flight"]
        .map(|name| client_metric(&rig, name));
    assert_eq!(counts, [1.0, 1.0, 0.0, 0.0]);
    assert_eq!(rig.script(|_| Act::Name).reach("/", &[]).await, "a b");
    assert_eq!(client_metric(&rig, "hedges_total"), 1.0);
}

#[tokio::test(start_paused = true)]
async fn hedges_and_retries_share_one_allowance_and_one_deadline() {
    type Script = fn(&Seen) -> Act;
    let cases: [(&str, Script, u128, &[u128]); 9] = [
        ("retry: 2", |_| Act::Name.after(100), 100, &[0, 20, 40]),
        ("retry: 9", |_| Act::Name.after(100), 100, &[0, 20, 40, 60]),
        ("retry: 1, timeout: 50", |_| Act::Hang, 50, &[0, 20]),
        // A failure is followed at once, whether or not another attempt runs.
        (
            "retry: 2, errorCodes: [503]",
            |seen| if seen.number == 0 { Act::Status(503) } else { Act::Name },
            0,
            &[0, 0],
        ),
        (
            "retry: 2",
            |seen| if seen.number == 1 { Act::Reset.after(5) } else { Act::Name.after(100) },
            100,
            &[0, 20, 25],
        ),
        // A hedge that fails does not end the call, and a status that is not listed does.
        (
            "retry: 1, errorCodes: [503]",
            |seen| if seen.number == 1 { Act::Status(503) } else { Act::Name.after(100) },
            100,
            &[0, 20],
        ),
        (
            "retry: 2, errorCodes: [503]",
            |seen| if seen.number == 1 { Act::Status(404) } else { Act::Hang },
            20,
            &[0, 20],
        ),
        ("retry: 1", |_| Act::Reset.after(30), 50, &[0, 20]),
        ("retry: 1, attemptTimeout: 30", |_| Act::Hang, 50, &[0, 20]),
    ];
    for (fields, script, took, starts) in cases {
        let rig = Rig::new(&hedging(fields), "a b c d").await;
        assert_eq!(timing(rig.script(script), request("/", &[])).await, (took, starts.to_vec()), "{fields}");
        assert_eq!(client_metric(&rig, "attempts_in_flight"), 0.0);
    }
}

#[tokio::test(start_paused = true)]
async fn when_all_fail_the_caller_gets_the_last_real_response() {
    let rig = Rig::new(&hedging("retry: 1, errorCodes: [503]"), "a b").await;
    rig.script(|seen| if seen.number == 0 { Act::Reset.after(100) } else { Act::Status(503) });
    assert_eq!(rig.ask("/", &[]).await, "503");
}

#[tokio::test(start_paused = true)]
async fn only_a_call_that_is_safe_to_run_twice_is_hedged() {
    let writes = ", livePolicy: {writeProtect: true, methods: [PUT]}";
    let sticky = ", loadBalancePolicy: {stickyType: PREFERRED}";
    for (fields, more, line, headers, attempts) in [
        ("", "", "PUT /", &[][..], 2),
        ("", "", "POST /", &[], 1),
        ("", "", PLACE, &[], 1),
        ("methods: [Place]", "", PLACE, &[], 2),
        ("methods: [Place]", "", "/", &[], 1),
        ("", writes, "PUT /", &[], 1),
        ("", sticky, "/", &[], 1),
        ("", "", "/", &[("upgrade", "websocket")], 1),
    ] {
        let rig = Rig::new(&(hedging(&format!("retry: 1, {fields}")) + more), "a b").await;
        let (_, starts) = timing(rig.script(first_is_slow), request(line, headers)).await;
        assert_eq!(starts.len(), attempts, "{fields} {more} {line}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hedge_stays_in_its_unit_and_lane_and_wakes_no_reserve() {
    for (members, attempts) in [
        ("a@east-a b@east-b", 2),
        ("a@east-a", 1),
        ("a@east-a b@west-a", 1),
        ("a@east-a+beta b@east-a", 1),
        ("a@east-a b@east-a,weight=0", 1),
    ] {
        let policy =
            service(&format!("{}, livePolicy: {{unitPolicy: PREFER_LOCAL_UNIT}}", hedging("retry: 1")));
        let rig = Rig::of(builder("caller", &[SPACE, LANES, &policy], members).location(at("east-a"))).await;
        let (_, starts) = timing(rig.script(first_is_slow), request("/", &[("x-lane-code", "beta")])).await;
        assert_eq!(starts.len(), attempts, "{members}");
    }

    let backup = instances("b").remove(0).priority(1);
    let rig = Rig::of(builder("caller", &[&service(&hedging("retry: 1"))], "a").instances([backup])).await;
    assert_eq!(timing(rig.script(first_is_slow), request("/", &[])).await, (200, vec![0]));
}

#[tokio::test(start_paused = true)]
async fn a_streamed_body_is_hedged_once_it_has_ended_unless_it_is_too_long() {
    let rig = Rig::new(&hedging("retry: 1, methods: [Place]"), "a b").await;
    rig.script(|seen| if seen.number == 0 { Act::Hang } else { Act::Answer(grpc_response("0")) });
    let (sender, body) = piped();
    tokio::spawn(async move {
        sender.send(data("one ")).unwrap();
        sleep(ms(50)).await;
        sender.send(data("two")).unwrap();
    });

    assert_eq!(send(&rig.client, request(PLACE, &[]).map(|_| body)).await.field("grpc-status"), "0");
    let seen = rig.seen();
    assert_eq!([&seen[0].body, &seen[1].body], ["one two"; 2]);
    assert_eq!((seen[1].at, seen[1].header("grpc-previous-rpc-attempts")), (ms(60), "1"));

    let long = request(PLACE, &[]).map(|_| streamed([data(vec![0; 100_000])]));
    assert_eq!(timing(rig.script(first_is_slow), long).await, (200, vec![0]));
}

#[tokio::test(start_paused = true)]
async fn pushback_stops_further_hedges() {
    let rig = Rig::new(&hedging("retry: 3, methods: [Place], errorCodes: [14]"), "a b c d").await;
    rig.script(|seen| match seen.number {
        0 => Act::Answer(grpc_response("0")).after(100),
        _ => Act::Answer(trailers_only("14", &[("grpc-retry-pushback-ms", "-1")])),
    });
    assert_eq!(timing(&rig, request(PLACE, &[])).await, (100, vec![0, 20]));
}

#[tokio::test(start_paused = true)]
async fn hedges_keep_within_the_budget_and_leave_some_of_it_for_retries() {
    let rig = Rig::new(&hedging("retry: 1"), "a b").await;
    rig.script(|_| Act::Name.after(100));
    futures_util::future::join_all((0..1_000).map(|_| rig.ask("/", &[]))).await;
    assert_eq!(rig.seen().len(), 1_000 + 1_000 / 7 + 70);

    rig.script(|seen| if seen.number % 2 == 0 { Act::Reset } else { Act::Status(204) });
    assert_eq!(rig.run(50).await, ["204"; 50].join(" "));
}

#[tokio::test(start_paused = true)]
async fn a_losers_time_reaches_the_balancer() {
    let rig = Rig::new(
        &format!("{}, loadBalancePolicy: {{policyType: SHORTEST_RESPONSE}}", hedging("retry: 1")),
        "a b",
    )
    .await;
    rig.script(|seen| if seen.host == "a" { Act::Hang } else { Act::Name.after(2) }).run(100).await;
    assert!(client_metric(&rig, "hedges_total") < 20.0);
}

#[tokio::test(start_paused = true)]
async fn stacked_layers_hedge_as_one_and_judge_only_the_winner() {
    let breaker = "circuitBreakPolicies: {consecutiveFailures: 1, errorCodes: [500], outlierMaxPercent: 100}";
    let rig = Rig::new(&format!("{}, {breaker}", hedging("retry: 1")), "a b").await;
    let governance = &rig.governance;
    let inner =
        FailoverLayer::new(governance).layer(BalanceLayer::new(governance).layer(rig.backend.clone()));
    let client = BreakerLayer::new(governance).layer(inner);

    rig.script(|seen| if seen.number == 0 { Act::Status(500).after(30) } else { Act::Hang });
    assert_eq!(ask(&client, "/", &[]).await, "500");
    let seen = rig.seen();
    assert_eq!(rig.script(|_| Act::Name).reach("/", &[]).await, seen[1].host);
}

#[tokio::test]
async fn the_gateway_and_reqwest_hedge_over_real_sockets() {
    let count = Arc::new(AtomicUsize::new(0));
    let app = axum::Router::new().fallback(async move |body: String| {
        if count.fetch_add(1, Ordering::Relaxed).is_multiple_of(2) {
            std::future::pending::<()>().await;
        }
        body
    });
    let members = format!("{} {}", serve(app.clone()).await, serve(app).await);
    let service = Service::new("svc").policy(Policy::new().retry(Retry::new(1).hedge_after(ms(20))));
    let governance = builder("gateway", &[], &members).service(service).build().await.unwrap();

    let url = format!("PUT http://{}/", serve_gateway(&governance).await);
    let put = request(&url, &[("host", "svc")]).map(|_| streamed([data("a body")]));
    assert_eq!(timeout(ms(20_000), send(&plain(), put)).await.unwrap().text, "a body");

    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    let client =
        reqwest_middleware::ClientBuilder::new(http).with(ReqwestMiddleware::new(&governance)).build();
    let response = client.put("http://svc/").body("another").timeout(ms(20_000)).send().await.unwrap();
    assert_eq!(response.text().await.unwrap(), "another");
    assert_eq!(metric(&governance.metrics(), &["hedges_total"]), 2.0);
}

#[test]
fn a_delay_that_can_never_take_effect_is_reported() {
    finds(&[&service(&hedging("retry: 0"))], false, "warning no-effect", "nothing is hedged");
    finds(
        &[&service(&hedging("retry: 1, attemptTimeout: 20"))],
        false,
        "warning no-effect",
        "times out before",
    );
    let external = format!("{{name: a.test, external: true, servicePolicy: {{{}}}}}", hedging("retry: 1"));
    finds(&[&external], false, "warning no-effect", "`hedgeDelay`");
}
