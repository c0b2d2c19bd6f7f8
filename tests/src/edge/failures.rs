//! Whom the gateway blames for a failure, and what it says of it.

use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use liveway::gateway::Gateway;
use liveway::{Body, CallError, CallErrorKind};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower::layer::layer_fn;
use tower::{ServiceExt, service_fn};

use super::connections::listing;
use crate::rig::frames::{END_STREAM, SETTINGS, frame, ok, serve_frames};
use crate::rig::*;

#[tokio::test]
async fn a_bad_gateway_names_its_kind_and_the_log_has_each_cause_once() {
    let (babbling, socket) = bind().await;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = socket.accept().await {
            let _ = stream.read(&mut [0; 1_024]).await;
            let _ = stream.write_all(b"220 mail.test ESMTP\r\n").await;
        }
    });
    let (dead, _kept) = closed_port();
    let policy = folder(&[("a.yaml", &listing("babbling", babbling)), ("b.yaml", &listing("dead", dead))]);
    let (gateway, _) = Server::gateway(&format!("--policy {}", policy.path().display())).await;

    for (host, address, said, logged) in [
        ("babbling", babbling, "cannot be read as HTTP", "invalid HTTP version"),
        ("dead", dead, "could not be reached", "Connection refused"),
    ] {
        for _ in 0..20 {
            let url = format!("http://{}/?user=alice", gateway.address);
            let reply = send(&plain(), request(&url, &[("host", host)])).await;
            assert!(reply.status == 502 && reply.text.contains(said), "{reply:?}");
        }
        let log = gateway.log();
        let lines = Vec::from_iter(log.lines().filter(|line| line.contains(&address.to_string())));
        assert!((1..=2).contains(&lines.len()), "{log}");
        assert!(lines[0].contains("WARN") && lines[0].contains(logged) && !log.contains("alice"), "{log}");
    }
}

/// A gateway that starts under `ulimit` with these arguments, before a service whose breaker opens easily.
async fn under_ulimit(arguments: &str) -> (Server, tempfile::TempDir) {
    let breaker = service("circuitBreakPolicies: [{level: SERVICE, minCallsThreshold: 2}]");
    let policy = folder(&[("a.yaml", &listing("svc", serve(echo()).await)), ("b.yaml", &breaker)]);
    let script =
        format!("ulimit {arguments} && exec \"$0\" gateway --threads 1 --listen 127.0.0.1:0 --policy \"$1\"");
    let command = program("liveway").as_std().get_program().to_owned();
    (Server::start(program("sh").args(["-c", &script]).arg(command).arg(policy.path())).await, policy)
}

async fn status_on(stream: &mut TcpStream) -> String {
    stream.write_all(b"HEAD / HTTP/1.1\r\nHost: svc\r\n\r\n").await.unwrap();
    read_head(stream).await
}

#[tokio::test]
async fn running_out_of_file_descriptors_opens_no_breaker() {
    let (gateway, _policy) = under_ulimit("-n 40").await;
    let mut first = TcpStream::connect(gateway.address).await.unwrap();
    let mut crowd = Vec::new();
    for _ in 0..40 {
        crowd.push(TcpStream::connect(gateway.address).await.unwrap());
    }
    eventually("the descriptors run out", async || gateway.log().contains("cannot accept")).await;

    for _ in 0..5 {
        let head = status_on(&mut first).await;
        assert!(head.starts_with("HTTP/1.1 503") && head.contains("out_of_resources"), "{head}");
    }
    drop(crowd);
    eventually("the service is called again", async || {
        status_on(&mut first).await.starts_with("HTTP/1.1 200")
    })
    .await;
}

#[tokio::test]
async fn the_command_raises_its_soft_limit_on_open_files() {
    let (gateway, _policy) = under_ulimit("-S -n 40").await;
    let mut crowd = Vec::new();
    for _ in 0..60 {
        let mut stream = TcpStream::connect(gateway.address).await.unwrap();
        let head = tokio::time::timeout(ms(20_000), status_on(&mut stream)).await.unwrap();
        assert!(head.starts_with("HTTP/1.1 200"), "{head}");
        crowd.push(stream);
    }
}

const WEBSOCKET: [(&str, &str); 3] = [("host", "svc"), ("connection", "upgrade"), ("upgrade", "websocket")];

#[tokio::test]
async fn a_request_that_cannot_go_out_in_http2_opens_no_breaker_of_an_http2_service() {
    let instance = serve_frames(&[], async |mut peer, _| {
        while let Some(stream) = peer.next_end_of_stream().await {
            peer.send(ok(stream, END_STREAM)).await;
        }
    })
    .await;
    let policy = service("circuitBreakPolicies: [{level: SERVICE, minCallsThreshold: 3}]");

    for (label, first, headers) in [(",protocol=h2", "/", &WEBSOCKET[..]), ("", PLACE, &WEBSOCKET[..1])] {
        let governance = govern("gateway", &[&policy], &format!("{instance}{label}")).await;
        assert_eq!(
            send(&Gateway::new(&governance), request(first, &[])).await.field("x-liveway-refusal"),
            ""
        );

        let url = format!("http://{}/", serve_gateway(&governance).await);
        for _ in 0..5 {
            assert_eq!(ask(&plain(), &url, headers).await, "unreachable");
        }
    }
}

#[tokio::test]
async fn a_websocket_that_an_http2_server_forestalls_with_its_settings_opens_no_breaker() {
    // On a socket it is a race whether the settings come before hyper has written the request. Here they do.
    let forestalled = service_fn(async |request: http::Request<Body>| {
        let (near, mut far) = tokio::io::duplex(64);
        far.write_all(&frame(SETTINGS, 0, 0, &[])).await.unwrap();
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(near)).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(request).await.map_err(|error| CallError::new(CallErrorKind::Connect, error))
    });
    let policy = service("circuitBreakPolicies: [{level: SERVICE, minCallsThreshold: 1}]");
    let builder =
        builder("gateway", &[&policy], "a,protocol=h2").attempt_layer(layer_fn(move |_| forestalled));

    let gateway = Gateway::new(&builder.build().await.unwrap());
    for _ in 0..2 {
        assert_eq!(ask(&gateway, "/", &WEBSOCKET).await, "unreachable");
    }
}

#[tokio::test]
async fn a_client_that_breaks_off_its_upload_after_the_response_has_begun_opens_no_breaker() {
    let instance = serve(axum::Router::new().fallback(async |body: axum::body::Body| body)).await;
    let policy = service("circuitBreakPolicies: [{level: SERVICE, minCallsThreshold: 1}]");
    let governance = govern("gateway", &[&policy], &instance.to_string()).await;
    let (sender, body) = piped();
    sender.send(data("tea")).unwrap();

    let upload = request("POST /", &[]).map(|_| body);
    let response = Gateway::new(&governance).oneshot(upload).await.unwrap();
    sender.send(Err("the client has gone".into())).unwrap();
    assert!(response.into_body().collect().await.is_err());
    assert_eq!(metric(&governance.metrics(), &["breakers", "closed"]), 1.0);
}
