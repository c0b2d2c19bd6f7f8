//! The context follows its own request, and no other.

use futures_util::StreamExt;
use liveway::{Context, Instance};
use orders_proto::orders_client::OrdersClient;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use tower::ServiceExt;
use tower::buffer::Buffer;

use crate::rig::*;

fn keys() -> String {
    let context = Context::current();
    format!("{}/{}", context.user().unwrap_or_default(), context.lane().unwrap_or_default())
}

#[tokio::test]
async fn it_follows_awaits_buffers_scoped_tasks_and_streamed_bodies() {
    let rig = Rig::new("", "a").await;
    let buffered = Buffer::new(rig.client.clone(), 4);
    let handler = async move || {
        tokio::task::yield_now().await;
        buffered.oneshot(request("/", &[])).await.unwrap();
        let (scoped, bare) =
            (tokio::spawn(Context::current().scope(async { keys() })), tokio::spawn(async { keys() }));
        let first = format!(
            "{} {} {} {} ",
            keys(),
            scoped.await.unwrap(),
            bare.await.unwrap(),
            Context::new().scope(async { keys() }).await
        );
        let later = futures_util::stream::once(tokio::task::yield_now()).map(|()| keys());
        axum::body::Body::from_stream(
            futures_util::stream::iter([first]).chain(later).map(Ok::<_, std::io::Error>),
        )
    };
    let app = axum::Router::new().fallback(handler).layer(rig.governance.server_layer());
    assert_eq!(
        ask(&app, "/", &[("x-live-uid", "ann"), ("x-lane-code", "beta")]).await,
        "ann/beta ann/beta / / ann/beta"
    );
    assert_eq!((rig.seen()[0].header("x-live-uid"), keys().as_str()), ("ann", "/"));
}

#[tokio::test]
async fn a_panic_leaves_no_context_behind() {
    assert!(
        tokio::spawn(
            Context::new().with_user("ann").scope(async { std::panic::resume_unwind(Box::new(())) })
        )
        .await
        .is_err_and(|error| error.is_panic())
    );
    assert_eq!(keys(), "/");
}

#[tokio::test(start_paused = true)]
async fn a_callers_deadline_shrinks_along_the_chain() {
    let rig = Rig::new("", "a").await;
    let client = rig.client.clone();
    let handler = async move || {
        tokio::time::sleep(ms(300)).await;
        ask(&client, PLACE, &[]).await;
        Context::current().without_deadline().scope(ask(&client, "/", &[])).await;
        tokio::time::sleep(ms(700)).await;
        ask(&client, "/", &[]).await
    };
    let app = axum::Router::new().fallback(handler).layer(rig.governance.server_layer());
    assert_eq!(ask(&app, "/", &[("x-liveway-timeout", "1S")]).await, "deadline_exceeded");
    assert_eq!(
        Vec::from_iter(
            rig.seen().iter().map(|seen| [seen.header("grpc-timeout"), seen.header("x-liveway-timeout")])
        ),
        [["700m", ""], ["", ""]]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn ten_thousand_interleaved_requests_cross_three_hops_with_their_own_keys() {
    let [front, middle, back] =
        [govern("front", &[], "").await, govern("middle", &[], "").await, govern("back", &[], "").await];
    let last = async || {
        tokio::task::yield_now().await;
        keys()
    };
    let last = serve(axum::Router::new().fallback(last).layer(back.server_layer())).await;
    middle.set_instances("back", [Instance::new("back", last.to_string()).unwrap()]);

    let (client, (address, socket)) = (middle.client(), bind().await);
    let shop = Shop(move |_| {
        let call = client.clone().oneshot(request("http://back/", &[]));
        async {
            Ok(Receipt { text: format!("{} {}", Reply::of(call.await.unwrap()).await.text, keys()), code: 0 })
        }
    });
    let incoming = tonic::transport::server::TcpIncoming::from(socket).with_nodelay(Some(true));
    tokio::spawn(
        tonic::transport::Server::builder()
            .layer(middle.server_layer())
            .add_service(OrdersServer::new(shop))
            .serve_with_incoming(incoming),
    );
    front.set_instances("middle", [Instance::new("middle", address.to_string()).unwrap()]);

    let mut orders = OrdersClient::with_origin(front.client(), "http://middle".parse().unwrap());
    let first = async move || {
        format!("{} {}", orders.place(Order::default()).await.unwrap().into_inner().text, keys())
    };
    let (first, outside) =
        (serve(axum::Router::new().fallback(first).layer(front.server_layer())).await, plain());

    let one = async |n: usize| {
        let (user, lane) =
            if n.is_multiple_of(7) { Default::default() } else { (format!("u{n}"), format!("l{}", n % 13)) };
        let seen =
            ask(&outside, &format!("http://{first}/"), &[("x-live-uid", &user), ("x-lane-code", &lane)])
                .await;
        assert_eq!(seen, vec![format!("{user}/{lane}"); 3].join(" "));
    };
    assert_eq!(futures_util::stream::iter(0..10_000).map(one).buffer_unordered(100).count().await, 10_000);
}

#[tokio::test]
async fn reqwest_gets_the_whole_client_stack() {
    let ((dead, _kept), failing) = (
        closed_port(),
        serve(axum::Router::new().fallback(async |_: String| http::StatusCode::BAD_GATEWAY)).await,
    );
    let policy =
        service("clusterPolicy: {type: failover, retryPolicy: {retry: 1, interval: 1, errorCodes: [502]}}");
    let governance = govern("front", &[&policy], &format!("{dead} {failing} {}", serve(echo()).await)).await;
    let client =
        reqwest_middleware::ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap())
            .with(liveway::ReqwestMiddleware::new(&governance))
            .build();
    for _ in 0..10 {
        let answer = Context::new()
            .with_user("ann")
            .scope(client.post("http://svc/a?b").body("tea").send())
            .await
            .unwrap();
        assert_eq!(answer.url().path(), "/a");
        let text = answer.text().await.unwrap();
        assert!(
            text.starts_with("POST /a?b") && text.contains("x-live-uid: ann\n") && text.ends_with("\ntea"),
            "{text}"
        );
    }
    governance.set_instances("svc", instances(&dead.to_string()));
    assert!(client.get("http://svc/").send().await.unwrap_err().is_connect());
    governance.set_instances("svc", []);
    assert_eq!(
        client
            .get("http://svc/")
            .send()
            .await
            .unwrap()
            .extensions()
            .get::<liveway::Refusal>()
            .unwrap()
            .reason(),
        liveway::Reason::NoInstance
    );
}
