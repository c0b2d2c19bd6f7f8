//! The gateway's timeouts, its drain and its memory.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use liveway::gateway::{Gateway, Listener};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;

use super::proxy::SHOP;
use crate::rig::*;

pub(super) fn listing(service: &str, address: impl std::fmt::Display) -> String {
    format!("instances: [{{service: {service}, address: '{address}'}}]")
}

#[tokio::test]
async fn a_slow_head_and_a_quiet_connection_are_closed() {
    let hanging = serve(axum::Router::new().fallback(std::future::pending::<()>)).await;
    let gateway = Gateway::new(&govern("gateway", &[&service("")], &hanging.to_string()).await);
    let ((heads, first), (idles, second)) = (bind().await, bind().await);
    tokio::spawn(Listener::new(first).header_timeout(ms(50)).serve(gateway.clone(), std::future::pending()));
    tokio::spawn(Listener::new(second).idle_timeout(ms(50)).serve(gateway, std::future::pending()));
    for start in ["", "PRI * HT", "GET / HTTP/1.1\r\nHost: shop"] {
        assert!(!raw(heads, start).await.contains("200"));
    }
    assert!(raw(heads, "GET / HTTP/1.1\r\nHost: a\r\n\r\nGET / HT").await.starts_with("HTTP/1.1 404"));
    assert_eq!(raw(idles, "GET / HTTP/1.1\r\nHost: shop.test\r\n\r\n").await, "");
}

#[tokio::test]
async fn sigterm_stops_new_connections_and_lets_a_running_request_finish() {
    let (arrived, release) = (Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(0)));
    let (arriving, released) = (arrived.clone(), release.clone());
    let slow = async move || {
        arriving.add_permits(1);
        released.acquire().await.map(|_| "finished").unwrap()
    };
    let policy =
        folder(&[("all.yaml", &listing("shop.test", serve(axum::Router::new().fallback(slow)).await))]);
    let (mut gateway, admin) = Server::gateway(&format!("--policy {}", policy.path().display())).await;
    let (client, url, ready) =
        (plain(), format!("http://{}/", gateway.address), format!("http://{admin}/readyz"));
    assert_eq!(ask(&client, &ready, &[]).await, "ok\n");
    let stopping = async {
        drop(arrived.acquire().await);
        signal(&gateway.child, "TERM").await;
        eventually("the port closes", async || {
            tokio::net::TcpStream::connect(gateway.address).await.is_err()
        })
        .await;
        assert_eq!(ask(&client, &ready, &[]).await, "503");
        release.add_permits(1);
    };
    assert_eq!(tokio::join!(ask(&client, &url, &[SHOP]), stopping).0, "finished");
    assert!(gateway.child.wait().await.unwrap().success());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_gibibyte_passes_in_each_direction_in_under_fifty_megabytes() {
    static CHUNK: [u8; 1 << 16] = [7; 1 << 16];
    let gibibyte =
        || liveway::Body::new(StreamBody::new(stream::repeat_with(|| data(&CHUNK[..])).take(1 << 14)));
    let length = async |body: axum::body::Body| {
        body.into_data_stream().fold(0, async |sum, chunk| sum + chunk.unwrap().len()).await
    };
    let both = async move |body| response(200, &[("received", &length(body).await.to_string())], gibibyte());
    let policy = folder(&[
        ("a.yaml", &listing("svc", serve(axum::Router::new().fallback(both)).await)),
        ("b.yaml", &service("clusterPolicy: {type: failover, retryPolicy: {retry: 1}}")),
    ]);
    let (gateway, _) = Server::gateway(&format!("--policy {}", policy.path().display())).await;
    let response = plain()
        .request(request(&format!("PUT http://{}/", gateway.address), &[SHOP]).map(|_| gibibyte()))
        .await
        .unwrap();
    assert_eq!(response.headers()["received"], (1 << 30).to_string());
    assert_eq!(length(axum::body::Body::new(response.into_body().map_err(axum::Error::new))).await, 1 << 30);
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.child.id().unwrap())).unwrap();
    let peak: usize = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok())
        .unwrap();
    println!("the gateway's peak resident memory: {peak} KiB");
    assert!(peak * 1_024 < 50_000_000);
}

#[tokio::test]
async fn a_client_that_reads_slowly_and_steadily_is_not_idle() {
    let instance = serve(axum::Router::new().fallback(async || vec![7_u8; 20 << 20])).await;
    let governance = govern("gateway", &[&limited_to("gateway", 1)], &instance.to_string()).await;
    let (gateway, _running, _) =
        serve_gateway_with(&governance, |listener| listener.idle_timeout(ms(2_000))).await;

    let mut stream = tokio::net::TcpStream::connect(gateway).await.unwrap();
    stream.write_all(b"GET / HTTP/1.1\r\nHost: svc\r\n\r\n").await.unwrap();
    for _ in 0..80 {
        stream.read_exact(&mut [0; 15_000]).await.unwrap();
        tokio::time::sleep(ms(50)).await;
    }
    assert_eq!(metric(&governance.metrics(), &["permits_in_use"]), 1.0);
}
