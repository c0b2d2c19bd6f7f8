//! The client's HTTP/2 connections: what a server has not taken, and what one request may do to the others.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use axum::routing::{any, get};
use futures_util::future::{FutureExt, join_all};
use futures_util::stream;
use h2::Reason;
use http_body_util::BodyExt;
use liveway::{Body, Client};
use tokio::time::timeout;
use tower::ServiceExt;

use crate::rig::frames::*;
use crate::rig::*;

const MAX_CONCURRENT_STREAMS: u16 = 3;
const MAX_HEADER_LIST_SIZE: u16 = 6;

/// A client of one HTTP/2 instance, whose breaker opens at the first failure.
async fn client_of(address: SocketAddr) -> Client {
    let policy =
        service("circuitBreakPolicies: [{level: SERVICE, minCallsThreshold: 1, failureRateThreshold: 1}]");
    govern("caller", &[&policy], &format!("{address},protocol=h2")).await.client()
}

fn post(bytes: usize) -> http::Request<Body> {
    request("POST /", &[]).map(|_| streamed([data(vec![7; bytes])]))
}

/// A response that has begun, and whose body never ends unless its connection does.
struct Bystander(Body);

impl Bystander {
    async fn of(client: &Client) -> Self {
        Self(client.clone().oneshot(request("/quiet", &[])).await.unwrap().into_body())
    }

    fn is_unharmed(&mut self) -> bool {
        self.0.frame().now_or_never().is_none()
    }
}

fn with_quiet_route() -> axum::Router {
    let quiet = async || axum::body::Body::from_stream(stream::pending::<std::io::Result<String>>());
    axum::Router::new().route("/quiet", get(quiet)).route("/hang", any(std::future::pending::<()>))
}

#[tokio::test]
async fn no_stream_above_a_goaway_fails_and_none_runs_twice() {
    for (per_connection, code) in
        [(20, Reason::NO_ERROR), (1, Reason::NO_ERROR), (20, Reason::INTERNAL_ERROR)]
    {
        let ran = Arc::new(AtomicUsize::new(0));
        let counter = ran.clone();
        let address = serve_frames(&[], move |mut peer, _| {
            let counter = counter.clone();
            async move {
                let mut last = 0;
                for _ in 0..per_connection {
                    last = peer.next_end_of_stream().await?;
                    counter.fetch_add(1, Ordering::Relaxed);
                    peer.send(ok(last, END_STREAM)).await;
                }
                peer.send(go_away(last, code)).await;
                peer.next_of(&[]).await
            }
        })
        .await;

        let client = client_of(address).await;
        let replies = join_all((0..50).map(|_| send(&client, post(100)))).await;
        assert!(replies.iter().all(|reply| reply.status == 200));
        assert_eq!(ran.load(Ordering::Relaxed), 50);
    }
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_even_to_a_host_that_is_no_service() {
    let address = serve_frames(&[], async |mut peer, _| {
        let refused = peer.next_end_of_stream().await?;
        peer.send(reset(refused, Reason::REFUSED_STREAM)).await;
        let taken = peer.next_end_of_stream().await?;
        peer.send(ok(taken, END_STREAM)).await;
        peer.next_of(&[]).await
    })
    .await;
    let client = govern("caller", &[], "").await.client();
    assert_eq!(send(&client, request(&format!("GRPC http://{address}/a.B/C"), &[])).await.status, 200);
}

#[tokio::test]
async fn a_large_body_that_one_instance_does_not_take_goes_to_another() {
    for refusal in [reset as fn(u32, Reason) -> _, |_, _| go_away(0, Reason::NO_ERROR)] {
        let refusing = serve_frames(&[], move |mut peer, _| async move {
            while let Some(head) = peer.next_of(&[HEADERS]).await {
                peer.send(refusal(head.stream, Reason::REFUSED_STREAM)).await;
            }
        })
        .await;
        let members = format!("{refusing},protocol=h2 {},protocol=h2,weight=0", serve(echo()).await);
        let reply = send(&govern("caller", &[], &members).await.client(), post(500_000)).await;
        assert!(reply.body.ends_with(&[7; 500_000]));
    }
}

#[tokio::test]
async fn a_body_of_any_length_is_sent_again_if_little_of_it_has_gone() {
    let refusing = serve_frames(&[], async |mut peer, _| {
        peer.next_of(&[DATA]).await?;
        peer.send(go_away(0, Reason::NO_ERROR)).await;
        peer.next_of(&[]).await
    })
    .await;
    let members = format!("{refusing},protocol=h2 {},protocol=h2,weight=0", serve(echo()).await);
    let client = govern("caller", &[], &members).await.client();

    let body = Body::new(SizedStream(streamed((0..100).map(|_| data(vec![7; 15_000]))), 1_500_000));
    assert!(send(&client, request("POST /", &[]).map(|_| body)).await.body.ends_with(&vec![7; 1_500_000]));
}

/// A body that streams, and states its length.
struct SizedStream(Body, u64);

impl http_body::Body for SizedStream {
    type Data = bytes::Bytes;
    type Error = liveway::CallError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<http_body::Frame<Self::Data>, Self::Error>>> {
        Pin::new(&mut self.0).poll_frame(cx)
    }

    fn size_hint(&self) -> http_body::SizeHint {
        http_body::SizeHint::with_exact(self.1)
    }
}

#[tokio::test]
async fn a_cold_burst_keeps_to_the_servers_limit_and_waits_for_no_stream_to_end() {
    let address = serve_frames(&[(MAX_CONCURRENT_STREAMS, 3)], async |mut peer, _| {
        for _ in 0..3 {
            let stream = peer.next_end_of_stream().await?;
            peer.send(ok(stream, 0)).await;
        }
        let too_many = peer.next_end_of_stream().await?;
        peer.send(reset(too_many, Reason::PROTOCOL_ERROR)).await;
        Some(())
    })
    .await;

    let client = client_of(address).await;
    let burst = join_all((0..30).map(|_| client.clone().oneshot(post(1))));
    let responses = timeout(ms(30_000), burst).await.unwrap();
    assert!(
        responses.iter().all(|response| response.as_ref().is_ok_and(|response| response.status() == 200))
    );
}

#[tokio::test]
async fn a_reset_has_the_status_that_grpc_gives_it_before_and_after_the_head() {
    for (code, status) in
        [(Reason::INTERNAL_ERROR, "13"), (Reason::CANCEL, "1"), (Reason::ENHANCE_YOUR_CALM, "8")]
    {
        for has_head in [false, true] {
            let address = serve_frames(&[], move |mut peer, _| async move {
                let stream = peer.next_end_of_stream().await?;
                let head = if has_head { ok(stream, 0) } else { Vec::new() };
                peer.send([head, reset(stream, code)].concat()).await;
                peer.next_of(&[]).await
            })
            .await;
            assert_eq!(
                send(&client_of(address).await, request(PLACE, &[])).await.field("grpc-status"),
                status
            );
        }
    }
}

#[tokio::test]
async fn unread_streams_of_tiny_frames_harm_no_other() {
    const FRAMES: usize = 100_000;
    let address = serve_frames(&[], async |mut peer, _| {
        while let Some(stream) = peer.next_end_of_stream().await {
            let frames = if stream == 1 { 0 } else { FRAMES };
            peer.send([ok(stream, 0), frame(DATA, 0, stream, b"x").repeat(frames)].concat()).await;
        }
    })
    .await;

    let client = client_of(address).await;
    let mut bystander = Bystander::of(&client).await;
    let mut unread = Vec::new();
    // Each response begins only after all the frames of the one before.
    for _ in 0..4 {
        unread.push(client.clone().oneshot(request("/", &[])).await.unwrap().into_body());
    }
    assert!(bystander.is_unharmed());

    let mut sizes = Vec::new();
    while sizes.iter().sum::<usize>() < FRAMES {
        sizes.push(unread[0].frame().await.unwrap().unwrap().into_data().unwrap().len());
    }
    assert!(sizes.len() < 10, "the frames were kept one by one");
}

/// Answers each request with the head of a 200, and ends the connection at a head that takes two frames.
async fn closing_at_a_large_head(mut peer: Peer, _: usize) {
    while let Some(head) = peer.next_of(&[HEADERS]).await {
        if head.flags & END_HEADERS == 0 {
            return peer.send(go_away(head.stream, Reason::ENHANCE_YOUR_CALM)).await;
        }
        peer.send(ok(head.stream, 0)).await;
    }
}

#[tokio::test]
async fn a_large_head_fails_by_itself_and_counts_against_nobody() {
    let large = "~".repeat(20_000);
    for (settings, expected) in [(&[(MAX_HEADER_LIST_SIZE, 16_384)][..], Some(431)), (&[], None)] {
        let client = client_of(serve_frames(settings, closing_at_a_large_head).await).await;
        let mut bystander = Bystander::of(&client).await;

        let outcome = client.clone().oneshot(request("/", &[("x-note", &large)])).await;
        assert_eq!(outcome.ok().map(|response| response.status().as_u16()), expected);
        assert_eq!(client.clone().oneshot(request("/", &[])).await.unwrap().status(), 200);
        assert!(bystander.is_unharmed());
    }
}

#[tokio::test]
async fn a_field_that_grows_when_it_is_coded_and_announced_trailers_share_no_connection() {
    let port = async |peer: axum::extract::ConnectInfo<SocketAddr>| peer.0.port().to_string();
    let client = client_of(serve(with_quiet_route().fallback(port)).await).await;
    let shared = ask(&client, "/", &[]).await;
    let _bystander = Bystander::of(&client).await;

    assert_eq!(ask(&client, "/", &[("x-note", &"a".repeat(3_000))]).await, shared);
    assert_ne!(ask(&client, "/", &[("x-note", &"\\".repeat(3_000))]).await, shared);
    for _ in 0..2 {
        assert_ne!(ask(&client, "POST /", &[("trailer", "x-sum")]).await, shared);
    }
}

#[tokio::test]
async fn large_trailers_fail_by_themselves() {
    let address = serve_frames(&[], async |mut peer, _| {
        let first = peer.next_end_of_stream().await?;
        peer.send(ok(first, 0)).await;
        peer.next_of(&[CONTINUATION]).await
    })
    .await;
    let client = client_of(address).await;
    let mut bystander = Bystander::of(&client).await;

    let body = streamed([data("tea"), trailers(&[("x-note", &"~".repeat(20_000))])]);
    let error = client.clone().oneshot(request("POST /", &[]).map(|_| body)).await.unwrap_err();
    assert_eq!(error.kind(), liveway::CallErrorKind::Request);
    assert!(bystander.is_unharmed());
}

#[tokio::test]
async fn large_heads_share_a_connection_once_the_server_has_accepted_one() {
    let port = async |peer: axum::extract::ConnectInfo<SocketAddr>| peer.0.port().to_string();
    let client = client_of(serve(axum::Router::new().fallback(port)).await).await;
    let large = [("x-note", &*"~".repeat(12_000))];

    let first = ask(&client, "/", &large).await;
    assert_eq!(join_all((0..5).map(|_| ask(&client, "/", &large))).await, [&*first; 5]);
}

#[tokio::test]
async fn a_burst_of_cancellations_reaches_an_axum_server_and_harms_no_other_stream() {
    let server = govern("svc", &[&limited_to("svc", 999)], "").await;
    let client = client_of(serve(with_quiet_route().layer(server.server_layer())).await).await;
    let mut bystander = Bystander::of(&client).await;

    for _ in 0..90 {
        assert!(client.clone().oneshot(request("/hang", &[])).now_or_never().is_none());
    }
    assert_eq!(ask(&client, "/missing", &[]).await, "404");
    eventually("every handler is cancelled", async || metric(&server.metrics(), &["permits_in_use"]) <= 1.0)
        .await;
    assert!(bystander.is_unharmed());
}

#[tokio::test]
async fn empty_chunks_of_an_upload_harm_no_other_stream() {
    let client = client_of(serve(with_quiet_route().merge(echo())).await).await;
    let mut bystander = Bystander::of(&client).await;

    let body = streamed((0..500).map(|_| data("")).chain([data("tea")]));
    assert!(send(&client, request("POST /", &[]).map(|_| body)).await.text.ends_with("tea"));
    assert!(bystander.is_unharmed());
}

#[tokio::test]
async fn an_upload_that_is_not_read_stops_no_later_upload() {
    let (arrived, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
    let keep_unread = async move |body: axum::body::Body| {
        arrived.send(body).unwrap();
        std::future::pending::<()>().await
    };
    let client = client_of(serve(echo().route("/unread", any(keep_unread))).await).await;

    let upload = request("POST /unread", &[]).map(|_| Body::from(vec![7; 8 << 20]));
    tokio::spawn(client.clone().oneshot(upload));
    let _unread = arrivals.recv().await;
    for _ in 0..20 {
        assert_eq!(timeout(ms(30_000), send(&client, post(100_000))).await.unwrap().status, 200);
    }
}

#[tokio::test]
async fn a_connection_closes_once_its_pool_and_its_streams_are_gone() {
    let (closed, mut closings) = tokio::sync::mpsc::unbounded_channel();
    let address = serve_frames(&[], move |mut peer, _| {
        let closed = closed.clone();
        async move {
            while let Some(stream) = peer.next_end_of_stream().await {
                peer.send(ok(stream, 0)).await;
            }
            closed.send(()).unwrap();
        }
    })
    .await;

    drop(Bystander::of(&client_of(address).await).await);
    timeout(ms(30_000), closings.recv()).await.unwrap();
}
