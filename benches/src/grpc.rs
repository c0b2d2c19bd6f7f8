//! Unary gRPC calls on loopback: both stacks against a plain tonic channel and server.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use liveway::{Context, Instance, Location};
use orders_proto::orders_client::OrdersClient;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};

use crate::measure::median;
use crate::policy::{LANES, LIMITS, RESILIENCE, SPACE, UNIT, front, service};

/// The microseconds that one call adds to the thread's work, with so many at a time.
async fn time(callers: usize, call: impl AsyncFn()) -> f64 {
    let started = Instant::now();
    let caller = async |_| {
        let mut calls = 0.0;
        while started.elapsed() < Duration::from_millis(400) {
            call().await;
            calls += 1.0;
        }
        calls
    };
    let calls: f64 = join_all((0..callers).map(caller)).await.iter().sum();
    started.elapsed().as_secs_f64() * 1e6 / calls
}

async fn table() {
    let east = Location::new().unit("east").cell("east-a");
    let policy = service("front", &[UNIT, LIMITS, &RESILIENCE.replace("GET", "Place")]);
    let governance = front(&[SPACE, LANES, &policy])
        .location(east.clone())
        .opentelemetry_baggage(true)
        .build()
        .await
        .unwrap();
    let shop = OrdersServer::new(Shop(async |order: Order| Ok(Receipt { text: order.item, code: 0 })));
    let [plain, governed] =
        [(); 2].map(|()| TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true)));
    let [plain_at, governed_at] = [&plain, &governed].map(|incoming| incoming.local_addr().unwrap());
    tokio::spawn(Server::builder().add_service(shop.clone()).serve_with_incoming(plain));
    tokio::spawn(
        Server::builder().layer(governance.server_layer()).add_service(shop).serve_with_incoming(governed),
    );
    governance
        .set_instances("front", [Instance::new("front", governed_at.to_string()).unwrap().located(east)]);

    let channel =
        OrdersClient::new(Endpoint::new(format!("http://{plain_at}")).unwrap().connect().await.unwrap());
    let (client, alice) = (
        OrdersClient::with_origin(governance.client(), "http://front".parse().unwrap()),
        Context::new().with_user("alice"),
    );
    let order = || Order { item: "tea".into(), customer: None };
    println!("| Calls at a time | Liveway µs | Plain tonic µs | Ratio |\n|---|---|---|---|");
    for callers in [1, 64] {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..5 {
            ours.push(
                alice
                    .clone()
                    .scope(time(callers, async || drop(client.clone().place(order()).await.unwrap())))
                    .await,
            );
            theirs.push(time(callers, async || drop(channel.clone().place(order()).await.unwrap())).await);
        }
        let (ours, theirs) = (median(ours), median(theirs));
        println!("| {callers} | {ours:.1} | {theirs:.1} | {:.2} |", ours / theirs);
    }
}

/// Prints the table. Client and server share one thread.
pub fn run() {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(table());
}
