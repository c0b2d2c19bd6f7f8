//! The two services. Each answers with its own name, so a response shows the path that it took.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use http::StatusCode;
use liveway::{Context, Governance};
use orders_proto::orders_client::OrdersClient;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use tokio::net::TcpListener;
use tonic::transport::server::{Server, TcpIncoming};

use crate::error::Result;
use crate::ledger::{Ledger, Write};

/// How long each service takes to store its part of a write.
const WRITE_TIME: Duration = Duration::from_millis(10);

/// What the story can break. All instances share it.
#[derive(Default)]
pub(crate) struct Faults {
    /// Whether the storefronts fail to list offers.
    pub(crate) offers_broken: AtomicBool,
    /// Whether the next order is answered with `UNAVAILABLE`, whichever instance gets it.
    pub(crate) next_order_fails: AtomicBool,
}

/// What one instance works with.
pub(crate) struct Process {
    pub(crate) name: String,
    pub(crate) unit: String,
    pub(crate) governance: Governance,
    pub(crate) faults: Arc<Faults>,
    pub(crate) ledger: Arc<Ledger>,
}

impl Process {
    /// Takes as long as a database might to store the write with this id, and then does the `rest` of it.
    async fn write<T>(&self, service: &'static str, id: String, rest: impl Future<Output = T>) -> T {
        let began = Instant::now();
        tokio::time::sleep(WRITE_TIME).await;
        let outcome = rest.await;

        let user = Context::current().user().unwrap_or_default().to_owned();
        self.ledger.note(Write { service, unit: self.unit.clone(), user, id, began, ended: Instant::now() });
        outcome
    }
}

/// Serves the storefront with axum until `stopped` ends. Its cart calls the orders service.
pub(crate) async fn storefront(
    process: Arc<Process>,
    socket: TcpListener,
    stopped: impl Future<Output = ()> + Send + 'static,
) -> Result {
    let governance = process.governance.clone();
    let faults = process.faults.clone();

    let mut orders = OrdersClient::new(governance.channel("orders"));
    let cart = async move |context: Context, item: String| {
        let user = context.user().unwrap_or("nobody");
        // Nothing is passed on by hand: the call carries the request's user and lane.
        let placing = orders.place(Order { item: item.clone(), ..Order::default() });
        match process.write("storefront", item, placing).await {
            Ok(receipt) => Ok(format!("{user} -> {} -> {}\n", process.name, receipt.get_ref().text)),
            Err(status) => Err((StatusCode::BAD_GATEWAY, status.to_string())),
        }
    };

    let offers = async move || {
        if faults.offers_broken.load(Ordering::Relaxed) {
            (StatusCode::INTERNAL_SERVER_ERROR, "the offers are broken\n")
        } else {
            (StatusCode::OK, "3 offers\n")
        }
    };

    let app = Router::new()
        .route("/cart", get(cart.clone()).post(cart))
        .route("/search", get(async || "12 results\n"))
        .route("/offers", get(offers))
        .layer(governance.server_layer());
    axum::serve(socket, app).with_graceful_shutdown(stopped).await?;
    Ok(())
}

/// Serves the orders service with tonic until `stopped` ends.
pub(crate) async fn orders(
    process: Arc<Process>,
    socket: TcpListener,
    stopped: impl Future<Output = ()>,
) -> Result {
    let governance = process.governance.clone();
    let shop = Shop(move |order: Order| {
        let process = process.clone();
        async move {
            if process.faults.next_order_fails.swap(false, Ordering::Relaxed) {
                return Err(tonic::Status::unavailable("the database is busy"));
            }
            process.write("orders", order.item, async {}).await;
            Ok(Receipt { text: process.name.clone(), code: 0 })
        }
    });
    let incoming = TcpIncoming::from(socket).with_nodelay(Some(true));

    Server::builder()
        .layer(governance.server_layer())
        .add_service(OrdersServer::new(shop))
        .serve_with_incoming_shutdown(incoming, stopped)
        .await?;
    Ok(())
}
