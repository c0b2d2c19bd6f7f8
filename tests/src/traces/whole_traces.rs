//! One trace over several services, on real sockets.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::routing::get;
use liveway::gateway::Gateway;
use liveway::{Governance, Instance, ReqwestMiddleware};
use opentelemetry::trace::SpanKind;
use orders_proto::orders_client::OrdersClient;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use tonic::transport::server::TcpIncoming;
use tracing::Instrument;

use crate::rig::tracer::*;
use crate::rig::*;

/// The governance of `name`, which calls `svc` at `callee` and retries what is unavailable.
async fn calling(name: &str, callee: SocketAddr) -> Governance {
    let retries =
        "clusterPolicy: {type: failover, retryPolicy: {retry: 1, interval: 1, errorCodes: [503, 14]}}";
    let instance = Instance::new("svc", callee.to_string()).unwrap();
    builder(name, &[&service(retries)], "").instances([instance]).build().await.unwrap()
}

/// A tonic service whose first answer is `UNAVAILABLE`.
async fn serve_orders() -> SocketAddr {
    let is_first = Arc::new(AtomicBool::new(true));
    let shop = Shop(move |_| {
        let answer = if is_first.swap(false, Ordering::Relaxed) {
            Err(tonic::Status::unavailable("warming up"))
        } else {
            Ok(Receipt { text: "placed".into(), code: 0 })
        };
        std::future::ready(answer)
    });
    let (address, socket) = bind().await;
    let mut server =
        tonic::transport::Server::builder().layer(govern("orders", &[], "").await.server_layer());
    tokio::spawn(server.add_service(OrdersServer::new(shop)).serve_with_incoming(TcpIncoming::from(socket)));
    address
}

/// An axum service whose `/cart` places an order.
async fn serve_storefront(orders: SocketAddr) -> SocketAddr {
    let governance = calling("storefront", orders).await;
    let mut orders = OrdersClient::with_origin(governance.client(), "http://svc".parse().unwrap());
    let cart = async move || orders.place(Order::default()).await.unwrap().into_inner().text;
    serve(axum::Router::new().route("/cart", get(cart)).layer(governance.server_layer())).await
}

async fn get_from_shop(gateway: SocketAddr, target: &str) -> String {
    ask(&plain(), &format!("http://{gateway}{target}"), &[("host", "shop.test"), TRACEPARENT]).await
}

#[tokio::test]
async fn a_request_through_the_gateway_axum_and_tonic_is_one_trace() {
    const TREE: &str = "\
Server GET
  Internal liveway.call
    Client GET
      Server GET /cart
        Internal liveway.call
          Client shop.Orders/Place !UNAVAILABLE
            Server shop.Orders/Place !UNAVAILABLE
          Client shop.Orders/Place
            Server shop.Orders/Place";

    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let storefront = serve_storefront(serve_orders().await).await;
        let gateway = serve_gateway(&calling("gateway", storefront).await).await;
        assert_eq!(get_from_shop(gateway, "/cart").await, "placed");

        let spans = tracer.wait_for(9).await;
        assert_eq!(spans.tree(), TREE, "{setup:?}");
        let first = spans.of_kind(SpanKind::Server)[0];
        assert_eq!(first.span_context.trace_id().to_string(), CALLERS_TRACE);
        assert_eq!(first.parent_span_id.to_string(), CALLERS_SPAN);
        assert!(spans.0.iter().all(|span| attribute(span, "cancelled").is_empty()), "{spans:#?}");
    }
}

#[tokio::test]
async fn so_is_one_through_the_reqwest_adapter() {
    const TREE: &str = "\
Server GET
  Internal liveway.call
    Client GET
      Server GET
        Internal liveway.call
          Client GET !503
            Server GET /stock !503
          Client GET
            Server GET /stock";

    for setup in Setup::WORKING {
        let tracer = Tracer::install(setup);
        let is_first = Arc::new(AtomicBool::new(true));
        let stock =
            async move || response(if is_first.swap(false, Ordering::Relaxed) { 503 } else { 200 }, &[], "7");
        let layer = govern("stock", &[], "").await.server_layer();
        let stock = serve(axum::Router::new().route("/stock", get(stock)).layer(layer)).await;

        let governance = calling("storefront", stock).await;
        let client =
            reqwest_middleware::ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap())
                .with(ReqwestMiddleware::new(&governance))
                .build();
        let handler =
            async move || client.get("http://svc/stock").send().await.unwrap().text().await.unwrap();
        let storefront = serve(axum::Router::new().fallback(handler).layer(governance.server_layer())).await;

        let gateway = serve_gateway(&calling("gateway", storefront).await).await;
        assert_eq!(get_from_shop(gateway, "/").await, "7");
        assert_eq!(tracer.wait_for(9).await.tree(), TREE, "{setup:?}");
    }
}

#[tokio::test]
async fn a_python_service_in_the_middle_keeps_the_trace_whole() {
    let tracer = Tracer::install(Setup::Bridge);
    let storefront = serve_storefront(serve_orders().await).await;
    let mut service =
        Server::start(python("traced_service.py").arg(format!("http://{storefront}/cart"))).await;
    let gateway = serve_gateway(&calling("gateway", service.address).await).await;
    assert_eq!(get_from_shop(gateway, "/").await, "placed");

    let mut next_span =
        async || serde_json::from_str::<serde_json::Value>(&service.next_line().await).unwrap();
    let pythons_client = next_span().await;
    let pythons_server = next_span().await;
    assert_eq!([&pythons_client["kind"], &pythons_server["kind"]], ["SpanKind.CLIENT", "SpanKind.SERVER"]);

    let spans = tracer.wait_for(9).await;
    let gateways_attempt = spans.of_kind(SpanKind::Client)[0];
    let storefronts_server = spans.of_kind(SpanKind::Server)[1];
    assert_eq!(pythons_server["parent_id"], format!("0x{}", id(gateways_attempt)));
    assert_eq!(pythons_client["parent_id"], pythons_server["context"]["span_id"]);
    assert_eq!(pythons_client["context"]["span_id"], format!("0x{}", storefronts_server.parent_span_id));
    assert!(spans.0.iter().all(|span| span.span_context.trace_id().to_string() == CALLERS_TRACE));
    assert!(spans.tree().contains("Client shop.Orders/Place !UNAVAILABLE"));
}

#[tokio::test]
async fn a_forward_to_another_units_gateway_stays_in_the_trace() {
    let tracer = Tracer::install(Setup::Api);
    let west = serve(provider(govern("west", &[], "").await.server_layer())).await;
    let subdomains =
        format!("unitDomainEnabled: true, unitDomains: [{{unit: west, host: west.test, backend: '{west}'}}]");
    let space = edited(SPACE, "host: shop.test,", &format!("host: shop.test, {subdomains},"));
    let east = builder("gateway", &[&space, &service("")], "").location(at("east")).build().await.unwrap();

    assert_eq!(get_from_shop(serve_gateway(&east).await, "/?user=bob").await, "/");
    assert_eq!(tracer.wait_for(3).await.tree(), "Server GET\n  Client GET\n    Server GET");
}

#[tokio::test]
async fn a_gateway_follows_its_clients_trace_unless_its_server_span_is_in_another() {
    let tracer = Tracer::install(Setup::Bridge);
    let governance =
        builder("gateway", &[], &serve(echo()).await.to_string()).server_spans(false).build().await.unwrap();
    let gateway = Gateway::new(&governance);

    assert!(ask(&gateway, "/", &[TRACEPARENT]).await.contains(CALLERS_TRACE));
    assert_eq!(tracer.take().only(SpanKind::Internal).parent_span_id.to_string(), CALLERS_SPAN);

    let own_trace = tracing::info_span!("own", otel.kind = "server");
    assert!(!ask(&gateway, "/", &[TRACEPARENT]).instrument(own_trace).await.contains(CALLERS_TRACE));
}
