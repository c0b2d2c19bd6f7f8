//! Failures on real connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use orders_proto::Order;
use orders_proto::orders_client::OrdersClient;
use tokio::time::{Instant, sleep, timeout};
use tower::ServiceExt;

use crate::rig::*;

pub(super) fn failover(retry: &str) -> String {
    service(&format!("clusterPolicy: {{type: failover, retryPolicy: {{interval: 1, {retry}}}}}"))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_of_three_instances_is_killed_during_twenty_thousand_calls_and_none_fails() {
    let mut servers = join_all((0..3).map(async |_| Server::start(&mut program("member")).await)).await;
    let members = Vec::from_iter(servers.iter().map(|server| server.address.to_string()));
    let client =
        govern("caller", &[&failover("retry: 2, methods: [GET, Place]")], &members.join(" ")).await.client();
    let orders = OrdersClient::with_origin(client.clone(), "http://svc".parse().unwrap());
    let call = async |n: usize| {
        if n.is_multiple_of(2) {
            ask(&client, "/", &[]).await
        } else {
            orders.clone().place(Order::default()).await.unwrap().into_inner().text
        }
    };
    let (mut calls, mut answers) =
        (std::pin::pin!(stream::iter(0..20_000).map(call).buffer_unordered(32)), Vec::new());
    while let Some(answer) = calls.next().await {
        assert!(members.contains(&answer), "{answer}");
        answers.push(answer);
        if answers.len() == 8_000 {
            servers[0].child.start_kill().unwrap();
        }
    }
    assert!(answers[..8_000].contains(&members[0]) && !answers[10_000..].contains(&members[0]));
}

#[tokio::test]
async fn a_post_arrives_byte_for_byte_after_a_retry() {
    let reads_a_little = axum::Router::new().fallback(async |body: axum::body::Body| {
        body.into_data_stream().next().await.map(|_| StatusCode::BAD_GATEWAY).unwrap()
    });
    let (failing, echoing, (dead, _kept)) = (
        serve(reads_a_little).await,
        serve(axum::Router::new().fallback(async |body: bytes::Bytes| body)).await,
        closed_port(),
    );
    for protocol in ["http", "h2"] {
        let members =
            [failing, echoing, dead].map(|address| format!("{address},protocol={protocol}")).join(" ");
        let governance =
            govern("caller", &[&failover("retry: 2, methods: [POST], errorCodes: [502]")], &members).await;
        for _ in 0..30 {
            let sent: Vec<_> = std::iter::repeat_with(|| fastrand::u8(..)).take(32 << 10).collect();
            let body = streamed(sent.chunks(3_000).map(|chunk| data(chunk.to_vec())));
            assert_eq!(send(&governance.client(), request("POST /", &[]).map(|_| body)).await.body, sent);
        }
        assert!(metric(&governance.metrics(), &["retries"]) > 5.0);
    }
}

#[tokio::test]
async fn with_every_instance_failing_the_attempts_stay_within_the_budget() {
    let attempts = Arc::new(AtomicUsize::new(0));
    let counter = attempts.clone();
    let failing = axum::Router::new().fallback(async move || {
        (StatusCode::SERVICE_UNAVAILABLE, counter.fetch_add(1, Ordering::Relaxed).to_string())
    });
    let members = format!("{} {}", serve(failing.clone()).await, serve(failing).await);
    let (client, started) = (
        govern("caller", &[&failover("retry: 2, errorCodes: [503]")], &members).await.client(),
        Instant::now(),
    );
    stream::iter(0..2_000)
        .for_each_concurrent(20, async |_| assert_eq!(ask(&client, "/", &[]).await, "503"))
        .await;
    let (retries, reserve) =
        (attempts.load(Ordering::Relaxed) - 2_000, 100 * (1 + started.elapsed().as_secs() as usize / 9));
    assert!((400..=400 + reserve).contains(&retries), "{retries}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn after_thousands_of_cancelled_requests_each_is_counted_once_and_nothing_is_in_flight() {
    let policy = service(
        "concurrencyLimitPolicies: [{maxConcurrency: 20, maxWaitMs: 5}], loadBalancePolicy: {policyType: LEAST_ACTIVE}, circuitBreakPolicies: [{errorCodes: [500]}],
         clusterPolicy: {type: failover, retryPolicy: {retry: 1, interval: 1, errorCodes: [429]}}",
    );
    let server = govern("svc", &[&policy], "").await;
    let slow = async || {
        sleep(ms(1)).await;
        axum::body::Body::from_stream(
            stream::iter(0..3)
                .then(|_| futures_util::FutureExt::map(sleep(ms(1)), |()| Ok::<_, std::io::Error>("more"))),
        )
    };
    let app = axum::Router::new().fallback(slow).layer(server.server_layer());
    let caller = govern(
        "caller",
        &[&policy],
        &format!("{} {},protocol=h2", serve(app.clone()).await, serve(app).await),
    )
    .await;
    let call = async || {
        http_body_util::BodyExt::collect(caller.client().oneshot(request("/", &[])).await.ok()?.into_body())
            .await
            .ok()
    };
    let ran_to_its_end: Vec<bool> = stream::iter(0..15_000)
        .map(async |_| timeout(ms(fastrand::u64(0..8)), call()).await.is_ok())
        .buffer_unordered(40)
        .collect()
        .await;
    let cancelled = ran_to_its_end.iter().filter(|&&ended| !ended).count();
    assert!(cancelled >= 5_000, "only {cancelled} calls were cancelled");

    let metrics = caller.metrics();
    let counted = |outcome| metric(&metrics, &["requests_total", "client", outcome]);
    assert_eq!(
        ["\"ok\"", "\"error\"", "\"refused\"", "\"cancelled\""].map(counted).iter().sum::<f64>(),
        15_000.0
    );
    assert!(counted("\"cancelled\"") > 0.0 && counted("\"ok\"") > 0.0, "{metrics}");
    assert_eq!(metric(&metrics, &["attempts_in_flight"]), 0.0);
    eventually("the server's permits return", async || metric(&server.metrics(), &["permits_in_use"]) == 0.0)
        .await;
}
