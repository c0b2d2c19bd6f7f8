//! Rate limits in a real Redis.

use std::net::SocketAddr;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::rig::*;

async fn redis(address: SocketAddr, more: &str) -> (tokio::process::Child, tempfile::TempDir) {
    let data = folder(&[]);
    (
        daemon(
            "redis-server",
            &format!("--bind 127.0.0.1 --port {} --dir {} {more}", address.port(), data.path().display()),
            address,
        )
        .await,
        data,
    )
}

fn limit(windows: &str, parameters: &str) -> String {
    format!(
        "rateLimitPolicies: [{{realizeType: Redis, slidingWindows: [{windows}], parameters: {{{parameters}}}}}]"
    )
}

#[tokio::test]
async fn three_processes_admit_one_rate_together() {
    let address = spare_port();
    let (_redis, policy) = (
        redis(address, "").await,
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
    let _redis = redis(address, "--requirepass sesame").await;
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
    let (mut server, link) = (redis(address, "").await, Link::to(address).await);
    let policy = service(&limit("{threshold: 4, timeWindowInMs: 600000}", ""));
    let governance =
        builder("svc", &[&policy], "").redis(&format!("redis://{}", link.address)).build().await.unwrap();
    let (app, fallbacks) =
        (provider(governance.server_layer()), || metric(&governance.metrics(), &["redis_fallbacks"]));
    assert_eq!(ask(&app, "/", &[]).await, "/");
    link.delay(Link::CUT);
    assert_eq!(admitted(&app, 9, "/", &[]).await, 3);
    link.delay(0);
    server.0.kill().await.unwrap();
    assert_eq!((admitted(&app, 9, "/", &[]).await, fallbacks() >= 18.0), (0, true));
    let _server = redis(address, "").await;
    eventually("Redis decides again", async || ask(&app, "/", &[]).await == "/").await;
}
