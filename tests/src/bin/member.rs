//! A service for the tests to run as a real process. It is set up by environment variables, prints
//! its address, and exits when its standard input closes.

use std::io::Write;
use std::time::{Duration, SystemTime};

use axum::routing::{get, post};
use liveway::source::Etcd;
use liveway::{Context, Governance, Location};
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Receipt, Shop};

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

/// A write takes a while, and logs its unit, its user and when it ran.
async fn write(context: Context) {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos();
    let (started, unit) = (now(), setting("APPLICATION_LOCATION_UNIT").unwrap());
    tokio::time::sleep(Duration::from_millis(fastrand::u64(20..150))).await;
    let mut log =
        std::fs::File::options().create(true).append(true).open(setting("WRITE_LOG").unwrap()).unwrap();
    log.write_all(format!("{unit} {} {started} {}\n", context.user().unwrap(), now()).as_bytes()).unwrap();
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), tower::BoxError> {
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = socket.local_addr()?.to_string();
    let mut builder = Governance::builder("svc").location(Location::from_env()?).exempt_path("/metrics");
    if let Some(path) = setting("POLICY") {
        builder = builder.policy_dir(path);
    }
    if let Some(endpoint) = setting("ETCD") {
        let etcd = Etcd::new([endpoint]).advertise(&address).lease(Duration::from_secs(3));
        let fence = setting("FENCE_MS").and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
        builder = builder.source(fence.into_iter().fold(etcd, Etcd::fence));
    }
    let governance = builder.build().await?;
    println!("listening on {address}");

    let (observed, text) = (governance.clone(), address.clone());
    let shop = Shop(move |_| std::future::ready(Ok(Receipt { text: text.clone(), code: 0 })));
    let app = axum::Router::new()
        .route("/", get(async move || address))
        .route("/write", post(write))
        .route("/metrics", get(async move || observed.metrics()))
        .route_service("/shop.Orders/{method}", OrdersServer::new(shop))
        .layer(governance.server_layer());
    let closed = tokio::task::spawn_blocking(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink()));
    let socket = axum::serve::ListenerExt::tap_io(socket, |stream| drop(stream.set_nodelay(true)));
    tokio::spawn(axum::serve(socket, app).into_future());
    closed.await??;
    governance.deregister().await;
    Ok(())
}
