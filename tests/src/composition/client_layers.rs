//! Client layers with the user's own between them, and around `Governance::client`.

use std::collections::BTreeSet;

use http::Request;
use liveway::layer::*;
use liveway::{Body, ClientLayer, Context, StickyKey};
use tower::timeout::Timeout;
use tower::{Layer, ServiceExt};

use super::stacking::{Foreign, Hosts, boxed, under};
use crate::rig::*;

const BOB: &[(&str, &str)] = &[("x-live-uid", "bob")];
const UNIT_AND_RETRY: &str = "livePolicy: {unitPolicy: UNIT}, clusterPolicy: {type: failover, retryPolicy: {retry: 2, errorCodes: [500]}}";

async fn two_units(policy: &str) -> Rig {
    let members = "e1@east-a e2@east-a w1@west-a w2@west-a";
    Rig::of(builder("caller", &[SPACE, LANES, &service(policy)], members)).await
}

#[tokio::test(start_paused = true)]
async fn joined_groups_with_an_own_layer_between_route_as_the_whole_stack() {
    for foreign in Foreign::ALL {
        let rig = two_units(UNIT_AND_RETRY).await;
        let governance = &rig.governance;
        let outer = FailoverLayer::new(governance).and(BreakerLayer::new(governance));
        let inner = UnitLayer::new(governance).and(BalanceLayer::new(governance));
        let client =
            under(outer, foreign.around(under(inner, boxed(rig.backend.clone())), &Hosts::default()));

        let mut reached = BTreeSet::new();
        for _ in 0..40 {
            reached.insert(ask(&client, "/", BOB).await);
        }
        assert_eq!(Vec::from_iter(reached), ["w1", "w2"], "{foreign:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_layer_between_sees_the_service_or_the_instance_that_is_called_from_the_first_call_on() {
    for foreign in Foreign::ALL {
        let rig = two_units(UNIT_AND_RETRY).await;
        let governance = &rig.governance;
        // A new stack each time, since a stack knows least of itself at its first call.
        for _ in 0..20 {
            let hosts = Hosts::default();
            let inner = under(
                UnitLayer::new(governance),
                under(BalanceLayer::new(governance), boxed(rig.backend.clone())),
            );
            let client = under(FailoverLayer::new(governance), foreign.around(inner, &hosts));

            let called = ask(&client, "/", BOB).await;
            let expected = if foreign.passes_readiness_on() { "svc" } else { &called };
            assert_eq!(hosts.take(), [expected], "{foreign:?}");
            ask(&client, "/", BOB).await;
            assert_eq!(hosts.take(), ["svc"], "{foreign:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_first_call_behind_a_buffer_spends_one_permit_and_counts_one_attempt() {
    let policy = service("rateLimitPolicies: [{slidingWindows: [{threshold: 2}]}]");
    let rig = Rig::of(builder("caller", &[&policy], "a").limit_calls(true)).await;
    let inner = under(rig.governance.client_layer(), boxed(rig.backend.clone()));
    let client =
        under(CallLimitLayer::new(&rig.governance), Foreign::Buffer.around(inner, &Hosts::default()));

    for expected in ["a", "a", "rate_limited"] {
        assert_eq!(ask(&client, "/", &[]).await, expected);
    }
    let status = send(&liveway::StatusPage::new(&rig.governance), request("/status.json", &[])).await.json();
    let instance = &status["services"][0]["instances"][0];
    assert_eq!((&instance["attempts"], &instance["inFlight"]), (&2.into(), &0.into()));
}

#[tokio::test(start_paused = true)]
async fn a_layer_between_may_choose_the_lane_and_the_sticky_key() {
    let policy = service("loadBalancePolicy: {stickyType: PREFERRED}");
    let rig = Rig::of(builder("caller", &[LANES, &policy], "s b1+beta b2+beta b3+beta")).await;
    let inner = under(rig.governance.client_layer(), boxed(rig.backend.clone()));
    let choosing = inner.map_request(|mut request: Request<Body>| {
        request.extensions_mut().insert(Context::new().with_lane("beta"));
        request.extensions_mut().insert(StickyKey::new("one cart"));
        request
    });
    let client = under(FailoverLayer::new(&rig.governance), boxed(choosing));

    let mut reached = BTreeSet::new();
    for user in 0..20 {
        reached.insert(ask(&client, "/", &[("x-live-uid", &user.to_string())]).await);
    }
    assert!(reached.len() == 1 && !reached.contains("s"), "{reached:?}");
}

#[tokio::test(start_paused = true)]
async fn a_timeout_between_a_breaker_and_the_balancer_counts_against_the_instance() {
    let policy =
        "circuitBreakPolicies: [{minCallsThreshold: 2}], loadBalancePolicy: {policyType: ROUND_ROBIN},
                  clusterPolicy: {type: failover, retryPolicy: {retry: 1}}";
    let rig = Rig::new(policy, "hung well").await;
    rig.script(|seen| if seen.host == "hung" { Act::Hang } else { Act::Name });
    let governance = &rig.governance;
    let balanced = under(BalanceLayer::new(governance), boxed(rig.backend.clone()));
    let outer = FailoverLayer::new(governance).and(BreakerLayer::new(governance));
    let client = under(outer, boxed(Timeout::new(balanced, ms(100))));

    for _ in 0..10 {
        assert_eq!(ask(&client, "/", &[]).await, "well");
    }
    assert_eq!(rig.seen().iter().filter(|seen| seen.host == "hung").count(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_layer_between_that_changes_the_host_gets_that_hosts_treatment() {
    let other = "{instances: [{service: other, address: 'o:80'}]}";
    let rig = Rig::of(builder("caller", &[other], "a")).await;
    for (url, host, user) in [("http://other/", "o", "bob"), ("http://example.test/", "example.test", "")] {
        let inner = under(BalanceLayer::new(&rig.governance), boxed(rig.backend.clone()));
        let redirecting = inner.map_request(move |mut request: Request<Body>| {
            *request.uri_mut() = url.parse().unwrap();
            request
        });
        let client = under(PropagateLayer::new(&rig.governance), boxed(redirecting));
        assert_eq!(ask(&client, "/", BOB).await, host);
        assert_eq!(rig.seen()[0].header("x-live-uid"), user);
    }
}

#[tokio::test]
async fn layers_around_the_ready_made_client_send_the_keys_to_services_only() {
    let instance = serve(echo()).await;
    let outside = serve(echo()).await;
    let governance = &govern("caller", &[&service("")], &instance.to_string()).await;
    let layers: [ClientLayer; 5] = [
        governance.client_layer(),
        FailoverLayer::new(governance).into(),
        PropagateLayer::new(governance).into(),
        BalanceLayer::new(governance).into(),
        FailoverLayer::new(governance).and(PropagateLayer::new(governance)),
    ];
    for layer in &layers {
        for foreign in Foreign::ALL {
            let client = layer.layer(foreign.around(boxed(governance.client()), &Hosts::default()));
            for _ in 0..2 {
                let sent = ask(&client, "/", BOB).await;
                assert_eq!(sent.matches("x-live-uid: bob").count(), 1, "{layer:?} {foreign:?}: {sent}");
                assert_eq!(sent.matches("x-live-uid=bob").count(), 1, "{layer:?} {foreign:?}: {sent}");
            }
            let sent = ask(&client, &format!("http://{outside}/"), BOB).await;
            assert!(sent.starts_with("GET") && !sent.contains("bob"), "{layer:?} {foreign:?}: {sent}");
        }
    }
    let calls = (layers.len() * Foreign::ALL.len() * 2) as f64;
    assert_eq!(metric(&governance.metrics(), &["requests_total", "client", "\"ok\""]), calls);
}

#[tokio::test(start_paused = true)]
async fn a_layer_between_that_turns_an_unknown_host_into_a_service_gets_every_step() {
    for foreign in Foreign::ALL {
        let rig = two_units(UNIT_AND_RETRY).await;
        let governance = &rig.governance;
        let inner = under(BalanceLayer::new(governance), boxed(rig.backend.clone()));
        let aliasing = inner.map_request(|mut request: Request<Body>| {
            *request.uri_mut() = "http://svc/".parse().unwrap();
            request
        });
        let outer = UnitLayer::new(governance).and(PropagateLayer::new(governance));
        let client = under(outer, foreign.around(boxed(aliasing), &Hosts::default()));

        for _ in 0..20 {
            let host = Context::new().with_user("bob").scope(ask(&client, "http://svc.internal/", &[])).await;
            assert!(host.starts_with('w'), "{foreign:?}: {host}");
        }
        assert!(rig.seen().iter().all(|seen| seen.header("x-live-uid") == "bob"), "{foreign:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_context_that_a_layer_between_gives_holds_from_the_first_call_on() {
    for foreign in Foreign::ALL {
        let rig = two_units(UNIT_AND_RETRY).await;
        rig.script(|_| Act::Name.after(150));
        let governance = &rig.governance;
        let inner = under(UnitLayer::new(governance), boxed(rig.backend.clone()));
        let giving = inner.map_request(|mut request: Request<Body>| {
            request.extensions_mut().insert(Context::new().with_user("alice").with_timeout(ms(20)));
            request
        });
        let outer = FailoverLayer::new(governance).and(PropagateLayer::new(governance));
        let client = under(outer, foreign.around(boxed(giving), &Hosts::default()));

        let outcome = Context::new().with_user("bob").scope(ask(&client, "/", &[])).await;
        assert_eq!(outcome, "deadline_exceeded", "{foreign:?}");
        let [seen] = &rig.seen()[..] else { panic!("{foreign:?} did not make one attempt") };
        assert!(seen.host.starts_with('e') && seen.header("x-live-uid") == "alice", "{foreign:?}: {seen:?}");
    }
}
