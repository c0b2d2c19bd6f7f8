//! Choosing among instances.

use std::collections::BTreeSet;
use std::time::SystemTime;

use futures_util::StreamExt;
use futures_util::future::join_all;
use liveway::gateway::Gateway;
use tower::ServiceExt;
use tower::layer::layer_fn;

use crate::rig::*;

async fn balanced(fields: &str, members: &str) -> Rig {
    Rig::new(&format!("loadBalancePolicy: {{{fields}}}"), members).await
}

#[tokio::test]
async fn weights_give_exact_proportions_and_zero_gives_none() {
    Rig::new("", "a,weight=1 b,weight=1 c,weight=2 d,weight=0")
        .await
        .spreads(&[], &[("a", 25.0), ("b", 25.0), ("c", 50.0)])
        .await;
    Rig::new("", "a,weight=0 b,weight=0").await.spreads(&[], &[("a", 50.0), ("b", 50.0)]).await;
    Rig::new("", "a,weight=0.25 b,weight=-1").await.spreads(&[], &[("a", 20.0), ("b", 80.0)]).await;
}

const BALANCERS: [&str; 5] =
    ["RANDOM", "ROUND_ROBIN", "LEAST_ACTIVE", "SHORTEST_RESPONSE", "WEIGHT_RESPONSE"];

#[tokio::test(start_paused = true)]
async fn a_new_instance_warms_up_under_every_balancer_however_busy_the_others_are() {
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() - 25_000_000;
    let members = format!("old odd,timestamp={started},warmup=100000000 unborn,timestamp={}", started * 2);
    for balancer in BALANCERS {
        let rig = balanced(&format!("policyType: {balancer}"), &members).await;
        rig.spreads(&[], &[("old", 80.0), ("odd", 20.0)]).await;

        let share_under_load = share_of_odd(balancer, &members, || Act::Name.after(50)).await;
        assert!((15..25).contains(&share_under_load), "{balancer}: {share_under_load}");
    }
}

#[tokio::test]
async fn weight_zero_gets_nothing_under_any_balancer_until_no_other_is_left() {
    for balancer in BALANCERS {
        let rig = balanced(&format!("policyType: {balancer}"), "a drained,weight=0").await;
        assert_eq!(rig.reach("/", &[]).await, "a", "{balancer}");

        rig.governance.set_instances("svc", instances("a,weight=0 drained,weight=0"));
        assert_eq!(rig.reach("/", &[]).await, "a drained", "{balancer}");
    }
}

#[tokio::test]
async fn a_drained_instance_loses_its_sticky_users_and_its_cells_calls_but_keeps_its_lane() {
    let sticky = balanced("stickyType: PREFERRED", "a").await;
    assert_eq!(sticky.run(1).await, "a");
    sticky.governance.set_instances("svc", instances("a,weight=0 b"));
    assert_eq!(sticky.run(2).await, "b b");

    let members = "near@east-a,weight=0 far@east-b tester@east-a+beta,weight=0";
    let in_east_a = Rig::of(builder("caller", &[SPACE, LANES], members).location(at("east-a"))).await;
    assert_eq!(in_east_a.reach("/", &[]).await, "far");
    assert_eq!(in_east_a.reach("/", &[("x-lane-code", "beta")]).await, "tester");
}

#[test]
fn explain_lists_no_drained_instance() {
    let members = "instances: [{service: svc, address: 'a:80'}, {service: svc, address: 'b:80', weight: 0}]";
    let loaded = load(&[&service("loadBalancePolicy: {policyType: ROUND_ROBIN}"), members]);
    assert_eq!(explained(&loaded, "", "http://svc/", &[])["instances"], serde_json::json!(["a:80"]));
}

#[tokio::test]
async fn round_robin_takes_turns_in_each_lane() {
    let (rig, mut plain) = (balanced("policyType: ROUND_ROBIN", "a b x+beta y+beta").await, String::new());
    for _ in 0..4 {
        plain += &rig.ask("/", &[]).await;
        rig.ask("/", &[("x-lane-code", "beta")]).await;
    }
    assert!(plain == "abab" || plain == "baba", "{plain}");
}

/// The percentage of 1,000 calls, ten at a time, that go to `odd` when it acts so and the others take 50 ms.
async fn share_of_odd(balancer: &str, members: &str, act: fn() -> Act) -> usize {
    let rig = balanced(&format!("policyType: {balancer}"), members).await;
    rig.script(move |seen| if seen.host == "odd" { act() } else { Act::Name.after(50) });
    futures_util::stream::iter(0..1_000)
        .for_each_concurrent(10, async |_| drop(rig.ask("/", &[]).await))
        .await;
    rig.seen().iter().filter(|seen| seen.host == "odd").count() / 10
}

#[tokio::test(start_paused = true)]
async fn balancers_that_watch_load_shun_the_slow_and_the_quickly_failing() {
    for balancer in ["LEAST_ACTIVE", "SHORTEST_RESPONSE", "WEIGHT_RESPONSE"] {
        assert!(share_of_odd(balancer, "a b odd", || Act::Name.after(500)).await < 10, "{balancer}");
        assert!(share_of_odd(balancer, "a b odd", || Act::Name.after(5)).await > 60, "{balancer}");
        assert!(share_of_odd(balancer, "a b odd", || Act::Status(503)).await < 10, "{balancer}");
        assert!(share_of_odd(balancer, "a b odd", || Act::Status(429)).await < 10, "{balancer}");
        assert!(share_of_odd(balancer, "a b c d e f g h i odd", || Act::Status(503)).await < 5, "{balancer}");
    }
    assert!(share_of_odd("LEAST_ACTIVE, maxCandidates: 1", "a b odd", || Act::Name.after(500)).await > 25);
}

#[tokio::test]
async fn unhealthy_instances_are_used_only_when_too_few_are_healthy() {
    for (least, reached) in [(33, "a"), (34, "a b c")] {
        assert_eq!(
            Rig::new(
                &format!("healthPolicy: {{healthyMinPercent: {least}}}"),
                "a b,state=hangup c,state=suspend"
            )
            .await
            .reach("/", &[])
            .await,
            reached
        );
    }
}

#[tokio::test]
async fn a_sticky_user_has_one_instance_in_every_process_and_a_removal_moves_only_its_users() {
    let homes = async |rig: &Rig| {
        join_all((0..12).map(async |user| rig.ask("/", &[("x-live-uid", &format!("u{user}"))]).await))
            .await
            .concat()
    };
    let (one, other) =
        (balanced("stickyType: PREFERRED", "a b c").await, balanced("stickyType: PREFERRED", "c a b").await);
    let before = homes(&one).await;
    assert_eq!([before.as_str(), &homes(&one).await, &homes(&other).await], ["acacabbcbcbc"; 3]);
    one.governance.set_instances("svc", instances("a c"));
    let after = homes(&one).await;
    assert!(
        before
            .chars()
            .zip(after.chars())
            .all(|(before, after)| after != 'b' && (before == 'b' || before == after)),
        "{after}"
    );
    one.governance.set_instances("svc", instances("a b c"));
    assert_eq!((homes(&one).await, one.reach("/", &[]).await.len()), (after, 1));
}

#[tokio::test]
async fn a_sticky_user_keeps_its_instance_across_cells_and_a_key_replaces_the_user() {
    let policy = service(
        "livePolicy: {unitPolicy: UNIT, cellPolicy: ANY}, loadBalancePolicy: {stickyType: PREFERRED}",
    );
    let rig = Rig::of(builder("caller", &[SPACE, &policy], "a@east-a b@east-b")).await;
    assert_eq!(rig.reach("/", &[("x-live-uid", "alice")]).await.len(), 1);
    let keyed = async |key: u8| {
        let mut request = request("/", &[("x-live-uid", "alice")]);
        request.extensions_mut().insert(liveway::StickyKey::new([key % 10]));
        send(&rig.client, request).await.text
    };
    let homes = join_all((0..20).map(keyed)).await;
    assert!(homes[..10] == homes[10..] && homes.iter().any(|home| *home != homes[0]), "{homes:?}");
}

#[tokio::test]
async fn a_gateway_balances_visitors_without_a_key_and_keeps_each_key_to_one_instance() {
    for (key, with_value) in [
        (
            "type: cookie, key: sid",
            (|value| request("/", &[("cookie", &format!("a=1; sid={value}"))])) as fn(u8) -> _,
        ),
        ("type: header, key: x-cart", |value| request("/", &[("x-cart", &value.to_string())])),
        ("type: query, key: cart", |value| request(&format!("/?cart={value}"), &[])),
        ("type: system, key: clientIp", |value| {
            let mut request = request("/", &[]);
            request.extensions_mut().insert(std::net::SocketAddr::from(([192, 0, 2, value], 80)));
            request
        }),
    ] {
        let policy = service(&format!(
            "loadBalancePolicy: {{policyType: ROUND_ROBIN, stickyType: FIXED, stickyKey: {{{key}}}}}"
        ));
        let network = Rig::new("", "").await.backend;
        let builder =
            builder("gateway", &[&policy], "a b c").attempt_layer(layer_fn(move |_| network.clone()));
        let gateway = Gateway::new(&builder.build().await.unwrap());

        let keyless = join_all((0..3).map(|_| ask(&gateway, "/", &[]))).await;
        assert_eq!(BTreeSet::from_iter(keyless).len(), 3, "{key}");

        let homes =
            join_all((0..40).map(async |call| send(&gateway, with_value(call % 20)).await.text)).await;
        assert_eq!(homes[..20], homes[20..], "{key}");
        assert_eq!(BTreeSet::from_iter(homes).len(), 3, "{key}");
    }
}

#[tokio::test]
async fn a_sticky_key_may_be_the_host() {
    let policy = service("loadBalancePolicy: {stickyType: PREFERRED, stickyKey: {type: host}}");
    let table = "forward_rules: [{expression: default_t(), cluster_name: svc}]";
    let network = Rig::new("", "").await.backend;
    let builder =
        builder("gateway", &[&policy, table], "a b c").attempt_layer(layer_fn(move |_| network.clone()));
    let gateway = Gateway::new(&builder.build().await.unwrap());

    let visit = async |call: u8| ask(&gateway, &format!("http://tenant{}.test/", call % 20), &[]).await;
    let homes = join_all((0..40).map(visit)).await;
    assert_eq!(homes[..20], homes[20..]);
    assert_eq!(BTreeSet::from_iter(homes).len(), 3);
}

#[tokio::test]
async fn with_the_consumer_as_sticky_key_all_of_a_callers_users_share_an_instance() {
    let rig = balanced("stickyType: PREFERRED, stickyKey: {type: system, key: consumer}", "a b c").await;
    let call = async |user: u8| rig.ask("/", &[("x-live-uid", &format!("u{user}"))]).await;
    let homes = BTreeSet::from_iter(join_all((0..12).map(call)).await);
    assert!(
        homes.len() == 1 && homes.iter().all(|home| ["a", "b", "c"].contains(&home.as_str())),
        "{homes:?}"
    );
}

#[tokio::test]
async fn fixed_stickiness_fails_once_when_its_instance_is_gone() {
    let rig = balanced("stickyType: FIXED", "a").await;
    assert_eq!(rig.run(1).await, "a");
    rig.governance.set_instances("svc", instances("b"));
    assert_eq!(rig.run(3).await, "no_instance b b");
}

#[tokio::test(start_paused = true)]
async fn a_removed_instance_finishes_its_calls_and_an_emptied_service_recovers() {
    let rig = Rig::of(builder("caller", &[], "a")).await;
    let mut readied = rig.script(|_| Act::Name.after(100)).client.clone();
    ServiceExt::<http::Request<String>>::ready(&mut readied).await.unwrap();
    let meanwhile = async {
        tokio::time::sleep(ms(10)).await;
        rig.governance.set_instances("svc", []);
        rig.governance.set_policy(documents(&[LANES])).unwrap();
        assert_eq!(rig.run(1).await, "no_instance");
        rig.governance.set_instances("SVC", instances("b"));
    };
    assert_eq!(tokio::join!(rig.run(1), meanwhile).0, "a");
    assert_eq!(
        Reply::of(tower::Service::call(&mut readied, request("/", &[])).await.unwrap()).await.text,
        "b"
    );
}

#[tokio::test]
async fn the_first_matching_tag_rule_draws_a_destination_with_no_fallback() {
    let to = |weight: u8, key: &str, value: &str| {
        format!("{{weight: {weight}, conditions: [{{key: {key}, opType: IN, values: [{value}]}}]}}")
    };
    let rule = |order: u8, kind: &str, destinations: String| {
        format!(
            "{{order: {order}, conditions: [{{type: header, key: kind, opType: PREFIX, values: [{kind}]}}], destinations: [{destinations}]}}"
        )
    };
    let rules = [
        rule(2, "a", to(0, "cell", "west-a")),
        rule(1, "ab", to(1, "version", "v1") + "," + &to(3, "version", "v2")),
        rule(3, "z", to(1, "version", "v9")),
    ];
    let rig = Rig::new(
        &format!("routePolicies: [{{tagRules: [{}]}}]", rules.join(",")),
        "one,version=v1 two,version=[v2|v3] w@west-a",
    )
    .await;
    rig.spreads(&[("kind", "abc")], &[("one", 25.0), ("two", 75.0)]).await;
    assert_eq!(
        [
            rig.reach("/", &[("kind", "a")]).await,
            rig.reach("/", &[("kind", "z")]).await,
            rig.reach("/", &[]).await
        ],
        ["w", "no_instance", "one two w"]
    );
}
