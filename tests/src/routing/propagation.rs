//! Routing keys and baggage on the wire.

use liveway::{Builder, Context};
use proptest::prelude::*;
use tower::ServiceExt;

use crate::rig::*;

/// What a service sends to `url` while it handles a request with these headers.
pub(super) async fn hop(builder: Builder, edge: bool, url: &'static str, headers: &[(&str, &str)]) -> Seen {
    let rig = Rig::of(builder).await;
    let (client, layer) = (rig.client.clone(), rig.governance.server_layer());
    let app = axum::Router::new()
        .fallback(async move || client.oneshot(request(url, &[])).await.unwrap())
        .layer(if edge { layer.edge() } else { layer });
    let reply = send(&app, request("http://shop.test/?user=bob", headers)).await;
    rig.seen().pop().unwrap_or_else(|| panic!("{reply:?}"))
}

async fn passed_on(headers: &[(&str, &str)]) -> Seen {
    hop(builder("front", &[], "a"), false, "/", headers).await
}

#[tokio::test]
async fn keys_are_read_in_either_form_and_written_in_both() {
    let seen = passed_on(&[
        ("baggage", "x-live-uid=bob,x-lane-code=beta,x-live-tier=gold"),
        ("x-live-uid", "[alice|bob]"),
        ("x-service-consumer", "app"),
    ])
    .await;
    assert_eq!(
        ["x-live-uid", "x-lane-code", "x-live-tier", "x-service-consumer"].map(|name| seen.header(name)),
        ["alice", "beta", "gold", "front"]
    );
    assert_eq!(
        seen.header("baggage"),
        "x-live-uid=alice,x-lane-code=beta,x-service-consumer=front,OpenSergo-Label=beta,x-live-tier=gold"
    );
}

#[tokio::test]
async fn either_form_can_be_switched_off() {
    let headers = [("x-live-uid", "alice"), ("baggage", "x-live-uid=bob,mine=1")];
    let seen = hop(builder("front", &[], "a").plain_headers(false), false, "/", &headers).await;
    assert_eq!(
        [seen.header("x-live-uid"), seen.header("baggage")],
        ["", "x-live-uid=bob,x-service-consumer=front,mine=1"]
    );
    let seen = hop(builder("front", &[], "a").baggage(false), false, "/", &headers).await;
    assert_eq!([seen.header("x-live-uid"), seen.header("baggage")], ["alice", "mine=1"]);
    let rig = Rig::of(builder("front", &[], "a").baggage(false)).await;
    assert_eq!(Context::new().with_user("张三").scope(rig.ask("/", &[])).await, "bad_key");
}

#[tokio::test]
async fn only_a_malformed_member_is_skipped_and_properties_are_kept() {
    let seen =
        passed_on(&[("baggage", "a = 1 ;p;q=2, bad, b c=1, k=x=y+z%20, =5"), ("baggage", "e=\"no\",last=1")])
            .await;
    assert_eq!(seen.header("baggage"), "x-service-consumer=front,a = 1 ;p;q=2,k=x=y+z%20,last=1");
}

#[tokio::test]
async fn full_baggage_loses_whole_foreign_members_and_never_a_routing_key() {
    for (count, length) in [(100, 1), (40, 300)] {
        let members: Vec<_> = (0..count).map(|n| format!("k{n}={}", "v".repeat(length))).collect();
        let seen = passed_on(&[("baggage", &members.join(",")), ("baggage", "x-live-uid=alice")]).await;
        let sent: Vec<_> = seen.header("baggage").split(',').collect();
        assert_eq!(sent[..2], ["x-live-uid=alice", "x-service-consumer=front"]);
        assert!(sent.len() <= 64 && seen.header("baggage").len() <= 8_192 && sent.len() > 20);
        assert_eq!(sent[2..], members[..sent.len() - 2]);
    }
}

#[tokio::test]
async fn the_edge_believes_no_routing_key_in_either_form() {
    let forged = [
        ("x-live-uid", "alice"),
        ("x-lane-code", "beta"),
        ("x-live-tier", "gold"),
        ("servicegroup", "admin"),
        ("baggage", "X-Live-Uid=alice,OpenSergo-Label=beta,x-service-x=1,mine=1"),
    ];
    let seen = hop(builder("front", &[SPACE, LANES], "a"), true, "/", &forged).await;
    assert_eq!(
        ["x-live-uid", "x-lane-code", "x-live-tier"].map(|name| seen.header(name)),
        ["bob", "stable", ""]
    );
    assert_eq!(
        seen.header("baggage"),
        "x-live-space-id=shop,x-live-rule-id=users,x-live-uid=bob,x-lane-space-id=releases,x-lane-code=stable,x-service-consumer=front,mine=1"
    );
    let shown = send(
        &echo().layer(govern("front", &[SPACE, LANES], "").await.server_layer().edge()),
        request("/", &forged),
    )
    .await
    .text;
    assert_eq!(shown.lines().skip(1).collect::<Vec<_>>(), ["baggage: mine=1", ""]);
}

#[tokio::test]
async fn a_host_that_is_no_service_is_called_as_it_is_and_without_keys() {
    let seen = hop(
        builder("front", &[], "a"),
        false,
        "http://bank.test/pay",
        &[("x-live-uid", "alice"), ("baggage", "secret=1")],
    )
    .await;
    assert_eq!((seen.host.as_str(), seen.path.as_str(), seen.headers.len()), ("bank.test", "/pay", 0));
    let rig = Rig::new("", "a").await;
    rig.ask("http://bank.test/", &[("x-live-uid", "alice"), ("baggage", "x-live-uid=alice,meant=1")]).await;
    assert_eq!(rig.seen()[0].headers, fields(&[("baggage", "meant=1")]));
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn any_text_reaches_the_next_hop_unchanged(user in r"[ +=%,;\[\]|a张\n\x7f\\]{1,8}", value in "\\PC{0,8}") {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let show = async |context: Context| format!("{:?}", (context.user(), context.baggage("note")));
            let next = axum::Router::new().fallback(show).layer(govern("svc", &[], "").await.server_layer());
            let rig = Rig::new("", "a").await;
            Context::new().with_user(&user).with_baggage("note", &value).scope(rig.ask("/", &[])).await;
            let mut request = request("/", &[]);
            *request.headers_mut() = rig.seen().remove(0).headers;
            assert!(request.headers().values().all(|value| value.to_str().is_ok()));
            assert_eq!(send(&next, request).await.text, format!("{:?}", (Some(&user), Some(&value))));
        });
    }
}

#[tokio::test]
async fn a_plus_is_escaped_in_baggage_and_read_in_either_form() {
    for received in ["x-live-uid=+8613800138000", "x-live-uid=%2B8613800138000"] {
        let seen = passed_on(&[("baggage", received)]).await;
        assert_eq!(seen.header("x-live-uid"), "+8613800138000");
        assert_eq!(seen.header("baggage"), "x-live-uid=%2B8613800138000,x-service-consumer=front");
    }
}
