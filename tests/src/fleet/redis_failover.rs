//! A Redis whose primary changes: behind sentinels, or among replicated nodes.

use tokio::time::sleep;

use crate::rig::redis::{Pair, Redis, hourly};
use crate::rig::*;

const PASSWORDS: &str = "requirepass sesame\nmasterauth sesame\nrepl-diskless-sync-delay 0";

async fn primary_and_replica() -> [Redis; 2] {
    let primary = Redis::start(PASSWORDS).await;
    let replica = Redis::start(&format!("{PASSWORDS}\nreplicaof 127.0.0.1 {}", primary.address.port())).await;
    replica.comes_to_say("INFO replication", "master_link_status:up").await;
    [primary, replica]
}

/// A sentinel that is its own quorum, and has found the replica of `primary`.
async fn sentinel_of(primary: &Redis) -> Redis {
    let lines = [
        "requirepass watchword",
        &format!("sentinel monitor limits 127.0.0.1 {} 1", primary.address.port()),
        "sentinel auth-pass limits sesame",
        "sentinel down-after-milliseconds limits 2000",
    ];
    let sentinel = Redis::start(&lines.join("\n")).await;
    sentinel.comes_to_say("SENTINEL REPLICAS limits", "master-link-status\nok").await;
    sentinel
}

fn through(sentinels: &str) -> String {
    format!(
        "type: SENTINEL, address: '{sentinels}', password: sesame, sentinelPassword: watchword, timeout: 1s"
    )
}

async fn comes_to_have(permits: usize, redis: &Redis) {
    eventually("the permits are replicated", async || redis.permits("all").await == permits).await;
}

async fn comes_to_name(primary: &Redis, sentinel: &Redis) {
    sentinel
        .comes_to_say("SENTINEL GET-MASTER-ADDR-BY-NAME limits", &primary.address.port().to_string())
        .await;
}

#[tokio::test]
async fn the_count_goes_on_in_the_replica_that_a_sentinel_promotes() {
    let [mut primary, replica] = primary_and_replica().await;
    let mut sentinel = sentinel_of(&primary).await;
    let (dead_sentinel, _closed) = closed_port();
    let parameters = through(&format!("{dead_sentinel},{}", sentinel.address));
    let pair = Pair::with(&hourly("all", 20, &format!("{parameters}, masterName: limits"))).await;

    assert_eq!(pair.burst(3, &[]).await, 6);
    comes_to_have(6, &replica).await;
    primary.kill().await;
    comes_to_name(&replica, &sentinel).await;
    assert_eq!((pair.burst(3, &[]).await, pair.fallbacks()), (6, 0));

    // The primary that is known stays in use without any sentinel.
    sentinel.kill().await;
    sleep(ms(2_100)).await;
    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (8, 0));
    assert_eq!(replica.permits("all").await, 20);
}

#[tokio::test]
async fn a_planned_failover_is_followed_while_the_old_primary_still_takes_writes() {
    let [primary, replica] = primary_and_replica().await;
    let sentinel = sentinel_of(&primary).await;
    let pair = Pair::with(&hourly("all", 10, &through(&sentinel.address.to_string()))).await;
    assert_eq!(pair.burst(1, &[]).await, 2);
    comes_to_have(2, &replica).await;

    sentinel.comes_to_say("SENTINEL FAILOVER limits", "OK").await;
    comes_to_name(&replica, &sentinel).await;
    sleep(ms(2_100)).await;
    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (8, 0));
    assert_eq!(replica.permits("all").await, 10);
}

#[tokio::test]
async fn the_log_says_which_master_a_sentinel_lacks_or_that_one_must_be_named() {
    let primary = Redis::start("").await;
    let monitors =
        ["one", "two"].map(|name| format!("sentinel monitor {name} 127.0.0.1 {} 1", primary.address.port()));
    let sentinel = Redis::start(&monitors.join("\n")).await;

    for (name, expected) in [("three", "no master `three`"), ("", "2 masters: name one with `masterName`")] {
        let limit = hourly("all", 10, &format!("type: sentinel, masterName: '{name}', timeout: 1s"));
        let policy = format!("{{name: gateway, servicePolicy: {{rateLimitPolicies: {limit}}}}}");
        let files = folder(&[("a.yaml", &policy)]);
        let arguments = format!("--policy {} --redis redis://{}", files.path().display(), sentinel.address);
        let (gateway, _) = Server::gateway(&arguments).await;

        send(&plain(), request(&format!("http://{}/", gateway.address), &[])).await;
        eventually(expected, async || gateway.log().contains(expected)).await;
    }
}

#[tokio::test]
async fn of_replicated_nodes_the_one_that_is_primary_counts() {
    let [first, second] = primary_and_replica().await;
    let nodes = format!("address: '{},{}'", second.address, first.address);
    let pair =
        Pair::with(&hourly("all", 10, &format!("type: REPLICATED, {nodes}, password: sesame, timeout: 1s")))
            .await;
    assert_eq!(pair.burst(2, &[]).await, 4);
    comes_to_have(4, &second).await;

    second.run("REPLICAOF NO ONE").await;
    first.run(&format!("REPLICAOF 127.0.0.1 {}", second.address.port())).await;
    sleep(ms(200)).await;
    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (6, 0));
    assert_eq!(second.permits("all").await, 10);
}

#[test]
fn joylives_types_load_without_a_warning_and_what_has_no_effect_gets_one() {
    let warnings = |parameters: &str| {
        let limit = hourly("all", 1, parameters);
        load(&[&service(&format!("rateLimitPolicies: [{limit}]"))]).warnings.to_string()
    };

    for parameters in [
        "type: Single",
        "type: CLUSTER",
        "type: REPLICATED",
        "type: MASTER_SLAVE",
        "type: SENTINEL, sentinelUser: a, sentinelPassword: b, masterName: c",
    ] {
        assert_eq!(warnings(parameters), "", "{parameters}");
    }
    for (parameters, expected) in [
        ("type: sentinal", "`SENTINEL`"),
        ("type: CLUSTER, database: 2", "only database 0"),
        ("masterName: c", "no parameter `masterName`"),
    ] {
        assert!(warnings(parameters).contains(expected), "{}", warnings(parameters));
    }
}
