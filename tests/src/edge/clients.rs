//! Clients that we did not write.

use liveway::gateway::{Gateway, Listener};
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};

use super::connections::listing;
use crate::rig::*;

pub(super) async fn curl(arguments: &str) -> Ran {
    finish(
        program("curl")
            .args(["-q", "-sS", "--noproxy", "*", "-w", "over %{http_version}"])
            .args(arguments.split_whitespace()),
        "",
    )
    .await
}

#[tokio::test]
async fn curl_works_over_both_versions_in_the_clear_and_with_tls_on_both_sides() {
    let (chain, key) = certificate();
    let (instance, socket) = bind().await;
    let inner = govern("inner", &[&service("")], &serve(echo()).await.to_string()).await;
    tokio::spawn(
        Listener::new(socket)
            .tls(chain.as_bytes(), key.as_bytes())
            .unwrap()
            .serve(Gateway::new(&inner), std::future::pending()),
    );
    let table = r#"forward_rules: [{expression: 'ses_tls_client_auth() && !(ses_tls_client_ca_in("ca") && ses_tls_sni_in("shop.test") && req_vip_in("127.0.0.1"))', cluster_name: none},
        {expression: default_t(), cluster_name: secure}]"#;
    let files = folder(&[
        ("a.yaml", &listing("secure", format!("https://{instance}"))),
        ("shop.yaml", table),
        ("ca.pem", &chain),
        ("key.pem", &key),
    ]);
    let files = files.path().display();
    let (trusting, tls) = (
        format!("--policy {files} --instance-ca {files}/ca.pem"),
        format!("--tls-cert {files}/ca.pem --tls-key {files}/key.pem"),
    );
    let (clear, secure) =
        (Server::gateway(&trusting).await.0, Server::gateway(&format!("{trusting} {tls}")).await.0);
    let (mutual, distrusting) = (
        Server::gateway(&format!("{trusting} {tls} --tls-client-ca {files}/ca.pem")).await.0,
        Server::gateway(&format!("--policy {files}")).await.0,
    );
    let to = |server: &Server, scheme: &str| {
        format!("--cacert {files}/ca.pem --connect-to ::{} -d tea {scheme}://shop.test/cart", server.address)
    };
    for (flag, target, version) in [
        ("--http1.1", to(&clear, "http"), "1.1"),
        ("--http2-prior-knowledge", to(&clear, "http"), "2"),
        ("--http1.1", to(&secure, "https"), "1.1"),
        ("--http2", to(&secure, "https"), "2"),
    ] {
        curl(&format!("{flag} {target}")).await.says(0, &["POST /cart", &format!("\nteaover {version}")]);
    }
    curl(&format!("--cert {files}/ca.pem --key {files}/key.pem {}", to(&mutual, "https")))
        .await
        .says(0, &["POST /cart"]);
    assert_ne!(curl(&to(&mutual, "https")).await.code, Some(0));
    curl(&to(&distrusting, "http")).await.says(0, &["the TLS handshake failed"]);
}

#[tokio::test]
async fn pythons_grpcio_sees_the_right_status_for_each_refusal() {
    let method = |name: &str, policy: &str| format!("{{name: {name}, servicePolicy: {{{policy}}}}}");
    let app = |name: &str, methods: &[String]| {
        format!(
            "{{name: {name}, serviceType: RPC_APP, groups: [{{paths: [{{path: shop.Orders, methods: [{}]}}]}}]}}",
            methods.join(",")
        )
    };
    let own = app(
        "gateway",
        &[
            method(
                "Limited",
                "rateLimitPolicies: [{slidingWindows: [{threshold: 1, timeWindowInMs: 999000}]}]",
            ),
            method("Denied", "permissionPolicies: [{type: DENY}]"),
        ],
    );
    let called = app(
        "shop.test",
        &[
            method("Open", "circuitBreakPolicies: [{forceOpen: true}]"),
            method(
                "Late",
                "clusterPolicy: {retryPolicy: {timeout: 10}}, faultInjectionPolicies: [{type: delay, delayTimeMs: 9000}]",
            ),
            method(
                "Nobody",
                "livePolicy: {unitPolicy: UNIT}, routePolicies: [{tagRules: [{destinations: [{conditions: [{key: a, values: [b]}]}]}]}]",
            ),
        ],
    );
    let space = edited(SPACE, "scope: QUERY", "scope: HEADER");
    let moved = edited(&space, "{code: west, ranges", "{code: west, allows: [ann], ranges");
    let instance = builder("svc", &[&moved, &service("livePolicy: {unitPolicy: UNIT}")], "")
        .location(at("east-a"))
        .build()
        .await
        .unwrap();
    let shop = OrdersServer::new(Shop(async |order: Order| {
        if order.item.is_empty() {
            Err(tonic::Status::not_found("no item"))
        } else {
            Ok(Receipt { text: order.item, code: 0 })
        }
    }));
    let address = serve(axum::Router::new().fallback_service(shop).layer(instance.server_layer())).await;
    let governance = govern(
        "gateway",
        &[&edited(&space, "{code: east, ranges", "{code: east, allows: [ann], ranges"), &own, &called],
        "",
    )
    .await;
    governance.set_instances("shop.test", instances(&format!("{address}@east-a")));
    let script = project("tests/grpc_client.py");
    let expected = [
        "shop.test Place alice tea OK tea",
        "shop.test Follow alice tea OK tea",
        "shop.test Follow alice - NOT_FOUND -",
        "shop.test Limited alice - UNIMPLEMENTED -",
        "shop.test Limited alice - RESOURCE_EXHAUSTED rate_limited",
        "shop.test Denied alice - PERMISSION_DENIED permission_denied",
        "shop.test Open alice - UNAVAILABLE circuit_open",
        "shop.test Late alice - DEADLINE_EXCEEDED deadline_exceeded",
        "shop.test Nobody alice - UNAVAILABLE no_instance",
        "shop.test Place ann - OUT_OF_RANGE wrong_unit",
        "shop.test Place - - INTERNAL no_user",
        "other.test Place alice - UNIMPLEMENTED unknown_service",
    ];
    let ran = finish(
        program("/usr/bin/python3").arg(script).arg(serve_gateway(&governance).await.to_string()),
        &expected.join("\n"),
    )
    .await;
    assert_eq!(Vec::from_iter(ran.says(0, &[]).out.lines()), expected);
}
