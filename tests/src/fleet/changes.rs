//! Instances that come, go and change a few at a time.

use std::collections::BTreeMap;
use std::time::Instant;

use futures_util::future::join_all;
use liveway::source::Etcd;
use liveway::{Governance, Instance};

use super::etcd::Cluster;
use crate::rig::*;

const IN_TURN: &str = "loadBalancePolicy: {policyType: ROUND_ROBIN}";

/// The words for instances `n0`, `n1` and so on. With forty, a single change does not rebuild the pool.
fn numbered(count: usize) -> String {
    Vec::from_iter((0..count).map(|number| format!("n{number}"))).join(" ")
}

/// The instances that two rounds of `count` calls in turn reach.
async fn reached(rig: &Rig, count: usize) -> Vec<String> {
    rig.shares(2 * count, "/", &[]).await.into_keys().collect()
}

#[tokio::test(start_paused = true)]
async fn a_fed_instance_hides_a_listed_one_and_one_under_an_alias_hides_both() {
    let listed = Vec::from_iter((0..40).map(|number| format!("{{service: svc, address: 'n{number}:80'}}")));
    let listed = format!("instances: [{}]", listed.join(","));
    let rig = Rig::of(builder("caller", &[&service(IN_TURN), &listed], "")).await;
    let mut random = fastrand::Rng::with_seed(3);
    let mut fed: [BTreeMap<usize, u32>; 2] = Default::default();

    for _ in 0..150 {
        let layer = random.usize(..2);
        let number = random.usize(36..44);
        if random.bool() {
            fed[layer].insert(number, random.u32(..2));
        } else {
            fed[layer].remove(&number);
        }
        let instance = |(number, weight): (&usize, &u32)| {
            Instance::new("svc", format!("n{number}:80")).unwrap().weight(*weight)
        };
        rig.governance.set_instances(["svc", "shop.test"][layer], fed[layer].iter().map(instance));

        let mut weights: BTreeMap<_, _> = (0..40).map(|number| (number, 1)).collect();
        weights.extend(fed.iter().flatten());
        let with_weight = weights.iter().filter(|(_, weight)| **weight > 0);
        let mut expected: Vec<_> = with_weight.map(|(number, _)| format!("n{number}")).collect();
        expected.sort();
        assert_eq!(reached(&rig, 44).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_breaker_stays_with_its_address_while_others_come_and_go() {
    let breaker =
        "circuitBreakPolicies: [{errorCodes: [500], minCallsThreshold: 1, waitDurationInOpenState: 900}]";
    let others = numbered(40);
    let rig = Rig::new(&format!("{IN_TURN}, {breaker}"), &format!("bad {others}")).await;
    rig.script(|seen| if seen.host == "bad" { Act::Status(500) } else { Act::Name }).run(90).await;
    rig.script(|_| Act::Name);

    for (members, count) in [("bad new", 41), ("bad,weight=5 new", 41), ("bad,weight=5", 40)] {
        rig.governance.set_instances("svc", instances(&format!("{members} {others}")));
        let reached = reached(&rig, 42).await;
        assert!(!reached.contains(&"bad".to_owned()), "with {members}");
        assert_eq!(reached.len(), count, "with {members}");
    }

    // No call is made between these two, and the heir takes the position that the bad instance had.
    rig.governance.set_instances("svc", instances(&others));
    rig.governance.set_instances("svc", instances(&format!("heir {others}")));
    assert!(reached(&rig, 41).await.contains(&"heir".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn the_same_instances_in_another_order_publish_nothing() {
    let governance = govern("caller", &[], "a b c").await;
    let version = governance.version();
    governance.set_instances("svc", instances("c a,weight=1 b a"));
    assert_eq!(governance.version(), version);
}

/// Registers an instance as its process would.
async fn register(client: &etcd_client::Client, service: &str, host: &str) {
    let key = format!("/liveway/v1/live/instances/{service}/{host}:80");
    let value = format!(r#"{{"service": "{service}", "address": "{host}:80"}}"#);
    client.clone().put(key, value, None).await.unwrap();
}

#[tokio::test]
async fn a_burst_in_etcd_is_published_once_a_tick_and_its_repetition_not_at_all() {
    let etcd = Cluster::start().await;
    let client = etcd_client::Client::connect([&etcd.url], None).await.unwrap();
    let rig = Rig::of(Governance::builder("caller").source(Etcd::new([&etcd.url]))).await;

    // The watch brings events in order, so a burst has been taken in once the instance after it is called.
    let publications_for_burst = async |last: &str| {
        let version = rig.governance.version();
        let one = async |number: usize| {
            register(&client, &format!("s{}", number % 50), &format!("n{number}")).await
        };
        join_all((0..500).map(one)).await;
        register(&client, "svc", last).await;
        eventually(last, async || rig.run(1).await == last).await;
        rig.governance.version() - version
    };

    let started = Instant::now();
    let publications = publications_for_burst("first").await;
    let ticks = started.elapsed().as_millis() as u64 / 50 + 2;
    assert!(publications <= ticks, "{publications} publications in {ticks} ticks");

    assert_eq!(publications_for_burst("second").await, 1);
}
