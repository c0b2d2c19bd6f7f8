//! What the lines of the access log say.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::extract::ws::{WebSocket, WebSocketUpgrade};
use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use liveway::access_log::AccessLogLayer;
use liveway::gateway::{Gateway, Listener};
use liveway::{Body, Builder, Governance};
use opentelemetry::trace::SpanKind;
use orders_proto::orders_client::OrdersClient;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use serde_json::{Value as Json, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tower::layer::layer_fn;
use tower::{Layer, ServiceExt};

use crate::rig::tracer::*;
use crate::rig::*;

const RETRIES: &str =
    "clusterPolicy: {type: failover, retryPolicy: {retry: 1, interval: 1, errorCodes: [503]}}";
const ONE_REQUEST: &str = "rateLimitPolicies: [{slidingWindows: [{threshold: 1}]}]";

/// An access log in memory.
struct Log {
    layer: AccessLogLayer,
    written: Written,
}

#[derive(Clone, Default)]
struct Written(Arc<Mutex<Vec<u8>>>);

impl Write for Written {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Log {
    fn of(governance: &Governance) -> Self {
        let written = Written::default();
        Self { layer: AccessLogLayer::to_writer(governance, written.clone()).unwrap(), written }
    }

    /// What has been logged since this was last asked.
    fn take_text(&self) -> String {
        assert!(self.layer.flush(ms(30_000)));
        String::from_utf8(std::mem::take(&mut self.written.0.lock().unwrap())).unwrap()
    }

    /// The one line that has been logged.
    #[track_caller]
    fn take(&self) -> Json {
        let text = self.take_text();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error}: {text}"))
    }

    async fn wait_for_line(&self) -> Json {
        eventually("a line is logged", async || !self.written.0.lock().unwrap().is_empty()).await;
        self.take()
    }
}

#[track_caller]
fn assert_fields(line: &Json, expected: Json) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(line.get(name), Some(value), "{name} in {line}");
    }
}

/// A logged gateway whose instances answer by the rig's script.
async fn scripted_gateway(builder: Builder) -> (Rig, Log, liveway::access_log::AccessLogService<Gateway>) {
    let rig = Rig::new("", "").await;
    let backend = rig.backend.clone();
    let governance = builder.attempt_layer(layer_fn(move |_| backend.clone())).build().await.unwrap();
    let log = Log::of(&governance);
    let gateway = log.layer.layer(Gateway::new(&governance));
    (rig, log, gateway)
}

async fn serve_logged_gateway(governance: &Governance) -> (Log, SocketAddr) {
    let log = Log::of(governance);
    let (address, socket) = bind().await;
    tokio::spawn(
        Listener::new(socket).serve(log.layer.layer(Gateway::new(governance)), std::future::pending()),
    );
    (log, address)
}

#[tokio::test(start_paused = true)]
async fn a_gateways_line_says_where_the_request_went() {
    let policy = [SPACE, LANES, &service(RETRIES)];
    let builder = builder("gateway", &policy, "e@east-a w@west-b+beta").trusted_proxy("192.0.2.1");
    let (rig, log, gateway) = scripted_gateway(builder).await;
    rig.script(|seen| if seen.number == 0 { Act::Status(503) } else { Act::Name.after(20) });

    let headers =
        [TRACEPARENT, ("x-beta", "1"), ("x-request-id", "r-1"), ("x-forwarded-for", "198.51.100.7")];
    let mut request = request("PUT http://shop.test/cart?user=bob", &headers).map(|_| Body::from("12345"));
    request.extensions_mut().insert(SocketAddr::from(([192, 0, 2, 1], 9)));
    let before = jiff::Timestamp::now().as_millisecond();
    assert_eq!(send(&gateway, request).await.text, "w");

    let mut line = log.take();
    let time = line["time"].take();
    let logged_at = time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_millisecond();
    assert!((before..=jiff::Timestamp::now().as_millisecond()).contains(&logged_at), "{time}");
    assert!((21.0..=23.0).contains(&line["duration_ms"].take().as_f64().unwrap()));
    let expected = json!({
        "time": null, "method": "PUT", "host": "shop.test", "path": "/cart", "status": 200, "grpc_status": null,
        "duration_ms": null, "bytes_received": 5, "bytes_sent": 1, "client_ip": "198.51.100.7",
        "service": "svc", "unit": "west", "cell": "west-b", "lane": "beta", "instance": "w:80", "attempts": 2,
        "refusal": null, "refusal_text": null, "error": null, "request_id": "r-1", "trace_id": CALLERS_TRACE,
    });
    assert_eq!(line, expected);
}

#[tokio::test(start_paused = true)]
async fn a_gateways_line_says_why_the_request_failed() {
    let refused = "no connection could be made: connection refused";
    let broken = || Act::Answer(response(200, &[], streamed([data("ab"), Err("reset".into())])));
    let refused_there = || Act::Answer(response(416, &[("x-liveway-refusal", "wrong_unit")], ""));
    let open = "circuitBreakPolicies: [{level: SERVICE, forceOpen: true}]";
    let timeout = "clusterPolicy: {type: failover, retryPolicy: {retry: 0, timeout: 50}}";
    let cases: [(&str, &str, MakeAct, Json); 10] = [
        (
            "",
            "/",
            || Act::Refuse,
            json!({"status": 502, "refusal": "unreachable", "error": refused, "instance": "a:80"}),
        ),
        (
            "",
            PLACE,
            || Act::Refuse,
            json!({"status": 200, "grpc_status": 14, "refusal": "unreachable", "error": refused}),
        ),
        (
            "",
            PLACE,
            || Act::Answer(grpc_response("5")),
            json!({"grpc_status": 5, "refusal": null, "error": null}),
        ),
        (
            "",
            "/",
            broken,
            json!({"status": 200, "bytes_sent": 2, "error": "the answer is missing or cut short: reset"}),
        ),
        (
            "",
            "/",
            refused_there,
            json!({"status": 416, "refusal": "wrong_unit", "instance": "a:80", "attempts": 1}),
        ),
        (
            "",
            "/",
            || Act::Status(101),
            json!({"error": "the answer is missing or cut short: the answer switches protocols unasked"}),
        ),
        (
            "",
            "http://other/",
            || Act::Name,
            json!({"status": 404, "refusal": "unknown_service", "service": null}),
        ),
        (
            open,
            "/",
            || Act::Name,
            json!({"refusal": "circuit_open", "service": "svc", "instance": null, "attempts": 0}),
        ),
        (
            timeout,
            "/",
            || Act::Hang,
            json!({"status": 504, "refusal": "deadline_exceeded", "instance": "a:80"}),
        ),
        (
            "clusterPolicy: {type: failsafe}",
            "/",
            || Act::Refuse,
            json!({"status": 200, "refusal": "unreachable", "error": refused}),
        ),
    ];
    for (policy, line, act, expected) in cases {
        let (rig, log, gateway) = scripted_gateway(builder("gateway", &[&service(policy)], "a")).await;
        rig.script(move |_| act());
        let _ = gateway.oneshot(request(line, &[])).await.unwrap().collect().await;
        assert_fields(&log.take(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusals_text_names_the_closed_unit_and_a_replaced_id_is_the_new_one() {
    let space = edited(SPACE, "code: west,", "code: west, accessMode: NONE,");
    let (_, log, gateway) = scripted_gateway(builder("gateway", &[&space, &service("")], "w@west-a")).await;
    let reply =
        send(&gateway, request("http://shop.test/?user=bob", &[("x-request-id", &"a".repeat(1_025))])).await;

    let line = log.take();
    assert_fields(&line, json!({"refusal": "unit_unavailable", "request_id": reply.field("x-request-id")}));
    assert!(
        line["refusal_text"].as_str().unwrap().contains("`west`") && !line.to_string().contains("bob"),
        "{line}"
    );
}

#[tokio::test]
async fn an_upload_that_breaks_off_is_not_blamed_on_the_answer() {
    let (log, gateway) =
        serve_logged_gateway(&govern("gateway", &[], &serve(echo()).await.to_string()).await).await;
    let mut client = TcpStream::connect(gateway).await.unwrap();
    client
        .write_all(b"POST / HTTP/1.1\r\nhost: svc\r\ntransfer-encoding: chunked\r\n\r\nzz\r\n")
        .await
        .unwrap();

    let line = log.wait_for_line().await;
    let error = line["error"].as_str().unwrap();
    assert!(error.starts_with("the request could not be sent") && !error.contains("answer"), "{line}");
}

#[tokio::test(start_paused = true)]
async fn the_instance_is_the_one_whose_response_the_client_got() {
    let (rig, log, gateway) = scripted_gateway(builder("gateway", &[&service(RETRIES)], "a b")).await;
    rig.script(|seen| if seen.number == 0 { Act::Status(503) } else { Act::Reset });
    let answered = send(&gateway, request("/", &[])).await.text;
    assert_fields(
        &log.take(),
        json!({"status": 503, "attempts": 2, "instance": format!("{answered}:80"), "error": null}),
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_cancelled_has_its_line_too() {
    let (rig, log, gateway) = scripted_gateway(builder("gateway", &[], "a")).await;
    rig.script(|_| Act::Hang);
    tokio::time::timeout(ms(70), ask(&gateway, "/", &[])).await.unwrap_err();
    let expected = json!({
        "status": null, "error": "cancelled before the response began", "instance": "a:80", "duration_ms": 70.0,
        "request_id": rig.seen()[0].header("x-request-id"),
    });
    assert_fields(&log.take(), expected);

    rig.script(|_| Act::Name);
    drop(gateway.oneshot(request("/", &[])).await);
    assert_fields(
        &log.take(),
        json!({"status": 200, "bytes_sent": 0, "error": "cancelled before the response ended"}),
    );
}

#[tokio::test(start_paused = true)]
async fn an_applications_line_is_of_its_own_service() {
    let policy = [SPACE, LANES, &service(ONE_REQUEST)];
    let governance = builder("svc", &policy, "").location(at("east-a")).build().await.unwrap();
    let log = Log::of(&governance);
    let app = provider(governance.server_layer()).layer(log.layer.clone());
    let own = json!({"service": "svc", "unit": "east", "cell": "east-a", "lane": "beta", "instance": null, "attempts": 0});

    for (status, refusal) in [(200, None), (429, Some("rate_limited"))] {
        ask(&app, "/", &[("x-lane-code", "beta")]).await;
        let line = log.take();
        assert_fields(&line, own.clone());
        assert_fields(
            &line,
            json!({"status": status, "refusal": refusal, "request_id": null, "trace_id": null}),
        );
    }

    let failing = tower::service_fn(async |_| Err::<http::Response<Body>, _>(()));
    log.layer.layer(failing).oneshot(request("/", &[])).await.unwrap_err();
    assert_fields(&log.take(), json!({"status": null, "error": "the service returned an error"}));

    let panicking = async || -> http::StatusCode { panic!("on purpose") };
    let app = axum::Router::new().fallback(panicking).layer(log.layer.clone());
    tokio::spawn(app.oneshot(request("/", &[]))).await.unwrap_err();
    assert_fields(&log.take(), json!({"status": null, "error": "the handler panicked"}));
}

#[tokio::test(start_paused = true)]
async fn the_trace_is_the_server_spans_on_either_side_of_the_server_layer() {
    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let governance = govern("svc", &[], "").await;
        let log = Log::of(&governance);
        let app = axum::Router::new().fallback(async || "ok");
        let outside = app.clone().layer(governance.server_layer()).layer(log.layer.clone());
        let inside = app.layer(log.layer.clone()).layer(governance.server_layer());

        for app in [outside, inside] {
            ask(&app, "/", &[("x-lane-code", "beta")]).await;
            let trace_id = tracer.take().only(SpanKind::Server).span_context.trace_id().to_string();
            assert_fields(&log.take(), json!({"trace_id": trace_id, "lane": "beta"}));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_a_client_sends_stays_text_on_one_line_of_bounded_length() {
    let governance = govern("svc", &[], "").await;
    let log = Log::of(&governance);
    let app = provider(governance.server_layer()).layer(log.layer.clone());

    let odd = "\",\"status\":1}\\\t\u{85}\u{2028}\u{2029}\u{9b}张";
    let headers = [
        ("x-request-id", odd),
        ("baggage", "x-lane-code=a%0D%0A%7B%22b%22%1B"),
        ("traceparent", "00-\"-1-01"),
    ];
    ask(&app, "http://root:hunter2@svc/a%0Ab?user=alice", &headers).await;
    let text = log.take_text();
    let is_line_break =
        |character: char| character.is_control() || ['\u{2028}', '\u{2029}'].contains(&character);
    assert_eq!(text.matches(is_line_break).count(), 1, "{text}");
    assert!(!text.contains("alice") && !text.contains("hunter2"), "{text}");
    let expected = json!({"request_id": odd, "lane": "a\r\n{\"b\"\u{1b}", "path": "/a%0Ab", "status": 200, "trace_id": null});
    assert_fields(&serde_json::from_str(&text).unwrap(), expected);

    let long = "张".repeat(10_000);
    let mut request = request(&format!("/{}", "a".repeat(10_000)), &[("x-request-id", &long)]);
    request.headers_mut().insert("host", http::HeaderValue::from_bytes(b"\xff").unwrap());
    send(&app, request).await;
    assert_fields(
        &log.take(),
        json!({"path": format!("/{}", "a".repeat(2_047)), "request_id": "张".repeat(682)}),
    );
}

#[tokio::test]
async fn a_tonic_servers_line_has_the_grpc_status() {
    let governance = govern("orders", &[], "").await;
    let log = Log::of(&governance);
    let shop = Shop(async |_| Err::<Receipt, _>(tonic::Status::not_found("no such item")));
    let (address, socket) = bind().await;
    let mut server =
        tonic::transport::Server::builder().layer(log.layer.clone()).layer(governance.server_layer());
    let incoming = tonic::transport::server::TcpIncoming::from(socket);
    tokio::spawn(server.add_service(OrdersServer::new(shop)).serve_with_incoming(incoming));

    let mut orders =
        OrdersClient::with_origin(governance.client(), format!("http://{address}").parse().unwrap());
    orders.follow(Order::default()).await.unwrap().into_inner().message().await.unwrap_err();
    let expected = json!({"path": "/shop.Orders/Follow", "grpc_status": 5, "client_ip": "127.0.0.1", "bytes_received": 5, "error": null});
    assert_fields(&log.wait_for_line().await, expected);
}

#[tokio::test]
async fn a_websockets_line_is_written_when_it_closes() {
    let talk = async |mut socket: WebSocket| {
        while let Some(Ok(_)) = socket.recv().await {
            let _ = socket.send("pong".into()).await;
        }
    };
    let instance =
        serve(axum::Router::new().fallback(async move |upgrade: WebSocketUpgrade| upgrade.on_upgrade(talk)))
            .await;
    let (log, gateway) = serve_logged_gateway(&govern("gateway", &[], &instance.to_string()).await).await;

    let stream = TcpStream::connect(gateway).await.unwrap();
    let (mut socket, _) = tokio_tungstenite::client_async("ws://svc/chat", stream).await.unwrap();
    socket.send(Message::text("hello")).await.unwrap();
    socket.next().await.unwrap().unwrap();
    assert_eq!(log.take_text(), "");

    drop(socket);
    // A frame has a head of two bytes, and a client's a mask of four.
    let expected = json!({"status": 101, "bytes_received": 11, "bytes_sent": 6, "error": null});
    assert_fields(&log.wait_for_line().await, expected);

    let stream = TcpStream::connect(gateway).await.unwrap();
    stream.set_zero_linger().unwrap();
    drop(tokio_tungstenite::client_async("ws://svc/chat", stream).await.unwrap());
    assert!(log.wait_for_line().await["error"].as_str().unwrap().starts_with("the socket broke"));
}

#[tokio::test]
async fn a_websocket_that_a_drain_cuts_off_says_so() {
    let hold =
        async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(async |mut socket| drop(socket.recv().await));
    let governance =
        govern("gateway", &[], &serve(axum::Router::new().fallback(hold)).await.to_string()).await;
    let log = Log::of(&governance);
    let (address, socket) = bind().await;
    let (running, stopped) = tokio::sync::oneshot::channel::<()>();
    let listener = Listener::new(socket).drain_timeout(ms(10));
    tokio::spawn(listener.serve(log.layer.layer(Gateway::new(&governance)), async { drop(stopped.await) }));

    let stream = TcpStream::connect(address).await.unwrap();
    let _open = tokio_tungstenite::client_async("ws://svc/chat", stream).await.unwrap();
    drop(running);
    assert!(
        log.wait_for_line().await["error"].as_str().unwrap().starts_with("the gateway closed the socket")
    );
}

#[tokio::test]
async fn a_forward_names_the_other_units_gateway() {
    let west = serve(echo()).await;
    let subdomains =
        format!("unitDomainEnabled: true, unitDomains: [{{unit: west, host: west.test, backend: '{west}'}}]");
    let space = edited(SPACE, "host: shop.test,", &format!("host: shop.test, {subdomains},"));
    let east = builder("gateway", &[&space, &service("")], "").location(at("east-a")).build().await.unwrap();
    let (log, gateway) = serve_logged_gateway(&east).await;

    for method in ["GET", "HEAD"] {
        ask(&plain(), &format!("{method} http://{gateway}/?user=bob"), &[("host", "shop.test")]).await;
        let expected = json!({"service": "svc", "unit": "west", "cell": null, "instance": west.to_string(), "attempts": 1, "error": null});
        assert_fields(&log.wait_for_line().await, expected);
    }
}

#[test]
fn any_id_and_traceparent_give_one_line_that_reads_back() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let governance = runtime.block_on(govern("svc", &[], ""));
    let log = Log::of(&governance);
    let app = axum::Router::new().fallback(async || "ok").layer(log.layer.clone());

    let ids = "[^\\x00-\\x1f\\x7f]{0,8}[\"\\\\\u{80}-\u{9f}\u{2028}\u{2029}][^\\x00-\\x1f\\x7f]{0,8}";
    let traces = "[0-9a-f]{32}|[0-9a-fA-G+]{31,33}|0{32}";
    proptest::proptest!(seeded(48), |(id in ids, trace in traces)| {
        runtime.block_on(ask(&app, "/", &[("x-request-id", &id), ("traceparent", &format!("00-{trace}-{CALLERS_SPAN}-01"))]));
        let text = log.take_text();
        assert_eq!(text.matches(|character: char| character.is_control() || "\u{2028}\u{2029}".contains(character)).count(), 1);

        let read_by_sdk = opentelemetry::trace::TraceId::from_hex(&trace).ok().map(|id| id.to_string());
        let valid = read_by_sdk.filter(|read| *read == trace && trace != "0".repeat(32));
        assert_fields(&serde_json::from_str(&text).unwrap(), json!({"request_id": id, "trace_id": valid}));
    });
}
