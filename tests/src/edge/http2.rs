//! The gateway's HTTP/2 clients get what its HTTP/1.1 clients get, and one stream does not harm another.

use std::net::SocketAddr;

use axum::routing::any;
use h2::Reason;
use http_body_util::BodyExt;
use liveway::Governance;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::uploads::DENY;
use crate::rig::frames::*;
use crate::rig::*;

const WHOLE: u8 = END_HEADERS | END_STREAM;

/// An instance that echoes, but for `/hang`, and a gateway's governance that refuses `/no`.
async fn before_echo() -> Governance {
    let instance = serve(echo().route("/hang", any(std::future::pending::<()>))).await;
    govern("gateway", &[DENY], &instance.to_string()).await
}

/// Asserts that the connection still answers a request on this stream.
async fn assert_serves(client: &mut Peer, stream: u32) {
    client.send(head(stream, WHOLE, "GET", "/", &[])).await;
    let answer = client.next_of(&[HEADERS, GOAWAY]).await.unwrap();
    assert_eq!((answer.kind, answer.stream, answer.payload[0]), (HEADERS, stream, STATUS_200), "{answer:?}");
}

async fn h2_client(address: SocketAddr) -> h2::client::SendRequest<bytes::Bytes> {
    let (sender, connection) =
        h2::client::handshake(TcpStream::connect(address).await.unwrap()).await.unwrap();
    tokio::spawn(connection);
    sender
}

#[tokio::test]
async fn a_burst_of_cancelled_streams_leaves_the_connection_open() {
    let mut client = Peer::client(serve_gateway(&before_echo().await).await).await;
    let streams = (1..300).step_by(2);
    let opened = streams.clone().flat_map(|stream| head(stream, WHOLE, "GET", "/hang", &[]));
    client.send(opened.chain(streams.flat_map(|stream| reset(stream, Reason::CANCEL))).collect()).await;
    assert_serves(&mut client, 301).await;
}

#[tokio::test]
async fn unread_uploads_of_tiny_frames_leave_the_connection_open() {
    let delay = service(
        "faultInjectionPolicies: [{type: delay, delayTimeMs: 999000, conditions: [{type: query, key: late, values: ['1']}]}]",
    );
    let governance = govern("gateway", &[&delay], &serve(echo()).await.to_string()).await;
    let mut client = Peer::client(serve_gateway(&governance).await).await;
    for stream in [1, 3, 5] {
        client.send(head(stream, END_HEADERS, "POST", "/?late=1", &[])).await;
        client.send(frame(DATA, 0, stream, b"x").repeat(50_000)).await;
    }
    assert_serves(&mut client, 7).await;
}

#[tokio::test]
async fn a_client_that_expects_a_100_gets_one_unless_it_is_refused() {
    let mut sender = h2_client(serve_gateway(&before_echo().await).await).await;
    for (line, interim, status) in [("POST /", Some(100), 200), ("POST /no", None, 401)] {
        let request = request(line, &[("expect", "100-continue")]).map(drop);
        let (mut response, mut body) = sender.send_request(request, false).unwrap();

        let informational = timeout(ms(30_000), std::future::poll_fn(|cx| response.poll_informational(cx)));
        assert_eq!(informational.await.unwrap().map(|head| head.unwrap().status().as_u16()), interim);
        let _ = body.send_data("tea".into(), true);
        assert_eq!(response.await.unwrap().status(), status);
    }
}

#[tokio::test]
async fn a_refused_upload_is_not_reset_while_its_client_is_sending() {
    let mut client = Peer::client(serve_gateway(&before_echo().await).await).await;
    client.send([head(1, END_HEADERS, "POST", "/no", &[]), frame(DATA, 0, 1, b"tea")].concat()).await;
    assert_eq!(client.next_end_of_stream().await, Some(1));

    client.send([frame(DATA, END_STREAM, 1, b"more"), head(3, WHOLE, "GET", "/", &[])].concat()).await;
    assert_eq!(client.next_of(&[RESET, HEADERS]).await.unwrap().kind, HEADERS);
}

#[tokio::test]
async fn announced_trailers_reach_an_http1_instance_although_a_length_is_stated() {
    let show = async |body: axum::body::Body| format!("{:?}", body.collect().await.unwrap().trailers());
    let instance = serve(axum::Router::new().fallback(show)).await;
    let mut sender =
        h2_client(serve_gateway(&govern("gateway", &[], &instance.to_string()).await).await).await;

    let request = request("POST /", &[("content-length", "3"), ("trailer", "x-sum")]).map(drop);
    let (response, mut body) = sender.send_request(request, false).unwrap();
    body.send_data("tea".into(), false).unwrap();
    body.send_trailers(fields(&[("x-sum", "7")])).unwrap();
    assert_eq!(response.await.unwrap().into_body().data().await.unwrap().unwrap(), r#"Some({"x-sum": "7"})"#);
}

#[tokio::test]
async fn a_later_head_that_does_not_end_is_timed_out_like_the_first() {
    let (gateway, _running, _) =
        serve_gateway_with(&before_echo().await, |listener| listener.header_timeout(ms(1_000))).await;
    let mut client = Peer::client(gateway).await;
    assert_serves(&mut client, 1).await;

    client.send(head(3, END_STREAM, "GET", "/", &[])).await;
    assert!(timeout(ms(30_000), client.next_of(&[GOAWAY])).await.unwrap().is_some());
}

#[tokio::test]
async fn an_idle_connection_is_told_which_streams_were_taken_before_it_closes() {
    let (gateway, _running, _) =
        serve_gateway_with(&before_echo().await, |listener| listener.idle_timeout(ms(1_000))).await;
    let mut client = Peer::client(gateway).await;
    assert_serves(&mut client, 1).await;

    let goodbye = client.next_of(&[GOAWAY]).await.unwrap();
    assert_eq!(frame(GOAWAY, 0, 0, &goodbye.payload), go_away(1, Reason::NO_ERROR));
}

#[tokio::test]
async fn a_shutdown_waits_for_no_idle_client_and_serves_one_that_has_just_connected() {
    let (gateway, running, served) =
        serve_gateway_with(&before_echo().await, |listener| listener.drain_timeout(ms(999_000))).await;
    let mut not_reading = Peer::client(gateway).await;
    assert_serves(&mut not_reading, 1).await;

    let mut just_connected = TcpStream::connect(gateway).await.unwrap();
    drop(running);
    eventually("the port closes", async || TcpStream::connect(gateway).await.is_err()).await;
    just_connected.write_all(b"GET / HTTP/1.1\r\nHost: svc\r\n\r\n").await.unwrap();
    assert!(read_head(&mut just_connected).await.starts_with("HTTP/1.1 200"));
    timeout(ms(30_000), served).await.unwrap().unwrap();
}
