//! Rate limits in a real Redis.

use std::net::SocketAddr;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::rig::redis::Redis;
use crate::rig::*;

fn limit(windows: &str, parameters: &str) -> String {
    format!(
        "rateLimitPolicies: [{{realizeType: Redis, slidingWindows: [{windows}], parameters: {{{parameters}}}}}]"
    )
}

#[tokio::test]
async fn three_processes_admit_one_rate_together() {
    let address = spare_port();
    let (_redis, policy) = (
        Redis::start_at(address, "").await,
        folder(&[(
            "a.yaml",
            &service(&limit("{threshold: 300}", &format!("address: '{address}', timeout: 5000"))),
        )]),
    );
    let servers =
        join_all((0..3).map(async |_| Server::start(program("member").env("POLICY", policy.path())).await))
            .await;
    let (client, started) = (plain(), Instant::now());
    let load = async |server: &Server| {
        let mut admitted = 0;
        while started.elapsed() < ms(5_900) {
            admitted += usize::from(
                send(&client, request(&format!("http://{}/", server.address), &[])).await.status == 200,
            );
        }
        admitted
    };
    let counts = join_all(servers.iter().cycle().take(6).map(load)).await;
    println!("admitted in six windows: {counts:?}");
    assert!((1_710..=1_890).contains(&counts.iter().sum::<usize>()) && counts.iter().all(|count| *count > 0));
}

#[tokio::test]
async fn windows_are_all_or_nothing_and_a_password_is_used() {
    let address = spare_port();
    let _redis = Redis::start_at(address, "requirepass sesame").await;
    let policy = limit(
        "{threshold: 5, timeWindowInMs: 600000}, {threshold: 3, timeWindowInMs: 1500}",
        &format!("address: 'redis://{address}', password: sesame, database: 2, timeout: 5000"),
    );
    let ((governance, one), (_, other)) = (guarded(&policy).await, guarded(&policy).await);
    assert_eq!(ask(&one, "/", &[]).await, "/");
    assert_eq!(ask(&other, "/", &[]).await, "/");
    assert_eq!(admitted(&other, 9, "/", &[]).await, 1);
    sleep(ms(1_600)).await;
    assert_eq!(admitted(&one, 9, "/", &[]).await, 2);
    assert!(send(&other, request("/", &[])).await.field("retry-after").parse::<u32>().unwrap() > 500);
    assert_eq!(metric(&governance.metrics(), &["redis_fallbacks"]), 0.0);
}

#[tokio::test]
async fn a_slow_or_dead_redis_leaves_the_limit_to_each_process_until_it_is_back() {
    let address = spare_port();
    let (mut server, link) = (Redis::start_at(address, "").await, Link::to(address).await);
    let policy = service(&limit("{threshold: 4, timeWindowInMs: 600000}", ""));
    let governance =
        builder("svc", &[&policy], "").redis(&format!("redis://{}", link.address)).build().await.unwrap();
    let (app, fallbacks) =
        (provider(governance.server_layer()), || metric(&governance.metrics(), &["redis_fallbacks"]));
    assert_eq!(ask(&app, "/", &[]).await, "/");
    link.delay(Link::CUT);
    assert_eq!(admitted(&app, 9, "/", &[]).await, 3);
    link.delay(0);
    server.kill().await;
    assert_eq!((admitted(&app, 9, "/", &[]).await, fallbacks() >= 18.0), (0, true));
    let _server = Redis::start_at(address, "").await;
    eventually("Redis decides again", async || ask(&app, "/", &[]).await == "/").await;
}

/// Two servers with these limits in one Redis, where `PARAMETERS` stands for its address.
async fn two_servers(address: SocketAddr, limits: &str) -> [axum::Router; 2] {
    let parameters = format!("realizeType: Redis, parameters: {{address: '{address}', timeout: 5s}}");
    let policy = format!("rateLimitPolicies: [{}]", limits.replace("PARAMETERS", &parameters));
    [guarded(&policy).await.1, guarded(&policy).await.1]
}

/// How many of some requests in a row with this API key are admitted.
async fn admitted_for(key: &str, count: usize, app: &axum::Router) -> usize {
    let mut total = 0;
    for _ in 0..count {
        total += admitted(app, 1, "/", &[("x-api-key", key)]).await;
    }
    total
}

async fn redis_keys(address: SocketAddr) -> Vec<String> {
    let mut command = tokio::process::Command::new("redis-cli");
    let listed = command.args(["-p", &address.port().to_string(), "KEYS", "*"]).output().await.unwrap();
    String::from_utf8(listed.stdout).unwrap().lines().map(str::to_owned).collect()
}

const THREE_FOR_EACH_KEY: &str = "{PARAMETERS, name: each, maxKeys: 5, per: {type: header, key: x-api-key}, \
                                  slidingWindows: {threshold: 3, timeWindowInMs: 1h}}";

#[tokio::test]
async fn processes_share_each_keys_limit_and_a_refused_key_spends_nothing_of_everyones() {
    let address = spare_port();
    let _redis = Redis::start_at(address, "").await;
    let for_all = "{PARAMETERS, name: all, slidingWindows: {threshold: 10, timeWindowInMs: 1h}}";
    let [one, other] = two_servers(address, &format!("{for_all}, {THREE_FOR_EACH_KEY}")).await;

    for key in ["secret-a", "secret-b", ""] {
        assert_eq!([admitted_for(key, 2, &one).await, admitted_for(key, 9, &other).await], [2, 1], "{key}");
    }
    assert_eq!(admitted_for("secret-c", 9, &one).await, 1);

    let keys = redis_keys(address).await;
    assert!(keys.iter().all(|key| !key.contains("secret")), "{keys:?}");
    // 0.1.0 counts a limit under this name too.
    assert!(keys.contains(&"liveway:v1:{svc default: all}:0".to_owned()), "{keys:?}");
}

#[tokio::test]
async fn a_flood_of_keys_is_bounded_in_redis_and_neither_resets_a_key_nor_locks_one_out() {
    let address = spare_port();
    let _redis = Redis::start_at(address, "").await;
    let [one, other] = two_servers(address, THREE_FOR_EACH_KEY).await;
    let flood = async |name: &str, requests| {
        for number in 0..100 {
            admitted_for(&format!("{name} {number}"), requests, &other).await;
        }
    };
    assert_eq!([admitted_for("spent", 9, &one).await, admitted_for("regular", 1, &one).await], [3, 1]);

    flood("light", 1).await;
    assert_eq!(admitted_for("late", 9, &one).await, 3);
    flood("heavy", 3).await;
    for (key, expected) in [("spent", 0), ("late", 0), ("regular", 2), ("too late", 0)] {
        assert_eq!(admitted_for(key, 9, &other).await, expected, "{key}");
    }
    // A list for each of 5 lasting keys, 8 provisional ones and the overflow limiter, and the two sets.
    assert_eq!(redis_keys(address).await.len(), 16);
}

#[tokio::test]
async fn without_redis_each_process_still_counts_each_key_by_itself() {
    let (address, _closed) = closed_port();
    let [app, _] = two_servers(address, THREE_FOR_EACH_KEY).await;
    assert_eq!([admitted_for("a", 9, &app).await, admitted_for("b", 9, &app).await], [3, 3]);
}

#[tokio::test]
async fn the_headers_say_what_is_left_in_redis_or_else_in_the_process() {
    let address = spare_port();
    let mut server = Redis::start_at(address, "").await;
    let limit = edited(
        THREE_FOR_EACH_KEY,
        "{threshold: 3, timeWindowInMs: 1h}",
        "[{threshold: 3, timeWindowInMs: 1h}, {threshold: 9, timeWindowInMs: 1ms}], responseHeaders: true",
    );
    let [one, other] = two_servers(address, &limit).await;
    let told = async |app: &axum::Router, key| {
        sleep(ms(5)).await;
        let reply = send(app, request("/", &[("x-api-key", key)])).await;
        // How much of the hour is left depends on how fast the test runs.
        let (hourly, brief) = reply.field("ratelimit").split_once(", ").unwrap();
        let (left, seconds) = hourly.split_once(";t=").unwrap();
        assert!((3_500..=3_600).contains(&seconds.parse().unwrap()), "{hourly}");
        format!("{} {left} {brief}", reply.status)
    };

    assert_eq!(told(&one, "a").await, r#"200 "each.1";r=2 "each.2";r=8;t=1"#);
    assert_eq!(told(&other, "a").await, r#"200 "each.1";r=1 "each.2";r=8;t=1"#);
    assert_eq!(told(&one, "a").await, r#"200 "each.1";r=0 "each.2";r=8;t=1"#);
    assert_eq!(told(&other, "a").await, r#"429 "each.1";r=0 "each.2";r=9;t=0"#);
    server.kill().await;
    assert_eq!(told(&one, "b").await, r#"200 "each.1";r=2 "each.2";r=8;t=1"#);
}

/// The limits of the guide for one service. `KEY` and `ADDRESS` stand for where each is counted.
const BY_KEY_AND_ADDRESS: &str = "\
    {KEY, name: key, maxKeys: 5, per: {type: header, key: x-api-key}, slidingWindows: {threshold: 1, timeWindowInMs: 1h}}, \
    {ADDRESS, name: address, per: {type: system, key: clientIp}, slidingWindows: {threshold: 3, timeWindowInMs: 1h}}";

#[tokio::test]
async fn an_address_that_is_over_its_limit_takes_no_place_from_new_keys_wherever_each_is_counted() {
    let address = spare_port();
    let _redis = Redis::start_at(address, "").await;
    let (dead, _closed) = closed_port();
    let database = |number| {
        format!("realizeType: Redis, parameters: {{address: '{address}', timeout: 5s, database: {number}}}")
    };
    let unreachable = format!("realizeType: Redis, parameters: {{address: '{dead}'}}");

    for (of_keys, of_addresses) in [
        (database(1), database(1)),
        (database(2), database(3)),
        ("realizeType: TokenBucket".to_owned(), database(4)),
        (unreachable.clone(), unreachable),
    ] {
        let limits = BY_KEY_AND_ADDRESS.replace("KEY", &of_keys).replace("ADDRESS", &of_addresses);
        let (governance, app) = guarded(&format!("rateLimitPolicies: [{limits}]")).await;
        let from = |peer: &str| app.clone().layer(axum::Extension(SocketAddr::new(peer.parse().unwrap(), 1)));

        for number in 0..50 {
            admitted_for(&format!("flood {number}"), 1, &from("192.0.2.1")).await;
        }
        assert_eq!(metric(&governance.metrics(), &["limit_keys", ": key"]), 3.0, "{limits}");
        for key in ["a", "b", "c"] {
            assert_eq!(admitted_for(key, 1, &from("192.0.2.2")).await, 1, "{key}: {limits}");
        }
    }
}

#[tokio::test]
async fn a_request_that_one_limit_refuses_spends_nothing_of_another_on_that_server() {
    let address = spare_port();
    let _redis = Redis::start_at(address, "").await;
    let by_tenant = "{PARAMETERS, name: tenant, per: {type: header, key: x-tenant}, responseHeaders: true, \
                     slidingWindows: [{threshold: 9, timeWindowInMs: 1d}, {threshold: 5, timeWindowInMs: 1h}]}";
    let [one, other] = two_servers(address, &format!("{by_tenant}, {THREE_FOR_EACH_KEY}")).await;

    for (key, tenant, expected) in [("a", "x", 3), ("b", "x", 2), ("b", "y", 1)] {
        let mut total = 0;
        for _ in 0..9 {
            total += admitted(&one, 1, "/", &[("x-api-key", key), ("x-tenant", tenant)]).await;
        }
        assert_eq!(total, expected, "{key} of {tenant}");
    }
    let refused = send(&other, request("/", &[("x-api-key", "b"), ("x-tenant", "y")])).await;
    let left = refused.field("ratelimit");
    assert!(left.contains(r#""tenant.1";r=8;"#) && left.contains(r#""tenant.2";r=4;"#), "{left}");
    assert!(refused.field("retry-after").parse::<u32>().unwrap() > 3_000);
}

#[tokio::test]
async fn a_limit_that_names_no_server_says_how_to_name_one() {
    let policy = "{name: gateway, servicePolicy: {rateLimitPolicies: {realizeType: Redis, slidingWindows: {threshold: 1}}}}";
    let files = folder(&[("a.yaml", policy)]);
    let (gateway, _) = Server::gateway(&format!("--policy {}", files.path().display())).await;

    send(&plain(), request(&format!("http://{}/", gateway.address), &[])).await;
    eventually("the fix is logged", async || gateway.log().contains("`--redis`")).await;
}

#[tokio::test]
async fn a_request_waits_for_the_latest_of_its_turns_whichever_limit_gives_it() {
    let address = spare_port();
    let _redis = Redis::start_at(address, "").await;
    let slow = "maxWaitMs: 30s, slidingWindows: {threshold: 1, timeWindowInMs: 300}";
    let loose = "{PARAMETERS, name: loose, slidingWindows: {threshold: 99}}";

    for counted_in in ["PARAMETERS", "realizeType: LeakyBucket"] {
        let [app, _] = two_servers(address, &format!("{{{counted_in}, {slow}}}, {loose}")).await;
        let started = Instant::now();
        assert_eq!(admitted_for("a", 3, &app).await, 3, "{counted_in}");
        assert!(started.elapsed() >= ms(590), "{counted_in}");
    }
}
