//! What the gateway sends on, and where.

use std::net::SocketAddr;

use liveway::gateway::{Cluster, ForwardLayer, Gateway, Listener, Proxy};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::rig::*;

pub(super) const SHOP: (&str, &str) = ("host", "shop.test");

/// A gateway before one instance of `shop.test` that echoes.
async fn before_echo(more: &str, labels: &str) -> SocketAddr {
    serve_gateway(
        &govern("gateway", &[&service(""), more], &format!("{}{labels}", serve(echo()).await)).await,
    )
    .await
}

#[tokio::test]
async fn hop_by_hop_fields_go_before_routing_keys_are_added() {
    let space = edited(SPACE, "key: user", "key: user, header: x-user");
    let gateway = before_echo(&space, "@west-a").await;
    let fields = "Connection: close, baggage, X-Live-Uid\r\nConnection: x-private, x-user, host, x-request-id\r\nx-private: 1\r\nKeep-Alive: 5\r\nProxy-Authorization: a\r\nUpgrade: h2c\r\nTE: gzip\r\nx-kept: 1";
    let answer =
        raw(gateway, &format!("GET /?user=bob HTTP/1.1\r\nHost: shop.test\r\n{fields}\r\n\r\n")).await;
    let mut names: Vec<_> = answer
        .split("\r\n\r\n")
        .nth(1)
        .unwrap()
        .lines()
        .skip(1)
        .filter_map(|line| Some(line.split_once(':')?.0))
        .collect();
    names.sort_unstable();
    let forwarded = "x-forwarded-for x-forwarded-host x-forwarded-proto";
    assert_eq!(
        names.join(" "),
        format!(
            "baggage host via {forwarded} x-kept x-live-rule-id x-live-space-id x-live-uid x-request-id x-service-consumer x-user"
        )
    );
}

#[tokio::test]
async fn each_side_speaks_its_own_version_and_the_host_stays() {
    for (client_h2, labels, line, expected) in [
        (true, "", "GET", "GET /a/../b?c HTTP/1.1\n"),
        (false, ",protocol=h2", "GET", "GET http://shop.test/a/../b?c HTTP/2.0\n"),
        (true, "", "GRPC", "POST http://shop.test/a/../b?c HTTP/2.0\n"),
    ] {
        let stream = tokio::net::TcpStream::connect(before_echo("[]", labels).await).await.unwrap();
        let mut sent =
            request(&format!("{line} http://shop.test/a/../b?c"), &[("cookie", "a=1"), ("cookie", "b=2")]);
        let response = if client_h2 {
            let (mut sender, connection) = hyper::client::conn::http2::handshake(
                hyper_util::rt::TokioExecutor::new(),
                hyper_util::rt::TokioIo::new(stream),
            )
            .await
            .unwrap();
            tokio::spawn(connection);
            sender.send_request(sent).await
        } else {
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(hyper_util::rt::TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            sent.headers_mut().insert("host", "other.test".parse().unwrap());
            sender.send_request(sent).await
        };
        let text = Reply::of(response.unwrap()).await.text;
        assert!(
            text.starts_with(expected)
                && text.contains("\nhost: shop.test\n") == expected.contains("1.1")
                && !text.contains("other.test"),
            "{text}"
        );
        assert_eq!(
            (text.contains("te: trailers"), text.contains("cookie: a=1; b=2")),
            (line == "GRPC", client_h2),
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_redirect_and_a_compressed_body_are_relayed_as_they_are() {
    let fields = [
        ("location", "http://elsewhere.test/"),
        ("content-encoding", "gzip"),
        ("connection", "x-private"),
        ("x-private", "1"),
    ];
    let instance =
        serve(axum::Router::new().fallback(async move || response(302, &fields, "not really gzip"))).await;
    let gateway = serve_gateway(&govern("gateway", &[&service("")], &instance.to_string()).await).await;
    let reply = send(&plain(), request(&format!("http://{gateway}/"), &[SHOP])).await;
    assert_eq!(
        (reply.status, reply.text.as_str(), fields.map(|(name, _)| reply.field(name))),
        (302, "not really gzip", ["http://elsewhere.test/", "gzip", "", ""])
    );
}

#[tokio::test]
async fn forwarding_headers_are_believed_only_from_trusted_proxies() {
    for (trusted, chain, scheme) in
        [("127.0.0.1", "192.0.2.1, 127.0.0.1", "https"), ("10.0.0.1", "127.0.0.1", "http")]
    {
        let governance = builder("gateway", &[&service("")], &serve(echo()).await.to_string())
            .trusted_proxy(trusted)
            .build()
            .await
            .unwrap();
        let claims = [
            SHOP,
            ("x-forwarded-for", "192.0.2.1"),
            ("x-forwarded-proto", "https"),
            ("forwarded", "for=192.0.2.1"),
        ];
        let text = ask(&plain(), &format!("http://{}/", serve_gateway(&governance).await), &claims).await;
        assert!(
            text.contains(&format!("x-forwarded-for: {chain}\n"))
                && text.contains(&format!("x-forwarded-proto: {scheme}\n")),
            "{text}"
        );
        assert_eq!(text.contains("for=192.0.2.1"), scheme == "https");
    }
}

#[tokio::test]
async fn it_is_no_open_proxy_and_guesses_at_no_host() {
    let (gateway, other) = (before_echo("[]", "").await, serve(echo()).await);
    for (head, status) in [
        (format!("GET / HTTP/1.1\r\nHost: {other}"), "404"),
        (format!("GET http://{other}/ HTTP/1.1\r\nHost: shop.test"), "404"),
        (format!("CONNECT {other} HTTP/1.1\r\nHost: shop.test"), "400"),
        (format!("GET / HTTP/1.1\r\nHost: shop.test\r\nHost: {other}"), "400"),
        (format!("GET / HTTP/1.1\r\nHost: shop.test:80@{other}"), "400"),
        ("GET / HTTP/1.1".into(), "400"),
        ("GET / HTTP/1.0\r\nHost: SHOP.test.:80".into(), "200"),
    ] {
        assert_eq!(
            &raw(gateway, &format!("{head}\r\nConnection: close\r\n\r\n")).await[9..12],
            status,
            "{head}"
        );
    }
}

#[tokio::test]
async fn a_dead_instance_is_a_bad_gateway_that_names_no_address() {
    let (dead, _kept) = closed_port();
    let gateway = serve_gateway(&govern("gateway", &[&service("")], &dead.to_string()).await).await;
    let reply = send(&plain(), request(&format!("http://{gateway}/"), &[SHOP])).await;
    assert_eq!(
        (reply.status, reply.outcome().as_str(), reply.text.contains("127.")),
        (502, "unreachable", false)
    );
}

#[tokio::test]
async fn a_websocket_is_upgraded_and_flows_both_ways() {
    let upgrade = async |request: axum::extract::Request| {
        assert_eq!(request.headers()["upgrade"], "websocket");
        tokio::spawn(async {
            let (mut from, mut to) =
                tokio::io::split(hyper_util::rt::TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
        response(
            101,
            &[("connection", "upgrade"), ("upgrade", "websocket"), ("sec-websocket-accept", "proof")],
            "",
        )
    };
    let governance = govern(
        "gateway",
        &[&service("clusterPolicy: {type: failover}")],
        &serve(axum::Router::new().fallback(upgrade)).await.to_string(),
    )
    .await;
    let sent = request(
        &format!("http://{}/", serve_gateway(&governance).await),
        &[SHOP, ("connection", "keep-alive, Upgrade"), ("upgrade", "WebSocket")],
    );
    let response = plain().request(sent).await.unwrap();
    assert_eq!(response.headers()["sec-websocket-accept"], "proof");
    let mut stream = hyper_util::rt::TokioIo::new(hyper::upgrade::on(response).await.unwrap());
    for byte in [1, 2] {
        stream.write_u8(byte).await.unwrap();
        assert_eq!(stream.read_u8().await.unwrap(), byte);
    }
}

/// Gateways in east and west, each before its own instance. West's policy has `edit` made.
async fn two_gateways(edit: (&str, &str)) -> SocketAddr {
    let ((east, east_socket), (west, west_socket)) = (bind().await, bind().await);
    let subdomains = format!(
        "unitDomainEnabled: true, unitDomains: [{{unit: east, backend: '{east}'}}, {{unit: west, host: w.shop.test, backend: 'http://{west}'}}], paths:"
    );
    let space = edited(SPACE, "paths:", &subdomains);
    for (cell, space, socket) in
        [("east-a", space.clone(), east_socket), ("west-a", edited(&space, edit.0, edit.1), west_socket)]
    {
        let named =
            echo().layer(axum::middleware::map_request(async move |mut request: axum::extract::Request| {
                request.headers_mut().insert("served-in", cell.parse().unwrap());
                request
            }));
        let governance =
            builder("gateway", &[&space, &service("")], &format!("{}@{cell}", serve(named).await))
                .location(at(cell))
                .build()
                .await
                .unwrap();
        tokio::spawn(Listener::new(socket).serve(Gateway::new(&governance), std::future::pending()));
    }
    east
}

#[tokio::test]
async fn another_units_user_is_forwarded_to_that_units_subdomain() {
    let east = two_gateways(("shop", "shop")).await;
    for (user, cell, host) in [("alice", "east-a", "shop.test"), ("bob", "west-a", "w.shop.test")] {
        let text = send(
            &plain(),
            request(&format!("POST http://{east}/?user={user}"), &[SHOP]).map(|_| "tea".into()),
        )
        .await
        .text;
        let lines = [
            format!("served-in: {cell}"),
            format!("host: {host}"),
            format!("x-live-uid: {user}"),
            "tea".into(),
        ];
        assert!(
            lines.iter().all(|wanted| text.lines().any(|line| line == wanted)) && !text.contains("hops"),
            "{text}"
        );
    }
}

#[tokio::test]
async fn two_gateways_that_disagree_stop_after_a_few_hops() {
    let east = two_gateways(("{code: east, ranges", "{code: east, allows: [bob], ranges")).await;
    let reply = send(&plain(), request(&format!("http://{east}/?user=bob"), &[SHOP])).await;
    assert_eq!((reply.status, reply.outcome().as_str()), (508, "too_many_hops"));
}

#[tokio::test]
async fn an_axum_app_mounts_the_parts_and_can_change_the_cluster_between_them() {
    let table = "forward_rules: [{expression: 'req_cip_range(\"127.0.0.1\", \"127.0.0.1\")', cluster_name: old}, {expression: default_t(), cluster_name: none}]";
    let governance = govern("gateway", &[table], &serve(echo()).await.to_string()).await;
    let rename = async |mut request: axum::extract::Request| {
        assert_eq!(request.extensions_mut().insert(Cluster::new("svc")).unwrap().name(), "old");
        request
    };
    let parts = axum::Router::new()
        .fallback_service(Proxy::new(&governance))
        .layer(axum::middleware::map_request(rename))
        .layer(ForwardLayer::new(&governance));
    let app = serve(axum::Router::new().nest("/api", parts.layer(governance.server_layer().edge()))).await;
    assert!(ask(&plain(), &format!("http://{app}/api/cart"), &[]).await.starts_with("GET /api/cart "));
}

#[tokio::test]
async fn a_gets_chunked_body_arrives_and_its_trailers_are_screened() {
    let show = async |request: axum::extract::Request| {
        let body = http_body_util::BodyExt::collect(request.into_body()).await.unwrap();
        format!("{:?} {:?}", body.trailers().cloned().unwrap_or_default(), body.to_bytes())
    };
    let instance = serve(axum::Router::new().fallback(show)).await;
    let gateway = serve_gateway(&govern("gateway", &[&service("")], &instance.to_string()).await).await;
    let head = "GET / HTTP/1.1\r\nHost: svc\r\nConnection: close\r\nTransfer-Encoding: chunked\r\nTrailer: x-live-uid, x-real-ip, x-sum";
    let answer = raw(
        gateway,
        &format!("{head}\r\n\r\n3\r\ntea\r\n0\r\nx-live-uid: bob\r\nx-real-ip: 1\r\nx-sum: 7\r\n\r\n"),
    )
    .await;
    assert!(answer.ends_with(r#"{"x-sum": "7"} b"tea""#), "{answer}");
}

#[tokio::test]
async fn its_own_refusals_are_counted_as_such_and_fit_a_head_request() {
    let governance = govern("gateway", &[&service("")], &serve(echo()).await.to_string()).await;
    let gateway = serve_gateway(&governance).await;
    for start in [
        "GET / HTTP/1.1\r\nHost: svc:evil.test",
        "GET * HTTP/1.1\r\nHost: svc",
        "GET svc HTTP/1.1\r\nHost: svc",
    ] {
        assert!(
            raw(gateway, &format!("{start}\r\nConnection: close\r\n\r\n")).await.starts_with("HTTP/1.1 400"),
            "{start}"
        );
    }
    finish(
        program("curl").args(["-q", "-sSI", "--http2-prior-knowledge", &format!("http://{gateway}/")]),
        "",
    )
    .await
    .says(0, &["HTTP/2 404"]);
    assert_eq!(metric(&governance.metrics(), &["requests_total", "server", "\"refused\""]), 4.0);
}

#[tokio::test]
async fn a_client_cannot_open_the_breaker_of_an_http_service_by_claiming_grpc() {
    let (address, socket) = bind().await;
    tokio::spawn(async move {
        while let Ok((stream, _)) = socket.accept().await {
            let service = hyper_util::service::TowerToHyperService::new(echo());
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(hyper_util::rt::TokioIo::new(stream), service),
            );
        }
    });
    let policy = service("circuitBreakPolicies: [{level: SERVICE, minCallsThreshold: 2}]");
    let governance = govern("gateway", &[&policy], &address.to_string()).await;
    let gateway = Gateway::new(&governance);
    for line in ["/", PLACE, PLACE, PLACE, "/"] {
        assert_eq!(ask(&gateway, line, &[]).await == "unreachable", line == PLACE);
    }
    assert_eq!(metric(&governance.metrics(), &["breakers", "closed"]), 1.0);
}

#[test]
fn a_header_that_one_source_stores_and_another_reads_reaches_the_next_gateway() {
    let sources = "key: user, header: x-user}, {name: api, scope: HEADER, key: x-user}";
    let paths = "paths: [{path: /api, ruleId: users, customVariableSource: true, variableSource: api}, ";
    let policy = load(&[&edited(&edited(SPACE, "key: user}", sources), "paths: [", paths)]).policy;
    for (path, is_kept) in [("/api", true), ("/", false)] {
        let mut sent = request(&format!("http://shop.test{path}"), &[("x-user", "bob")]);
        let entry = policy.spaces.entry(&liveway_policy::request::Request::of(&sent, &Default::default()));
        policy.spaces.store_user(sent.headers_mut(), entry.as_ref(), "", true);
        assert_eq!(sent.headers().contains_key("x-user"), is_kept);
    }
}
