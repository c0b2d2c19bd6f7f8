//! The client's own connections.

use std::net::SocketAddr;

use futures_util::future::join_all;
use orders_proto::Order;
use orders_proto::orders_client::OrdersClient;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, ServiceExt};

use super::sockets::failover;
use crate::rig::*;

#[tokio::test]
async fn a_silent_http2_peer_is_replaced_whether_or_not_it_is_pinged() {
    let server = Server::start(&mut program("member")).await;
    for (ping, code) in [(1_000, Some(tonic::Code::Unavailable)), (330_000, None)] {
        let link = Link::to(server.address).await;
        let governance =
            builder("caller", &[], &link.address.to_string()).ping_interval(ms(ping)).build().await.unwrap();
        let mut orders = OrdersClient::with_origin(governance.client(), "http://svc".parse().unwrap());
        orders.place(Order::default()).await.unwrap();
        link.delay(Link::CUT);
        let lost = timeout(ms(5_100), orders.place(Order::default())).await;
        assert_eq!(lost.ok().map(|outcome| outcome.unwrap_err().code()), code);
        link.delay(0);
        timeout(ms(30_000), orders.place(Order::default())).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn streams_that_stay_open_or_unread_do_not_stop_others() {
    static CHUNK: [u8; 1 << 14] = [7; 1 << 14];
    let endless = async || {
        axum::body::Body::from_stream(futures_util::stream::repeat_with(|| {
            Ok::<_, std::io::Error>(&CHUNK[..])
        }))
    };
    let quiet =
        async || axum::body::Body::from_stream(futures_util::stream::pending::<std::io::Result<String>>());
    let app = axum::Router::new()
        .route("/endless", axum::routing::get(endless))
        .route("/quiet", axum::routing::get(quiet))
        .fallback(async || "ok");
    let client = govern("caller", &[], &format!("{},protocol=h2", serve(app).await)).await.client();
    for (path, count) in [("/endless", 8), ("/quiet", 450)] {
        let opened = join_all((0..count).map(|_| client.clone().oneshot(request(path, &[]))));
        let _open = timeout(ms(30_000), opened).await.unwrap();
        sleep(ms(500)).await;
        assert_eq!(timeout(ms(30_000), ask(&client, "/", &[])).await.unwrap(), "ok");
    }
}

#[tokio::test]
async fn a_connection_that_is_not_made_within_the_attempts_time_sent_nothing() {
    // It accepts, and never answers the TLS handshake.
    let ((stuck, _socket), live) = (bind().await, serve(echo()).await);
    for protocol in ["http", "h2"] {
        let members = format!("https://{stuck},protocol={protocol} {live},weight=0");
        let caller =
            builder("caller", &[&failover("attemptTimeout: 1000")], &members).connect_timeout(ms(60_000));
        let caller = caller.trust_certificates(certificate().0).build().await.unwrap();
        assert!(ask(&caller.client(), "POST /", &[]).await.starts_with("POST "));
    }
}

#[tokio::test]
async fn a_get_is_sent_again_if_a_reused_connection_closes_under_it_and_a_post_is_not() {
    for (line, is_answered) in [("GET /", true), ("POST /", false)] {
        let (address, socket) = bind().await;
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = socket.accept().await {
                read_head(&mut stream).await;
                stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
                let _ = stream.read(&mut [0; 1_024]).await;
            }
        });
        let client = govern("caller", &[], &address.to_string()).await.client();
        assert_eq!(ask(&client, line, &[]).await, "204");
        assert_eq!(client.oneshot(request(line, &[])).await.is_ok(), is_answered);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_early_answer_to_an_upload_is_not_lost() {
    let (address, socket) = bind().await;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = socket.accept().await {
            read_head(&mut stream).await;
            stream
                .write_all(b"HTTP/1.1 413 Too Large\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")
                .await
                .unwrap();
        }
    });
    let (client, upload) =
        (govern("caller", &[], &address.to_string()).await.client(), bytes::Bytes::from(vec![7; 20 << 20]));
    for _ in 0..50 {
        assert_eq!(send(&client, request("POST /", &[]).map(|_| upload.clone().into())).await.status, 413);
    }
}

#[tokio::test]
async fn connections_are_used_again_and_a_hyper_client_of_ones_own_fails_over_too() {
    let port = async |peer: axum::extract::ConnectInfo<std::net::SocketAddr>| peer.0.port().to_string();
    let (live, (dead, _kept)) = (serve(axum::Router::new().fallback(port)).await, closed_port());
    let governance = govern("caller", &[&failover("")], &format!("{dead} {live},weight=0")).await;
    assert!(
        ask(&tower::Layer::layer(&governance.client_layer(), plain()), "POST /", &[])
            .await
            .parse::<u16>()
            .is_ok()
    );
    let first = ask(&governance.client(), "/", &[]).await;
    governance.set_policy(documents(&[&failover("retry: 1")])).unwrap();
    assert_eq!(ask(&governance.client(), "/", &[]).await, first);
}

#[tokio::test]
async fn a_get_that_its_instance_dies_of_is_not_taken_for_unsent() {
    let (address, socket) = bind().await;
    tokio::spawn(async move {
        let (mut stream, _) = socket.accept().await.unwrap();
        drop(socket);
        read_head(&mut stream).await;
        stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
        read_head(&mut stream).await;
    });
    let client = govern("caller", &[], &address.to_string()).await.client();
    assert_eq!(ask(&client, "/", &[]).await, "204");
    sleep(ms(20)).await;
    assert_eq!(client.oneshot(request("/", &[])).await.unwrap_err().kind(), liveway::CallErrorKind::NoAnswer);
}

/// An HTTP/1.1 server that gives this answer, and hangs up on a request that comes after `patience` of idling.
async fn impatient(answer: &'static str, patience: u64) -> SocketAddr {
    let (address, socket) = bind().await;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = socket.accept().await {
            tokio::spawn(async move {
                let mut answered_at = Instant::now();
                while stream.read(&mut [0; 1_024]).await? > 0 && answered_at.elapsed() < ms(patience) {
                    stream.write_all(answer.as_bytes()).await?;
                    answered_at = Instant::now();
                }
                std::io::Result::Ok(())
            });
        }
    });
    address
}

#[tokio::test]
async fn a_post_takes_no_connection_that_its_server_may_be_closing() {
    for (answer, patience) in
        [("HTTP/1.1 204 OK\r\nKeep-Alive: timeout=1\r\n\r\n", 1_000), ("HTTP/1.1 204 OK\r\n\r\n", 2_000)]
    {
        let client = govern("caller", &[], &impatient(answer, patience).await.to_string()).await.client();
        assert_eq!(ask(&client, "POST /", &[]).await, "204");
        sleep(ms(patience)).await;
        assert_eq!(ask(&client, "POST /", &[]).await, "204");
    }
}

#[tokio::test]
async fn a_folded_header_of_a_response_is_unfolded() {
    let answer = "HTTP/1.1 204 OK\r\nx-folded: one\r\n  two\r\nx-spaced : three\r\n\r\n";
    let client = govern("caller", &[], &impatient(answer, 30_000).await.to_string()).await.client();
    let reply = send(&client, request("/", &[])).await;
    assert_eq!([reply.field("x-folded"), reply.field("x-spaced")], ["one two", "three"]);
}

#[tokio::test]
async fn an_upload_ends_with_its_dropped_response_though_the_server_reads_nothing() {
    let (address, socket) = bind().await;
    let client = govern("caller", &[], &address.to_string()).await.client();
    let upload = bytes::Bytes::from(vec![7; 64 << 20]);
    let call = client.oneshot(request("POST /", &[]).map(|_| liveway::Body::from(upload.clone())));
    let begin_answer = async {
        let (mut stream, _) = socket.accept().await.unwrap();
        read_head(&mut stream).await;
        stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n").await.unwrap();
        stream
    };

    let (response, _unread) = tokio::join!(call, begin_answer);
    drop(response.unwrap());
    eventually("the connection lets go of the body", async || upload.is_unique()).await;
}

#[tokio::test]
async fn the_h2_label_is_for_our_own_transport_alone() {
    let members = format!("{},protocol=h2", serve(echo()).await);
    let governance = govern("caller", &[], &members).await;
    let version = |text: String| text.lines().next().unwrap().rsplit(' ').next().unwrap().to_owned();

    assert_eq!(version(ask(&governance.client_layer().layer(plain()), "/", &[]).await), "HTTP/1.1");
    assert_eq!(
        version(ask(&governance.client_layer().layer(governance.transport()), "/", &[]).await),
        "HTTP/2.0"
    );
    assert_eq!(version(ask(&governance.client(), "/", &[]).await), "HTTP/2.0");
}
