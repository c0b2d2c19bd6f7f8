//! The service behind the gateway: axum and tonic on one port, with nothing of Liveway's.

use std::time::Duration;

use axum::extract::ws::{WebSocket, WebSocketUpgrade};
use axum::routing::{any, get};
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::stream;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;
use tower::BoxError;

/// Serves until SIGTERM, and then gives running requests a second.
pub(crate) async fn serve(address: &str) -> Result<(), BoxError> {
    let shop = Shop(async |order: Order| Ok(Receipt { text: order.item, code: 0 }));
    let app = axum::Router::new()
        .route("/echo", any(async |body: Bytes| body))
        .route("/hang", any(std::future::pending::<()>))
        .route("/events", get(async || events()))
        .route("/socket", get(async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(echo_messages)))
        .route_service("/shop.Orders/{method}", OrdersServer::new(shop));

    let socket =
        tokio::net::TcpListener::bind(address).await?.tap_io(|stream| drop(stream.set_nodelay(true)));
    let mut stop_accepting = signal(SignalKind::terminate())?;
    let mut stop_waiting = signal(SignalKind::terminate())?;
    tokio::spawn(
        axum::serve(socket, app)
            .with_graceful_shutdown(async move { stop_accepting.recv().await.unwrap_or_default() })
            .into_future(),
    );

    stop_waiting.recv().await;
    sleep(Duration::from_secs(1)).await;
    Ok(())
}

/// A small event every millisecond, for ever.
fn events() -> axum::body::Body {
    axum::body::Body::from_stream(stream::unfold((), async |()| {
        sleep(Duration::from_millis(1)).await;
        Some((Ok::<_, BoxError>("data: tick\n\n"), ()))
    }))
}

async fn echo_messages(mut socket: WebSocket) {
    while let Some(Ok(message)) = socket.recv().await {
        let _ = socket.send(message).await;
    }
}
