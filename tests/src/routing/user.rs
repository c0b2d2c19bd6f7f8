//! Finding the user of a request.

use liveway::{Body, Context};
use orders_proto::{Customer, Order};
use prost::Message;

use crate::rig::*;

const BY_BODY: &str = "livePolicy: {unitPolicy: UNIT, variableExpression: 'args[0].customer.userId'}";

#[tokio::test(start_paused = true)]
async fn an_async_function_turns_a_session_into_the_user_and_the_header_stores_it() {
    let space = edited(
        SPACE,
        "scope: QUERY, key: user",
        "scope: COOKIE, key: session, func: sessions, header: x-user",
    );
    let sessions = async |session: String| {
        tokio::time::sleep(ms(if session == "slow" { 60_000 } else { 5 })).await;
        if session == "broken" {
            Err("the cache is down")
        } else {
            Ok((session == "s1").then(|| "bob".to_owned()))
        }
    };
    let governance =
        builder("edge", &[&space], "").variable_function("sessions", sessions).build().await.unwrap();
    assert!(governance.warnings().is_empty());
    let stored = async |context: Context, headers: http::HeaderMap| {
        format!("{:?} {:?}", context.user(), headers.get("x-user"))
    };
    let app = axum::Router::new().fallback(stored).layer(governance.server_layer().edge());
    for (session, expected) in [
        ("s1", r#"Some("bob") Some("bob")"#),
        ("s2", "None None"),
        ("broken", "user_lookup_failed"),
        ("slow", "user_lookup_failed"),
    ] {
        assert_eq!(
            ask(
                &app,
                "http://shop.test/",
                &[("cookie", &format!("session={session}")), ("x-user", "mallory")]
            )
            .await,
            expected
        );
    }
}

#[tokio::test]
async fn a_registered_unit_function_gives_the_slot() {
    let policy = [&edited(SPACE, "BKDRHash", "number"), &service("livePolicy: {unitPolicy: UNIT}")];
    let rig = Rig::of(
        builder("caller", &policy.map(String::as_str), "e@east-a w@west-a")
            .unit_function("number", |user| user.parse().unwrap()),
    )
    .await;
    assert_eq!(
        [rig.ask("/", &[("x-live-uid", "14999")]).await, rig.ask("/", &[("x-live-uid", "15000")]).await],
        ["e", "w"]
    );
}

#[tokio::test]
async fn an_inner_service_believes_keys_and_looks_for_a_user_only_without_them() {
    let app = provider(govern("svc", &[SPACE], "").await.server_layer());
    assert_eq!(ask(&app, "http://shop.test/?user=%E5%BC%A0+%E4%B8%89&user=bob", &[]).await, "张 三/");
    assert_eq!(ask(&app, "http://shop.test/?user=bob", &[("x-live-uid", "alice")]).await, "alice/");
    assert_eq!(ask(&app, "http://other.test/?user=bob", &[]).await, "/");
}

#[tokio::test]
async fn a_user_that_the_application_has_resolved_wins() {
    let app = provider(govern("svc", &[SPACE], "").await.server_layer().edge())
        .layer(axum::Extension(Context::new().with_user("carol")));
    assert_eq!(ask(&app, "http://shop.test/?user=bob", &[("x-live-uid", "alice")]).await, "carol/");
}

#[tokio::test]
async fn an_expression_reads_a_json_body_and_sets_both_the_route_and_the_header() {
    let rig = Rig::of(builder("caller", &[SPACE, &service(BY_BODY)], "e@east-a w@west-a")).await;
    let post = async |body: Body| {
        send(
            &rig.client,
            request("POST /", &[("content-type", "application/json"), ("x-live-uid", "alice")]).map(|_| body),
        )
        .await
        .outcome()
    };
    assert_eq!(post(streamed([data(r#"{"customer": {"use"#), data(r#"rId": "bob"}}"#)])).await, "w");
    let seen = rig.seen().remove(0);
    assert_eq!(
        (seen.header("x-live-uid"), &seen.body[..]),
        ("bob", &br#"{"customer": {"userId": "bob"}}"#[..])
    );
    assert_eq!(post("{}".into()).await, "no_user");
    assert_eq!(post(Body::empty()).await, "e");
    assert_eq!(post(" ".repeat(70_000).into()).await, "body_too_large");
}

#[tokio::test]
async fn an_expression_reads_the_first_grpc_message_without_waiting_for_the_rest() {
    for policy in [BY_BODY, &BY_BODY.replace("userId", "user_id")] {
        let governance = builder("caller", &[SPACE, &service(policy)], "e@east-a w@west-a")
            .descriptors(orders_proto::DESCRIPTORS)
            .build()
            .await
            .unwrap();
        let head_only = tower::service_fn(async |request: http::Request<Body>| {
            Ok::<_, tower::BoxError>(response(
                200,
                &[],
                format!("{} {:?}", request.uri(), request.headers()["x-live-uid"]),
            ))
        });
        let message =
            Order { customer: Some(Customer { user_id: "bob".into() }), item: "tea".into() }.encode_to_vec();
        let (sender, body) = piped();
        [vec![0, 0, 0], vec![0, message.len() as u8], message]
            .into_iter()
            .for_each(|part| sender.send(data(part)).unwrap());
        let client = tower::Layer::layer(&governance.client_layer(), head_only);
        assert_eq!(
            send(&client, request("GRPC /shop.Orders/PlaceMany", &[]).map(|_| body)).await.text,
            r#"http://w:80/shop.Orders/PlaceMany "bob""#
        );
    }
}
