//! Health checks, on a paused clock and against real servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use liveway::policy::{HealthCheck, Policy, Service};
use liveway::{Builder, Governance};
use tokio::time::sleep;
use tonic_health::ServingStatus;

use crate::policy::diagnostics::finds;
use crate::rig::*;

const CHECK: &str = "check: {path: /healthz, interval: 1s, timeout: 200ms}";

/// A caller, and the script that answers its health checks.
struct Checked {
    calls: Rig,
    checks: Rig,
}

impl Checked {
    async fn new(policy: &str, members: &str) -> Self {
        Self::of(builder("caller", &[&service(policy)], members)).await
    }

    async fn of(caller: Builder) -> Self {
        let checks = Rig::of(builder("network", &[], "")).await;
        let network = checks.backend.clone();
        let calls = Rig::of(caller.attempt_layer(tower::layer::layer_fn(move |_| network.clone()))).await;
        Self { calls, checks }
    }

    fn fail(&self, hosts: &'static str, act: MakeAct) {
        self.checks.script(move |seen| if hosts.contains(&seen.host) { act() } else { Act::Name });
    }

    /// Starts the checks, and waits until those that keep failing have been noticed.
    async fn settle(&self) {
        self.calls.ask("/", &[]).await;
        sleep(ms(6_000)).await;
    }

    async fn reach(&self) -> String {
        self.calls.reach("/", &[]).await
    }

    fn checks_of(&self, host: &str) -> usize {
        self.checks.seen().iter().filter(|seen| seen.host == host).count()
    }
}

#[tokio::test(start_paused = true)]
async fn checks_begin_with_the_first_call_and_two_failures_take_an_instance_out() {
    let acts: [MakeAct; 4] = [|| Act::Status(503), || Act::Status(302), || Act::Refuse, || Act::Hang];
    for act in acts {
        let caller = Checked::new(&format!("healthPolicy: {{{CHECK}}}"), "a b c").await;
        caller.fail("a", act);
        sleep(ms(60_000)).await;
        assert!(caller.checks.seen().is_empty());

        caller.calls.ask("/", &[]).await;
        sleep(ms(800)).await;
        assert_eq!(caller.reach().await, "a b c");
        sleep(ms(700)).await;
        assert_eq!(caller.reach().await, "b c");

        let metrics = caller.calls.governance.metrics();
        assert_eq!(metric(&metrics, &["liveway_unhealthy_instances"]), 1.0);
        assert_eq!(metric(&metrics, &["liveway_health_checks", "error"]), 2.0);
        assert_eq!(metric(&metrics, &["liveway_requests_total", "client", "\"ok\""]), 201.0);

        caller.fail("", act);
        sleep(ms(1_200)).await;
        assert_eq!(caller.reach().await, "a b c");
    }
}

#[tokio::test(start_paused = true)]
async fn the_counts_are_of_results_in_a_row() {
    let check =
        HealthCheck::get("/healthz").interval(ms(1_000)).timeout(ms(100)).unhealthy_after(3).healthy_after(2);
    let service = Service::new("svc").policy(Policy::new().health_check(check));
    let caller = Checked::of(builder("caller", &[], "a").service(service)).await;
    caller.calls.ask("/", &[]).await;

    let mut unhealthy = String::new();
    for result in "--+---+-++".chars() {
        caller.checks.script(move |_| Act::Status(if result == '+' { 204 } else { 500 }));
        while caller.checks.seen().is_empty() {
            sleep(ms(10)).await;
        }
        unhealthy +=
            &metric(&caller.calls.governance.metrics(), &["liveway_unhealthy_instances"]).to_string();
    }
    assert_eq!(unhealthy, "0000011110");
}

#[tokio::test(start_paused = true)]
async fn with_too_few_healthy_instances_all_are_used() {
    for (min_percent, failing, reached) in [
        ("null", "ab", "c"),
        ("null", "abc", "a b c"),
        ("0", "abc", "no_instance"),
        ("50", "a", "b c"),
        ("50", "ab", "a b c"),
    ] {
        let caller =
            Checked::new(&format!("healthPolicy: {{healthyMinPercent: {min_percent}, {CHECK}}}"), "a b c")
                .await;
        caller.fail(failing, || Act::Status(503));
        caller.settle().await;
        assert_eq!(caller.reach().await, reached, "{min_percent} {failing}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_balancer_heeds_checks_and_calls_spill_to_the_centre() {
    let balancers = [
        "policyType: ROUND_ROBIN",
        "policyType: LEAST_ACTIVE",
        "policyType: SHORTEST_RESPONSE",
        "stickyType: PREFERRED",
    ];
    for balancer in balancers {
        let policy = format!(
            "healthPolicy: {{{CHECK}}}, livePolicy: {{unitPolicy: PREFER_LOCAL_UNIT}}, loadBalancePolicy: {{{balancer}}}"
        );
        let caller =
            builder("caller", &[SPACE, &service(&policy)], "a@west-a b@east-a").location(at("west-a"));
        let caller = Checked::of(caller).await;
        assert_eq!(caller.reach().await, "a");
        caller.fail("a", || Act::Status(503));
        caller.settle().await;
        assert_eq!(caller.reach().await, "b", "{balancer}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_passing_check_does_not_close_a_breaker() {
    let breaker = "circuitBreakPolicies: {errorCodes: [500], consecutiveFailures: 1}";
    let caller = Checked::new(&format!("healthPolicy: {{{CHECK}}}, {breaker}"), "a b").await;
    caller.calls.script(|seen| if seen.host == "a" { Act::Status(500) } else { Act::Name });
    caller.reach().await;
    caller.settle().await;
    assert!(caller.checks_of("a") >= 5);
    assert_eq!(caller.reach().await, "b");
}

#[tokio::test(start_paused = true)]
async fn an_instance_whose_calls_succeed_gets_a_third_of_the_checks_and_can_still_leave() {
    let caller = Checked::new(&format!("healthPolicy: {{{CHECK}}}"), "a b").await;
    let call_for = async |seconds| {
        for _ in 0..seconds * 20 {
            caller.calls.ask("/", &[]).await;
            sleep(ms(50)).await;
        }
    };
    call_for(30).await;
    assert!((9..=11).contains(&caller.checks_of("a")));

    caller.fail("a", || Act::Status(503));
    call_for(5).await;
    assert_eq!(caller.reach().await, "b");
}

#[tokio::test(start_paused = true)]
async fn checks_follow_instances_and_policies_and_end_with_the_governance() {
    let policy = service(&format!("healthPolicy: {{{CHECK}}}"));
    let caller = Checked::of(builder("caller", &[&policy], "a b")).await;
    caller.fail("ac", || Act::Status(503));
    caller.settle().await;

    let governance = caller.calls.governance.clone();
    governance.set_instances("svc", instances("b c"));
    caller.checks.seen();
    caller.settle().await;
    assert_eq!((caller.checks_of("a"), caller.reach().await.as_str()), (0, "b"));

    governance.set_policy([]).unwrap();
    assert_eq!(caller.reach().await, "b c");
    caller.settle().await;
    assert_eq!(caller.checks_of("c"), 0);

    governance.set_policy(documents(&[&policy])).unwrap();
    caller.settle().await;
    assert_eq!(caller.reach().await, "b");

    let Checked { calls, checks } = caller;
    drop((calls, governance));
    checks.seen();
    sleep(ms(10_000)).await;
    assert!(checks.seen().is_empty());
}

#[tokio::test(start_paused = true)]
async fn each_group_has_its_own_check() {
    let policy = "
name: svc
groups:
  - {defaultGroup: true, servicePolicy: {healthPolicy: {check: {path: /default}}}}
  - {name: blue, servicePolicy: {healthPolicy: {check: {path: /blue}}}}
";
    let blue = liveway::Instance::new("svc", "b:80").unwrap().located(liveway::Location::new().group("blue"));
    let caller = Checked::of(builder("caller", &[policy], "a").instances([blue])).await;
    caller.calls.ask("/", &[]).await;
    sleep(ms(100)).await;
    let mut asked =
        Vec::from_iter(caller.checks.seen().iter().map(|seen| format!("{}{}", seen.host, seen.path)));
    asked.sort();
    assert_eq!(asked, ["a/default", "b/blue"]);
}

async fn unhealthy_become(count: f64, governance: &Governance) {
    eventually("health changes", async || {
        metric(&governance.metrics(), &["liveway_unhealthy_instances"]) == count
    })
    .await;
}

#[tokio::test]
async fn a_gateway_checks_a_service_that_requires_a_credential() {
    let policy = "
name: svc
authorized: true
authPolicies: [{application: gateway, type: token, tokenPolicies: [{key: x-token, token: sesame}]}]
servicePolicy: {healthPolicy: {healthyMinPercent: 0, check: {path: '/healthz?deep=1', interval: 20ms, timeout: 20s}}}
";
    let is_healthy = Arc::new(AtomicBool::new(false));
    let health = is_healthy.clone();
    let answer = async move || {
        if health.load(Ordering::Relaxed) { http::StatusCode::OK } else { http::StatusCode::GONE }
    };
    let app = axum::Router::new().route("/healthz", axum::routing::get(answer)).fallback(async || "hello");
    let address = serve(app.layer(govern("svc", &[policy], "").await.server_layer())).await;

    let governance = govern("gateway", &[policy], &address.to_string()).await;
    let gateway = liveway::gateway::Gateway::new(&governance);
    assert_eq!(ask(&gateway, "/", &[]).await, "hello");
    unhealthy_become(1.0, &governance).await;
    assert_eq!(ask(&gateway, "/", &[]).await, "no_instance");
    assert!(
        ask(&liveway::StatusPage::new(&governance), "/status.json", &[]).await.contains("fails its checks")
    );

    is_healthy.store(true, Ordering::Relaxed);
    unhealthy_become(0.0, &governance).await;
    assert_eq!(ask(&gateway, "/", &[]).await, "hello");
}

#[tokio::test]
async fn tonics_health_service_is_asked_and_a_server_without_one_is_healthy() {
    let name = format!("shop.{}", "Orders".repeat(30));
    let (reporter, health) = tonic_health::server::health_reporter();
    let with_health = serve(tonic::service::Routes::new(health).into_axum_router()).await;
    let without = serve(tonic::service::Routes::default().into_axum_router()).await;

    let check = HealthCheck::grpc(&name).interval(ms(20)).timeout(ms(20_000));
    let service = Service::new("svc").policy(Policy::new().health_check(check));
    let governance =
        builder("caller", &[], &format!("{with_health} {without}")).service(service).build().await.unwrap();
    ask(&governance.client(), PLACE, &[]).await;

    // At first the server does not know the name.
    unhealthy_become(1.0, &governance).await;
    for (status, unhealthy) in [(ServingStatus::Serving, 0.0), (ServingStatus::NotServing, 1.0)] {
        reporter.set_service_status(&name, status).await;
        unhealthy_become(unhealthy, &governance).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_renamed_is_checked_and_counted_once() {
    let policy = service(&format!("healthPolicy: {{{CHECK}}}"));
    let renamed = edited(&policy, "name: svc, aliases: [shop.test]", "name: new, aliases: [svc]");
    let caller = Checked::of(builder("caller", &[&policy], "a")).await;
    caller.settle().await;

    for policy in [&renamed, &policy] {
        caller.calls.governance.set_policy(documents(&[policy])).unwrap();
        caller.settle().await;
        caller.checks.seen();
        sleep(ms(10_000)).await;
        let checks = caller.checks_of("a");
        assert!((9..=11).contains(&checks), "{checks} checks under {policy}");
    }
    // Each name has had one call since it last became a service.
    let metrics = caller.calls.governance.metrics();
    for name in ["\"svc\"", "\"new\""] {
        assert_eq!(metric(&metrics, &["liveway_requests_total", "client", "\"ok\"", name]), 1.0);
    }
}

#[test]
fn a_check_that_cannot_work_is_reported() {
    for (check, start, part) in [
        ("interval: 1s", "error missing-field", "either"),
        ("path: /a, grpcService: b", "error missing-field", "either"),
        ("path: healthz", "error wrong-type", "not a path"),
        ("path: /a, timeout: 2", "warning suspicious-unit", "`5s`"),
        ("path: /a, interval: 5", "warning suspicious-unit", "`5s`"),
    ] {
        finds(&[&service(&format!("healthPolicy: {{check: {{{check}}}}}"))], false, start, part);
    }
    let on_a_path =
        "{name: svc, paths: {path: /a, servicePolicy: {healthPolicy: {check: {grpcService: ''}}}}}";
    finds(&[on_a_path], false, "warning no-effect", "a path or a method");
}
