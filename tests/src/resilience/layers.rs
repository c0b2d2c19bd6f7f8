//! Tower's contract, and the layers one by one.

use std::task::Poll;

use futures_util::future::join_all;
use liveway::layer::*;
use tower::buffer::Buffer;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceBuilder, ServiceExt};

use crate::rig::*;

const RETRY: &str =
    "clusterPolicy: {type: failover, retryPolicy: {retry: 2, errorCodes: [500], timeout: 1000}}";

#[tokio::test(start_paused = true)]
async fn the_inner_service_is_readied_before_every_attempt() {
    let rig = Rig::new(RETRY, "a b c").await;
    rig.script(
        |seen| if seen.number % 3 < 2 { Act::Status(500) } else { Act::Answer(response(200, &[], "done")) },
    );
    let layer = rig.governance.client_layer();
    assert_eq!(ask(&layer.layer(ConcurrencyLimit::new(rig.backend.clone(), 1)), "/", &[]).await, "done");
    assert_eq!(ask(&layer.layer(Buffer::new(rig.backend.clone(), 1)), "/", &[]).await, "done");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_keeps_the_inner_service_that_was_readied_for_it() {
    let (governance, _) = guarded(
        "rateLimitPolicies: [{realizeType: LeakyBucket, maxWaitMs: 1000, slidingWindows: [{threshold: 10}]}]",
    )
    .await;
    let server = governance.server_layer().layer(ConcurrencyLimit::new(Rig::new("", "").await.backend, 1));
    assert_eq!(join_all((0..3).map(|_| ask(&server, "/", &[]))).await, ["svc"; 3]);
}

#[tokio::test(start_paused = true)]
async fn idle_clones_hold_nothing_and_a_stalled_lane_holds_up_no_other() {
    let rig = Rig::new("", "s b+beta").await;
    rig.script(|seen| if seen.host == "b" { Act::Hang } else { Act::Name });
    let client = rig.governance.client_layer().layer(ConcurrencyLimit::new(rig.backend.clone(), 2));
    let _idle =
        join_all((0..50).map(|_| ServiceExt::<http::Request<String>>::ready_oneshot(client.clone()))).await;
    tokio::select! {
        biased;
        _ = ask(&client, "/", &[("x-lane-code", "beta")]) => panic!("beta answered"),
        answer = ask(&client, "/", &[]) => assert_eq!(answer, "s"),
    }
}

#[tokio::test]
async fn a_cap_of_five_admits_five_across_all_routes_and_connections() {
    let (governance, _) = guarded("concurrencyLimitPolicies: [{maxConcurrency: 5}]").await;
    let endless = || {
        axum::routing::get(async || {
            axum::body::Body::from_stream(futures_util::stream::pending::<std::io::Result<String>>())
        })
    };
    let address = serve(
        axum::Router::new().route("/0", endless()).route("/1", endless()).layer(governance.server_layer()),
    )
    .await;
    let held =
        join_all((0..100).map(|n| plain().oneshot(request(&format!("http://{address}/{}", n % 2), &[]))))
            .await;
    assert_eq!(held.iter().filter(|response| response.as_ref().unwrap().status() == 200).count(), 5);
    drop(held);
    eventually("the permits return", async || metric(&governance.metrics(), &["permits_in_use"]) == 0.0)
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_a_response_and_the_service_stays_ready() {
    let mut rig = Rig::new("circuitBreakPolicies: [{level: SERVICE, forceOpen: true}]", "a").await;
    let mut cx = std::task::Context::from_waker(std::task::Waker::noop());
    for _ in 0..2 {
        assert!(matches!(
            Service::<http::Request<String>>::poll_ready(&mut rig.client, &mut cx),
            Poll::Ready(Ok(()))
        ));
        let response = rig.client.call(request("/", &[])).await.unwrap();
        assert_eq!(
            response.extensions().get::<liveway::Refusal>().unwrap().reason(),
            liveway::Reason::CircuitOpen
        );
    }
    let (_, app) = guarded("permissionPolicies: [{type: DENY}]").await;
    let refused: Result<_, std::convert::Infallible> = app.oneshot(request("/", &[])).await;
    assert_eq!(
        refused.unwrap().extensions().get::<liveway::Refusal>().unwrap().reason(),
        liveway::Reason::PermissionDenied
    );
}

#[tokio::test(start_paused = true)]
async fn one_deadline_spans_the_queue_and_dropping_the_call_ends_its_retries() {
    let rig = Rig::new(RETRY, "a b c").await;
    let mut queue = ConcurrencyLimit::new(rig.backend.clone(), 1);
    queue.ready().await.unwrap();
    let started = tokio::time::Instant::now();
    assert_eq!(ask(&rig.governance.client_layer().layer(queue.clone()), "/", &[]).await, "deadline_exceeded");
    assert_eq!((started.elapsed(), rig.seen().len()), (ms(1_000), 0));

    assert!(tokio::time::timeout(ms(50), rig.script(|_| Act::Status(500)).ask("/", &[])).await.is_err());
    tokio::time::sleep(ms(2_000)).await;
    assert_eq!(rig.seen().len(), 1);
}

const EVERYTHING: &str = "
    livePolicy: {unitPolicy: UNIT, cellPolicy: ANY}, loadBalancePolicy: {policyType: ROUND_ROBIN},
    clusterPolicy: {type: failover, retryPolicy: {retry: 1, errorCodes: [500]}},
    routePolicies: [{tagRules: [{destinations: [{conditions: [{key: version, values: [v2]}]}]}]}],
    circuitBreakPolicies: [{errorCodes: [500], minCallsThreshold: 2}],
    faultInjectionPolicies: [{type: error, errorCode: 418, conditions: [{type: query, key: fault, values: ['1']}]}],
    permissionPolicies: [{type: DENY, conditions: [{type: system, key: consumer, values: [spy]}]}],
    concurrencyLimitPolicies: [{maxConcurrency: 1}], rateLimitPolicies: [{slidingWindows: [{threshold: 3}]}]";
const FLEET: &str = "e@east-a+beta,version=v2 old@west-a+beta s@west-a,version=v2 b1@west-a+beta,version=v2 b2@west-a+beta,version=v2";
const BOB_IN_BETA: &[(&str, &str)] = &[("x-live-uid", "bob"), ("x-lane-code", "beta")];

#[tokio::test(start_paused = true)]
async fn each_client_layer_takes_its_own_step_and_no_other() {
    let rig =
        Rig::of(builder("caller", &[SPACE, LANES, &service(EVERYTHING)], FLEET).limit_calls(true)).await;
    let reach = async |layer: liveway::ClientLayer| {
        let client = layer.layer(rig.backend.clone());
        let context = liveway::Context::new().with_user("bob").with_lane("beta");
        let outcomes = context.scope(join_all((0..60).map(|_| ask(&client, "/?fault=1", &[])))).await;
        let keys = rig.seen().iter().any(|seen| seen.header("x-live-uid") == "bob");
        (Vec::from_iter(std::collections::BTreeSet::from_iter(outcomes)).join(" "), keys)
    };
    let governance = &rig.governance;
    assert_eq!(reach(UnitLayer::new(governance).into()).await, ("b1 b2 old s".into(), false));
    assert_eq!(reach(TagRouteLayer::new(governance).into()).await, ("b1 b2 e s".into(), false));
    assert_eq!(reach(LaneLayer::new(governance).into()).await, ("b1 b2 e old".into(), false));
    assert_eq!(
        reach(UnitLayer::new(governance).and(LaneLayer::new(governance))).await,
        ("b1 b2 old".into(), false)
    );
    assert_eq!(reach(PropagateLayer::new(governance).into()).await, ("b1 b2 e old s".into(), true));
    assert_eq!(reach(FaultLayer::new(governance).into()).await, ("fault_injected".into(), false));
    assert!(reach(CallLimitLayer::new(governance).into()).await.0.contains("rate_limited"));
    let in_turn = BalanceLayer::new(governance).layer(rig.backend.clone());
    assert_eq!(
        std::collections::BTreeSet::from_iter(join_all((0..5).map(|_| ask(&in_turn, "/", &[]))).await).len(),
        5
    );
}

#[tokio::test(start_paused = true)]
async fn stacked_layers_act_as_the_whole_stack() {
    let rig = Rig::of(builder("caller", &[SPACE, LANES, &service(EVERYTHING)], FLEET)).await;
    let governance = &rig.governance;
    let client = ServiceBuilder::new()
        .layer(FailoverLayer::new(governance))
        .layer(BreakerLayer::new(governance))
        .layer(UnitLayer::new(governance))
        .layer(TagRouteLayer::new(governance))
        .layer(LaneLayer::new(governance))
        .layer(BalanceLayer::new(governance))
        .layer(FaultLayer::new(governance))
        .layer(PropagateLayer::new(governance))
        .service(rig.backend.clone());
    rig.script(|seen| if seen.host == "b1" { Act::Status(500) } else { Act::Name });
    for _ in 0..10 {
        assert_eq!(ask(&client, "/", BOB_IN_BETA).await, "b2");
    }
    let seen = rig.seen();
    assert_eq!((seen.len(), seen[11].header("x-live-rule-id")), (12, "users"));
    assert_eq!(send(&client, request("/?fault=1", BOB_IN_BETA)).await.status, 418);
    let metrics = governance.metrics();
    assert_eq!(
        [&["client", "\"ok\""][..], &["fault_injected"], &["retries"], &["in_flight"]]
            .map(|parts| metric(&metrics, parts)),
        [10.0, 1.0, 2.0, 0.0]
    );
}

#[tokio::test(start_paused = true)]
async fn failover_and_a_breaker_work_for_a_host_with_no_instances() {
    let rig = Rig::new(
        &format!(
            "{RETRY}, circuitBreakPolicies: [{{level: SERVICE, errorCodes: [500], minCallsThreshold: 3}}]"
        ),
        "",
    )
    .await;
    let client = FailoverLayer::new(&rig.governance)
        .layer(BreakerLayer::new(&rig.governance).layer(rig.backend.clone()));
    rig.script(|_| Act::Status(500));
    assert_eq!([ask(&client, "/", &[]).await, ask(&client, "/", &[]).await], ["500", "circuit_open"]);
    assert_eq!(Vec::from_iter(rig.seen().into_iter().map(|seen| seen.host)), ["svc"; 3]);
}

#[tokio::test(start_paused = true)]
async fn each_server_layer_takes_its_own_step_and_no_other() {
    let governance = &builder("svc", &[SPACE, LANES, &service(EVERYTHING)], "")
        .location(at("east-a"))
        .build()
        .await
        .unwrap();
    let outcomes = async |layer: liveway::ServerLayer| {
        let (app, mut responses) = (provider(layer), Vec::new());
        for _ in 0..4 {
            responses.push(
                app.clone()
                    .oneshot(request("http://shop.test/?user=bob", &[("x-service-consumer", "spy")]))
                    .await
                    .unwrap(),
            );
        }
        Reply::of(responses.pop().unwrap()).await.outcome()
    };
    assert_eq!(outcomes(ContextLayer::new(governance).into()).await, "/");
    assert_eq!(outcomes(TagLayer::new(governance).into()).await, "bob/stable");
    assert_eq!(outcomes(PermissionLayer::new(governance).into()).await, "permission_denied");
    assert_eq!(outcomes(ConcurrencyLimitLayer::new(governance).into()).await, "concurrency_limited");
    assert_eq!(outcomes(RateLimitLayer::new(governance).into()).await, "rate_limited");
    assert_eq!(outcomes(UnitGuardLayer::new(governance).into()).await, "no_user");
    assert_eq!(outcomes(TagLayer::new(governance).and(UnitGuardLayer::new(governance))).await, "wrong_unit");
    let stacked = provider(UnitGuardLayer::new(governance))
        .layer(TagLayer::new(governance))
        .layer(ContextLayer::new(governance));
    assert_eq!(ask(&stacked, "http://shop.test/?user=alice", &[]).await, "alice/stable");
}
