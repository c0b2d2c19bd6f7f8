//! Limits and permissions in the server stack. The algorithms are checked against models beside their code.

use futures_util::future::join_all;
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt};

use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn each_algorithm_has_its_burst_and_its_rate() {
    for (fields, burst, after_200_ms) in [
        ("realizeType: TokenBucket", 10, 2),
        ("realizeType: TokenBucket, parameters: {maxBurstSeconds: 3}", 30, 2),
        ("realizeType: Resilience4j", 10, 0),
        ("realizeType: LeakyBucket", 1, 1),
        ("realizeType: SmoothWarmup", 1, 0),
    ] {
        let (_, app) =
            guarded(&format!("rateLimitPolicies: [{{{fields}, slidingWindows: [{{threshold: 10}}]}}]")).await;
        assert_eq!(admitted(&app, 50, "/", &[]).await, burst, "{fields}");
        sleep(ms(200)).await;
        assert_eq!(admitted(&app, 50, "/", &[]).await, after_200_ms, "{fields}");
    }
}

#[tokio::test(start_paused = true)]
async fn requests_wait_their_turn_up_to_max_wait_or_the_queues_capacity() {
    for (parameters, count) in [("{}", 4), ("{capacity: 2}", 3)] {
        let (_, app) = guarded(&format!("rateLimitPolicies: [{{realizeType: LeakyBucket, maxWaitMs: 350, parameters: {parameters}, slidingWindows: [{{threshold: 10}}]}}]")).await;
        let started = Instant::now();
        assert_eq!(
            (admitted(&app, 9, "/", &[]).await, started.elapsed()),
            (count, ms(100 * (count as u64 - 1)))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_names_the_longest_wait_and_spends_no_other_limit() {
    let slow = "{name: slow, slidingWindows: [{threshold: 1, timeWindowInMs: 4200}], conditions: [{type: query, key: slow, values: ['1']}]}";
    let (_, app) =
        guarded(&format!("rateLimitPolicies: [{{name: all, slidingWindows: [{{threshold: 5}}]}}, {slow}]"))
            .await;
    assert_eq!((admitted(&app, 9, "/?slow=1", &[]).await, admitted(&app, 9, "/", &[]).await), (1, 4));
    let [short, long, grpc] = [
        send(&app, request("/", &[])).await,
        send(&app, request("/?slow=1", &[])).await,
        send(&app, request(PLACE, &[])).await,
    ];
    assert_eq!(
        (
            short.status,
            short.field("retry-after"),
            long.field("retry-after"),
            grpc.field("grpc-retry-pushback-ms")
        ),
        (429, "1", "5", "200")
    );
}

#[tokio::test(start_paused = true)]
async fn calls_obey_the_callees_limit_only_if_asked_to() {
    let policy = service("rateLimitPolicies: [{slidingWindows: [{threshold: 2}]}]");
    for (on, outcomes) in [(false, "a a a"), (true, "a a rate_limited")] {
        assert_eq!(Rig::of(builder("caller", &[&policy], "a").limit_calls(on)).await.run(3).await, outcomes);
    }
}

#[tokio::test(start_paused = true)]
async fn a_permit_is_held_until_the_body_ends_fails_or_is_dropped() {
    let ((governance, app), rig) =
        (guarded("concurrencyLimitPolicies: [{maxConcurrency: 1}]").await, Rig::new("", "").await);
    for ending in ["ends", "fails", "is dropped"] {
        let (sender, body) = piped();
        let body = std::sync::Mutex::new(Some(body));
        rig.script(move |_| Act::Answer(response(200, &[], body.lock().unwrap().take().unwrap())));
        let mut body = Some(
            governance
                .server_layer()
                .layer(rig.backend.clone())
                .oneshot(request("/", &[]))
                .await
                .unwrap()
                .into_body(),
        );
        assert_eq!(ask(&app, "/", &[]).await, "concurrency_limited");
        sender.send(if ending == "fails" { Err("cut".into()) } else { trailers(&[]) }).unwrap();
        match body.take_if(|_| ending != "is dropped").as_mut() {
            Some(kept) => assert_eq!(
                (kept.frame().await.is_some(), ask(&app, "/", &[]).await.as_str()),
                (true, "/"),
                "{ending}"
            ),
            None => drop(body),
        }
        assert_eq!(metric(&governance.metrics(), &["permits_in_use"]), 0.0, "{ending}");
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_for_a_permit_is_first_come_first_served_and_bounded() {
    let ((governance, _), rig) = (
        guarded("concurrencyLimitPolicies: [{maxConcurrency: 1, maxWaitMs: 350}]").await,
        Rig::new("", "").await,
    );
    let server = governance.server_layer().layer(rig.script(|_| Act::Name.after(100)).backend.clone());
    let timed = async |n: usize| (ask(&server, &format!("/{n}"), &[]).await, Instant::now());
    let (started, outcomes) = (Instant::now(), join_all((0..1_100).map(timed)).await);
    assert_eq!(Vec::from_iter(rig.seen().into_iter().map(|seen| seen.path)), ["/0", "/1", "/2", "/3"]);
    assert_eq!(
        outcomes.iter().filter(|(outcome, at)| outcome == "concurrency_limited" && *at == started).count(),
        1_100 - 1 - 1_024
    );
}

#[tokio::test]
async fn a_deny_refuses_and_an_allow_must_match() {
    let consumer = |verdict: &str, names: &str| {
        format!(
            "{{type: {verdict}, conditions: [{{type: system, key: consumer, opType: IN, values: [{names}]}}]}}"
        )
    };
    let (_, app) = guarded(&format!(
        "permissionPolicies: [{}, {}]",
        consumer("ALLOW", "shop, spy"),
        consumer("DENY", "spy")
    ))
    .await;
    for (name, status) in [("shop", 200), ("spy", 401), ("other", 401), ("", 401)] {
        assert_eq!(send(&app, request("/", &[("x-service-consumer", name)])).await.status, status, "{name}");
    }
}

#[tokio::test]
async fn forwarded_for_is_believed_only_from_trusted_proxies_and_read_from_the_right() {
    let policy = service(
        "permissionPolicies: [{type: ALLOW, conditions: [{type: system, key: clientIp, values: [192.0.2.1]}]}]",
    );
    let app = provider(
        builder("svc", &[&policy], "").trusted_proxy("10.0.0.0/8").build().await.unwrap().server_layer(),
    );
    for (peer, forwarded, allowed) in [
        ("192.0.2.1:1", "203.0.113.9", true),
        ("203.0.113.9:1", "192.0.2.1", false),
        ("10.0.0.1:1", "203.0.113.9, 192.0.2.1, 10.0.0.2", true),
        ("[::ffff:10.0.0.1]:1", "192.0.2.1:443", true),
        ("10.0.0.1:1", "192.0.2.1, 203.0.113.9", false),
        ("10.0.0.1:1", "192.0.2.1, unknown", false),
        ("", "192.0.2.1", false),
    ] {
        let mut request = request("/", &[("x-forwarded-for", forwarded)]);
        peer.parse().into_iter().for_each(|peer: std::net::SocketAddr| {
            _ = request.extensions_mut().insert(axum::extract::ConnectInfo(peer))
        });
        assert_eq!(send(&app, request).await.status == 200, allowed, "{peer} for {forwarded}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_does_not_wait_for_a_limit_past_its_deadline() {
    let (_, app) = guarded("rateLimitPolicies: [{maxWaitMs: 5000, slidingWindows: [{threshold: 1}]}]").await;
    let (started, soon) = (tokio::time::Instant::now(), [("x-liveway-timeout", "100m")]);
    assert_eq!(
        [ask(&app, "/", &soon).await, ask(&app, "/", &soon).await, ask(&app, "/", &[]).await],
        ["/", "rate_limited", "/"]
    );
    assert_eq!(started.elapsed(), ms(1_000));

    let (_, app) = guarded("concurrencyLimitPolicies: [{maxWaitMs: 5000, maxConcurrency: 1}]").await;
    let _running = tower::ServiceExt::oneshot(app.clone(), request("/", &[])).await;
    assert_eq!((ask(&app, "/", &soon).await.as_str(), started.elapsed()), ("concurrency_limited", ms(1_100)));
}
