//! WebSockets under limits, balancers, timeouts and a shutdown.

use std::net::SocketAddr;

use axum::extract::ws::{WebSocket, WebSocketUpgrade};
use futures_util::{SinkExt, StreamExt};
use liveway::{Context, Governance, Session};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async};

use crate::rig::*;

type Client = WebSocketStream<TcpStream>;

/// Answers each message with the same text.
async fn answering(text: &'static str) -> SocketAddr {
    let talk = move |mut socket: WebSocket| async move {
        while let Some(Ok(_)) = socket.recv().await {
            let _ = socket.send(text.into()).await;
        }
    };
    serve(axum::Router::new().fallback(async move |upgrade: WebSocketUpgrade| upgrade.on_upgrade(talk))).await
}

/// The error is the status of a refused handshake.
async fn open(address: SocketAddr) -> Result<Client, u16> {
    let mut request = "ws://svc/".into_client_request().unwrap();
    request.headers_mut().extend(fields(&[("x-live-uid", "alice"), ("x-liveway-timeout", "9000m")]));
    match client_async(request, TcpStream::connect(address).await.unwrap()).await {
        Ok((client, _)) => Ok(client),
        Err(Error::Http(response)) => Err(response.status().as_u16()),
        Err(error) => panic!("{error}"),
    }
}

/// The answer to one message, or `None` if the socket has closed.
async fn say(client: &mut Client) -> Option<String> {
    client.send(Message::text("hello")).await.ok()?;
    Some(client.next().await?.ok()?.to_string())
}

async fn limited_gateway(instance: SocketAddr) -> Governance {
    govern("gateway", &[&limited_to("gateway", 1)], &instance.to_string()).await
}

#[tokio::test]
async fn an_open_socket_holds_its_permit_at_the_gateway() {
    let governance = limited_gateway(answering("a").await).await;
    let gateway = serve_gateway(&governance).await;

    let mut first = open(gateway).await.unwrap();
    assert_eq!(say(&mut first).await.as_deref(), Some("a"));
    assert_eq!(open(gateway).await.err(), Some(429));
    drop(first);
    permits_become(0.0, &governance).await;
}

#[tokio::test]
async fn open_sockets_are_load_on_their_instance() {
    let (old, new) = (answering("old").await, answering("new").await);
    let governance =
        govern("gateway", &[&service("loadBalancePolicy: {policyType: LEAST_ACTIVE}")], &old.to_string())
            .await;
    let gateway = serve_gateway(&governance).await;

    let mut clients = Vec::new();
    for expected in ["old", "new"] {
        for _ in 0..10 {
            let mut client = open(gateway).await.unwrap();
            assert_eq!(say(&mut client).await.as_deref(), Some(expected));
            clients.push(client);
        }
        governance.set_instances("svc", instances(&format!("{old} {new}")));
    }
    drop(clients);
    eventually("nothing is in flight", async || {
        metric(&governance.metrics(), &["attempts_in_flight"]) == 0.0
    })
    .await;
}

#[tokio::test]
async fn a_session_keeps_an_axum_apps_permit_and_context_without_the_deadline() {
    let chat = async |upgrade: WebSocketUpgrade, session: Session| {
        upgrade.on_upgrade(|mut socket| {
            session.scope(async move {
                while let Some(Ok(_)) = socket.recv().await {
                    let context = Context::current();
                    let _ =
                        socket.send(format!("{:?} {:?}", context.user(), context.time_left()).into()).await;
                }
            })
        })
    };
    let governance = govern("svc", &[&limited_to("svc", 1)], "").await;
    let app = serve(axum::Router::new().fallback(chat).layer(governance.server_layer())).await;

    let mut first = open(app).await.unwrap();
    assert_eq!(say(&mut first).await.as_deref(), Some(r#"Some("alice") None"#));
    assert_eq!(open(app).await.err(), Some(429));
    drop(first);
    permits_become(0.0, &governance).await;
}

#[tokio::test]
async fn a_socket_that_its_instance_does_not_read_ends_at_the_idle_timeout_or_with_its_client() {
    let deaf =
        async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(async |_kept| std::future::pending().await);
    let governance = limited_gateway(serve(axum::Router::new().fallback(deaf)).await).await;

    drop(open(serve_gateway(&governance).await).await.unwrap());
    permits_become(0.0, &governance).await;

    let (gateway, _running, _) =
        serve_gateway_with(&governance, |listener| listener.idle_timeout(ms(1_000))).await;
    let mut client = open(gateway).await.unwrap();
    let flooding = client.send(Message::binary(vec![7; 40 << 20]));
    assert!(timeout(ms(30_000), flooding).await.unwrap().is_err());
    permits_become(0.0, &governance).await;
}

#[tokio::test]
async fn a_shutdown_waits_for_a_socket_until_the_drain_timeout() {
    let governance = limited_gateway(answering("a").await).await;

    let (gateway, running, served) = serve_gateway_with(&governance, |listener| listener).await;
    let mut client = open(gateway).await.unwrap();
    drop(running);
    eventually("the port closes", async || TcpStream::connect(gateway).await.is_err()).await;
    assert_eq!(say(&mut client).await.as_deref(), Some("a"));
    assert!(!served.is_finished());
    drop(client);
    served.await.unwrap();
    permits_become(0.0, &governance).await;

    let (gateway, running, served) =
        serve_gateway_with(&governance, |listener| listener.drain_timeout(ms(50))).await;
    let mut client = open(gateway).await.unwrap();
    drop(running);
    served.await.unwrap();
    eventually("the socket is cut", async || say(&mut client).await.is_none()).await;
}

#[tokio::test]
async fn a_client_that_reads_late_gets_all_that_its_instance_sent_before_closing() {
    let farewell = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| socket.send(vec![7; 100_000].into()).await.unwrap())
    };
    let governance = limited_gateway(serve(axum::Router::new().fallback(farewell)).await).await;
    let mut client = open(serve_gateway(&governance).await).await.unwrap();

    permits_become(0.0, &governance).await;
    for _ in 0..3 {
        client.send(Message::Pong(Default::default())).await.unwrap();
    }
    assert_eq!(client.next().await.unwrap().unwrap().len(), 100_000);
}
