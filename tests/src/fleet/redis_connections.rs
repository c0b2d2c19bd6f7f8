//! Connections to Redis that are new, idle or lost.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::rig::redis::{Pair, Redis, hourly};
use crate::rig::*;

async fn ten_an_hour(address: SocketAddr) -> Pair {
    Pair::with(&hourly("all", 10, &format!("address: '{address}', timeout: 1s"))).await
}

#[tokio::test]
async fn simultaneous_requests_wait_for_the_first_connection() {
    let redis = Redis::start("").await;
    let link = Link::to(redis.address).await;
    link.delay(20);
    let pair = ten_an_hour(link.address).await;

    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (10, 0));
    assert!(redis.run("INFO clients").await.contains("connected_clients:3"));
}

#[tokio::test]
async fn a_connection_that_redis_closed_for_idling_lets_nothing_more_through() {
    let redis = Redis::start("timeout 1").await;
    let pair = ten_an_hour(redis.address).await;
    assert_eq!(pair.burst(1, &[]).await, 2);

    redis.comes_to_say("INFO clients", "connected_clients:1\r").await;
    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (8, 0));
}

#[tokio::test]
async fn redis_decides_at_once_after_it_has_lost_its_clients_its_scripts_or_everything() {
    let mut redis = Redis::start("").await;
    let pair = ten_an_hour(redis.address).await;

    for command in ["PING", "CLIENT KILL TYPE normal", "CLIENT KILL TYPE normal", "SCRIPT FLUSH"] {
        redis.run(command).await;
        // The connections' tasks get a turn. A script that is sent before they see the close counts as lost.
        sleep(ms(20)).await;
        assert_eq!(pair.burst(1, &[]).await, 2, "{command}");
    }
    assert_eq!(redis.permits("all").await, 8);

    redis.kill().await;
    let restarted = Redis::start_at(redis.address, "").await;
    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (10, 0));
    assert_eq!(restarted.permits("all").await, 10);
}

/// What a [`relay`] does to the connections that it has when it is told to.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    /// They are closed when the client next writes, as by a firewall that has forgotten them.
    ResetOnWrite,
    /// What the client writes is swallowed.
    Swallow,
    /// What the client writes arrives, and they are closed in place of a script's reply.
    LoseReply,
}

async fn relay(target: SocketAddr) -> (SocketAddr, Arc<watch::Sender<Fault>>) {
    let (address, socket) = bind().await;
    let faults = Arc::new(watch::Sender::new(Fault::None));
    let shared = faults.clone();
    tokio::spawn(async move {
        while let Ok((client, _)) = socket.accept().await {
            tokio::spawn(pass(client, TcpStream::connect(target).await.unwrap(), shared.subscribe()));
        }
    });
    (address, faults)
}

async fn pass(mut client: TcpStream, mut server: TcpStream, told: watch::Receiver<Fault>) {
    let fault = || if told.has_changed().unwrap_or(false) { *told.borrow() } else { Fault::None };
    let mut request = [0; 16_384];
    let mut reply = [0; 16_384];
    loop {
        tokio::select! {
            read = client.read(&mut request) => match (read, fault()) {
                (Ok(0) | Err(_), _) | (_, Fault::ResetOnWrite) => return,
                (_, Fault::Swallow) => {}
                (Ok(length), _) => server.write_all(&request[..length]).await.unwrap(),
            },
            read = server.read(&mut reply) => match (read, fault()) {
                (Ok(0) | Err(_), _) => return,
                (_, Fault::LoseReply) if !reply.starts_with(b"+PONG") => return,
                (Ok(length), _) => client.write_all(&reply[..length]).await.unwrap(),
            },
        }
    }
}

#[tokio::test]
async fn an_idle_connection_that_was_dropped_without_a_word_lets_nothing_more_through() {
    for fault in [Fault::ResetOnWrite, Fault::Swallow] {
        let redis = Redis::start("").await;
        let (address, faults) = relay(redis.address).await;
        let pair = ten_an_hour(address).await;
        assert_eq!(pair.burst(1, &[]).await, 2);

        faults.send_replace(fault);
        sleep(ms(600)).await;
        assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (8, 0));
    }
}

#[tokio::test]
async fn a_script_whose_reply_is_lost_is_not_sent_again_and_the_next_request_reconnects() {
    let redis = Redis::start("").await;
    let (address, faults) = relay(redis.address).await;
    let pair = ten_an_hour(address).await;
    assert_eq!(pair.burst(1, &[]).await, 2);

    faults.send_replace(Fault::LoseReply);
    assert_eq!((pair.burst(1, &[]).await, pair.fallbacks()), (2, 2));
    assert_eq!(redis.permits("all").await, 4);
    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (6, 2));
}

#[tokio::test]
async fn a_server_that_refuses_the_login_is_not_connected_to_for_each_request() {
    let redis = Redis::start("requirepass sesame").await;
    let pair = Pair::with(&hourly("all", 10, &format!("address: '{}', password: no", redis.address))).await;
    let connections = async || {
        let stats = redis.run("INFO stats").await;
        let count = stats.lines().find_map(|line| line.strip_prefix("total_connections_received:"));
        count.unwrap().trim().parse::<u128>().unwrap()
    };

    let before = connections().await;
    let started = std::time::Instant::now();
    for _ in 0..100 {
        pair.burst(1, &[]).await;
    }
    let tries_each = 1 + started.elapsed().as_millis() / 500;
    assert!(connections().await - before <= 2 * tries_each + 1);
    assert_eq!(pair.fallbacks(), 200);
}

#[tokio::test]
async fn a_unix_socket_can_be_named() {
    let files = folder(&[]);
    let socket = files.path().join("redis.sock");
    let redis = Redis::start(&format!("unixsocket {}", socket.display())).await;
    redis.comes_to_say("PING", "PONG").await;

    let pair =
        Pair::with(&hourly("all", 10, &format!("address: 'unix://{}', timeout: 1s", socket.display()))).await;
    assert_eq!((pair.burst(30, &[]).await, pair.fallbacks()), (10, 0));
}

#[tokio::test]
async fn the_log_names_the_node_and_the_cause_and_never_the_password() {
    // Redis repeats a command that it does not know, with its arguments.
    let without_auth = Redis::start("rename-command AUTH \"\"").await;
    let guarded = Redis::start("requirepass other").await;

    for (address, expected) in [
        (format!("redis://:sesame@{}", without_auth.address), without_auth.address.to_string()),
        (format!("redis://:sesame@{}", guarded.address), "WRONGPASS".to_owned()),
        ("redis://:sesame@127.0.0.1:port".to_owned(), "gateway default: all".to_owned()),
    ] {
        let limit = hourly("all", 10, &format!("address: '{address}'"));
        let policy = format!("{{name: gateway, servicePolicy: {{rateLimitPolicies: {limit}}}}}");
        let files = folder(&[("a.yaml", &policy)]);
        let (gateway, _) = Server::gateway(&format!("--policy {}", files.path().display())).await;

        send(&plain(), request(&format!("http://{}/", gateway.address), &[])).await;
        eventually(&expected, async || gateway.log().contains(&expected)).await;
        assert!(!gateway.log().contains("sesame"), "{}", gateway.log());
    }
}
