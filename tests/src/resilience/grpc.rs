//! What is particular to gRPC.

use orders_proto::orders_client::OrdersClient;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use prost::Message;
use tonic::Code;
use tower::ServiceExt;

use super::retries::failover;
use crate::rig::*;

const BREAKER: &str = "circuitBreakPolicies: [{level: SERVICE, errorCodes: [13], minCallsThreshold: 2, failureRateThreshold: 100}]";

#[tokio::test(start_paused = true)]
async fn an_outcome_is_read_from_headers_or_trailers_and_no_status_is_a_failure() {
    type Script = fn(&Seen) -> Act;
    let cases: [(Script, bool); 6] = [
        (|_| Act::Answer(trailers_only("13", &[])), true),
        (|_| Act::Answer(grpc_response("13")), true),
        (|_| Act::Answer(response(200, &[], streamed([data("x")]))), true),
        (|_| Act::Answer(response(200, &[], streamed([data("x"), Err("cut".into())]))), true),
        (|_| Act::Answer(grpc_response("5")), false),
        (|_| Act::Answer(grpc_response("0")), false),
    ];
    for (index, (script, opens)) in cases.into_iter().enumerate() {
        let rig = Rig::new(BREAKER, "a").await;
        rig.script(script).ask(PLACE, &[]).await;
        rig.ask(PLACE, &[]).await;
        assert_eq!(
            metric(&rig.governance.metrics(), &["client", if index == 5 { "\"ok\"" } else { "\"error\"" }]),
            2.0,
            "{index}"
        );
        assert_eq!(rig.ask(PLACE, &[]).await == "circuit_open", opens, "{index}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_trailers_only_with_the_right_code() {
    let limited = Rig::of(
        builder("caller", &[&service("rateLimitPolicies: [{slidingWindows: [{threshold: 1}]}]")], "a")
            .limit_calls(true),
    )
    .await;
    limited.ask("/", &[]).await;
    let (open, empty) =
        (Rig::new("circuitBreakPolicies: [{forceOpen: true}]", "a").await, Rig::new("", "").await);
    let (late, dead) = (failover("timeout: 10", "a").await, Rig::new("", "a").await);
    for (rig, code) in [
        (&limited, "8"),
        (&open, "14"),
        (&empty, "14"),
        (late.script(|_| Act::Hang), "4"),
        (dead.script(|_| Act::Reset), "14"),
    ] {
        let response = rig.client.clone().oneshot(request(PLACE, &[])).await.unwrap();
        assert!(http_body::Body::is_end_stream(response.body()));
        let reply = Reply::of(response).await;
        assert_eq!(
            (reply.status, reply.field("content-type"), reply.field("grpc-status")),
            (200, "application/grpc", code)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_attempt_gets_the_smaller_of_its_limit_and_the_time_left() {
    let rig = failover("retry: 9, interval: 1, attemptTimeout: 100, methods: [Place]", "a b c").await;
    let reply = send(&rig.script(|_| Act::Hang).client, request(PLACE, &[("grpc-timeout", "250m")])).await;
    let sent: Vec<_> = rig
        .seen()
        .iter()
        .map(|seen| {
            (
                seen.header("grpc-timeout").to_owned(),
                seen.header("grpc-previous-rpc-attempts").to_owned(),
                250 - seen.at.as_millis(),
            )
        })
        .collect();
    assert_eq!(
        sent,
        [
            ("100m".into(), "".into(), 250),
            ("100m".into(), "1".into(), sent[1].2),
            (format!("{}m", sent[2].2), "2".into(), sent[2].2)
        ]
    );
    assert_eq!((reply.field("grpc-status"), sent[2].2 > 40), ("4", true));
}

#[tokio::test(start_paused = true)]
async fn pushback_sets_the_wait_or_ends_the_retries() {
    for (pushback, times) in [("700", &[0, 700, 1_400][..]), ("-1", &[0]), ("x", &[0])] {
        let rig = failover("retry: 2, errorCodes: [14]", "a").await;
        rig.script(move |_| Act::Answer(trailers_only("14", &[("grpc-retry-pushback-ms", pushback)])))
            .ask(PLACE, &[])
            .await;
        assert_eq!(Vec::from_iter(rig.seen().iter().map(|seen| seen.at.as_millis())), times);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_not_retried_once_the_caller_has_its_head_and_ends_at_its_deadline() {
    for (ending, code) in [(Some("14"), "14"), (None, "4")] {
        let (rig, (sender, body)) =
            (failover("retry: 2, errorCodes: [14], timeout: 1000", "a b").await, piped());
        let body = std::sync::Mutex::new(Some(body));
        rig.script(move |_| Act::Answer(response(200, &[], body.lock().unwrap().take().unwrap())));
        let response = rig.client.clone().oneshot(request(PLACE, &[])).await.unwrap();
        ending.into_iter().for_each(|code| sender.send(trailers(&[("grpc-status", code)])).unwrap());
        assert_eq!((Reply::of(response).await.field("grpc-status"), rig.seen().len()), (code, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn descriptors_let_a_code_be_read_from_a_reply_and_a_reply_be_degraded() {
    let breaker = r#"circuitBreakPolicies: [{level: SERVICE, errorCodes: [42], minCallsThreshold: 1, codePolicy: {parser: ValuePath, expression: code},
        degradeConfig: {responseBody: '{"text": "later"}', attributes: {why: open}}}]"#;
    let rig =
        Rig::of(builder("caller", &[&service(breaker)], "a").descriptors(orders_proto::DESCRIPTORS)).await;
    rig.script(|_| {
        let message = Receipt { text: "real".into(), code: 42 }.encode_to_vec();
        Act::Answer(response(
            200,
            &[],
            streamed([
                data(vec![0, 0, 0, 0, message.len() as u8]),
                data(message),
                trailers(&[("grpc-status", "0")]),
            ]),
        ))
    });
    let mut orders = OrdersClient::with_origin(rig.client.clone(), "http://svc".parse().unwrap());
    assert_eq!(orders.place(Order::default()).await.unwrap().into_inner().text, "real");
    let degraded = orders.place(Order::default()).await.unwrap();
    assert_eq!(
        (degraded.get_ref().text.as_str(), degraded.metadata().get("why").unwrap().to_str().unwrap()),
        ("later", "open")
    );
}

#[tokio::test]
async fn a_tonic_servers_own_timer_is_reported_as_a_deadline() {
    let (address, socket) = bind().await;
    let server = tonic::transport::Server::builder()
        .timeout(ms(5))
        .add_service(OrdersServer::new(Shop(|_| std::future::pending())));
    tokio::spawn(server.serve_with_incoming(tonic::transport::server::TcpIncoming::from(socket)));
    let mut orders = OrdersClient::with_origin(
        govern("caller", &[], &address.to_string()).await.client(),
        "http://svc".parse().unwrap(),
    );
    assert_eq!(orders.place(Order::default()).await.unwrap_err().code(), Code::DeadlineExceeded);
}

#[tokio::test]
async fn a_stream_in_both_directions_flows_under_a_retry_policy_and_holds_its_permit() {
    let policy = service(
        "clusterPolicy: {type: failover, retryPolicy: {retry: 1}}, concurrencyLimitPolicies: [{maxConcurrency: 1}]",
    );
    let shop = OrdersServer::new(Shop(async |order: Order| Ok(Receipt { text: order.item, code: 0 })));
    let address = serve(
        axum::Router::new().fallback_service(shop).layer(govern("svc", &[&policy], "").await.server_layer()),
    )
    .await;
    let mut orders = OrdersClient::with_origin(
        govern("caller", &[&policy], &address.to_string()).await.client(),
        "http://svc".parse().unwrap(),
    );
    let (sender, mut queued) = tokio::sync::mpsc::unbounded_channel();
    let mut receipts = orders
        .place_many(futures_util::stream::poll_fn(move |cx| queued.poll_recv(cx)))
        .await
        .unwrap()
        .into_inner();
    for item in ["tea".to_owned(), "x".repeat(200_000)] {
        sender.send(Order { item: item.clone(), customer: None }).unwrap();
        assert_eq!(receipts.message().await.unwrap().unwrap().text, item);
    }
    assert_eq!(orders.place(Order::default()).await.unwrap_err().code(), Code::ResourceExhausted);
    drop(sender);
    assert_eq!(receipts.message().await.unwrap(), None);
    assert!(orders.place(Order::default()).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn an_instances_timer_that_runs_out_just_before_ours_counts_as_ours() {
    let rig = Rig::new(&BREAKER.replace("13", "4"), "a").await;
    for script in
        [(|_| Act::Reset.after(49)) as fn(&Seen) -> Act, |_| Act::Answer(trailers_only("4", &[])).after(49)]
    {
        for _ in 0..3 {
            assert_eq!(rig.script(script).ask(PLACE, &[("grpc-timeout", "50m")]).await, "deadline_exceeded");
        }
    }
    let rig = failover("retry: 1, attemptTimeout: 50, methods: [Place]", "a b").await;
    rig.script(|seen| {
        if seen.number == 0 {
            Act::Answer(trailers_only("4", &[])).after(49)
        } else {
            Act::Answer(grpc_response("0"))
        }
    });
    assert_eq!(send(&rig.client, request(PLACE, &[])).await.field("grpc-status"), "0");
}

#[tokio::test(start_paused = true)]
async fn a_plain_404_is_no_failure_and_an_unsent_attempt_is_not_a_previous_one() {
    let rig = Rig::new(BREAKER, "a").await;
    for _ in 0..3 {
        assert_eq!(rig.script(|_| Act::Status(404)).ask(PLACE, &[]).await, "404");
    }
    let rig = failover("retry: 0", "a b").await;
    rig.script(|seen| if seen.number == 0 { Act::Refuse } else { Act::Name }).ask(PLACE, &[]).await;
    assert_eq!(rig.seen()[1].header("grpc-previous-rpc-attempts"), "");
}
