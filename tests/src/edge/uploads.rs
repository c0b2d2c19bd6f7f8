//! HTTP/1.1 uploads, above all those that are not read.

use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::rig::*;

pub(super) const DENY: &str =
    "{name: gateway, groups: [{paths: [{path: /no, servicePolicy: {permissionPolicies: [{type: DENY}]}}]}]}";

fn post(path: &str, length: usize) -> Vec<u8> {
    let head = format!("POST {path} HTTP/1.1\r\nHost: svc\r\nContent-Length: {length}\r\n\r\n");
    [head.as_bytes(), &vec![7; length]].concat()
}

/// Sends all of a request before it reads, as simple clients do, and returns all that comes back.
async fn send_then_read(stream: &mut TcpStream, request: &[u8]) -> String {
    let exchange = async {
        stream.write_all(request).await.unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).await.unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    };
    timeout(ms(30_000), exchange).await.unwrap()
}

#[tokio::test]
async fn a_long_upload_that_is_refused_gets_its_answer_and_is_told_of_the_close() {
    // The instance turns the upload down, and then neither reads nor closes.
    let (instance, socket) = bind().await;
    tokio::spawn(async move {
        let (mut stream, _) = socket.accept().await.unwrap();
        read_head(&mut stream).await;
        stream.write_all(b"HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n").await.unwrap();
        std::future::pending::<()>().await;
    });
    let gateway = serve_gateway(&govern("gateway", &[DENY], &instance.to_string()).await).await;

    let long_head = format!("GET / HTTP/1.1\r\nHost: svc\r\nx-note: {}\r\n\r\n", "x".repeat(20 << 20));
    for (request, status) in
        [(post("/no", 30 << 20), "401"), (post("/", 30 << 20), "413"), (long_head.into(), "431")]
    {
        let answer = send_then_read(&mut TcpStream::connect(gateway).await.unwrap(), &request).await;
        assert!(&answer[9..12] == status && answer.contains("connection: close"), "{answer}");
    }
}

#[tokio::test]
async fn a_short_upload_that_is_refused_keeps_its_connection() {
    let gateway = serve_gateway(&govern("gateway", &[DENY], &serve(echo()).await.to_string()).await).await;
    let mut stream = TcpStream::connect(gateway).await.unwrap();
    let request = post("/no", 50_000);
    let (start, rest) = request.split_at(1_000);

    stream.write_all(start).await.unwrap();
    assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 401"));
    let next = [rest, b"GET / HTTP/1.1\r\nHost: svc\r\nConnection: close\r\n\r\n"].concat();
    assert!(send_then_read(&mut stream, &next).await.contains("HTTP/1.1 200"));
}

#[tokio::test]
async fn the_idle_timeout_frees_a_permit_whatever_the_socket_is_waiting_for() {
    let (deaf, _socket) = bind().await;
    let governance = govern("gateway", &[&limited_to("gateway", 1)], &deaf.to_string()).await;
    let (gateway, _running, _) =
        serve_gateway_with(&governance, |listener| listener.idle_timeout(ms(1_000))).await;

    for request in [post("/", 30 << 20), [&post("/", 1)[..], b"\r\n"].concat()] {
        let mut stream = TcpStream::connect(gateway).await.unwrap();
        let _client = tokio::spawn(async move { (stream.write_all(&request).await, stream) });
        permits_become(1.0, &governance).await;
        permits_become(0.0, &governance).await;
    }
}

#[tokio::test]
async fn trailers_that_were_not_announced_reach_no_http2_instance() {
    let show = async |body: axum::body::Body| format!("{:?}", body.collect().await.unwrap().trailers());
    let instance = format!("{},protocol=h2", serve(axum::Router::new().fallback(show)).await);
    let gateway = serve_gateway(&govern("gateway", &[], &instance).await).await;

    for (announcement, expected) in [("", "None"), ("Trailer: x-sum\r\n", r#"Some({"x-sum": "7"})"#)] {
        let head = "POST / HTTP/1.1\r\nHost: svc\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n";
        let answer =
            raw(gateway, &format!("{head}{announcement}\r\n3\r\ntea\r\n0\r\nx-sum: 7\r\n\r\n")).await;
        assert!(answer.ends_with(expected), "{answer}");
    }
}
