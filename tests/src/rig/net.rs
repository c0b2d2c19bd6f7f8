//! Servers and clients on loopback.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::serve::ListenerExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use liveway::gateway::{Gateway, Listener};
use liveway::{Body, Governance};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};

pub(crate) async fn bind() -> (SocketAddr, TcpListener) {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (socket.local_addr().unwrap(), socket)
}

/// An address that refuses connections for as long as the socket is kept.
pub(crate) fn closed_port() -> (SocketAddr, tokio::net::TcpSocket) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    (socket.local_addr().unwrap(), socket)
}

/// Serves HTTP/1.1 and HTTP/2 until the test ends.
pub(crate) async fn serve(app: axum::Router) -> SocketAddr {
    let (address, socket) = bind().await;
    let socket = socket.tap_io(|stream| stream.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(socket, app.into_make_service_with_connect_info::<SocketAddr>()).into_future());
    address
}

pub(crate) async fn serve_gateway(governance: &Governance) -> SocketAddr {
    let (address, socket) = bind().await;
    tokio::spawn(Listener::new(socket).serve(Gateway::new(governance), std::future::pending()));
    address
}

/// A gateway whose listener is adjusted by `adjust`. It shuts down when the sender is dropped.
pub(crate) async fn serve_gateway_with(
    governance: &Governance,
    adjust: impl FnOnce(Listener) -> Listener,
) -> (SocketAddr, oneshot::Sender<()>, JoinHandle<()>) {
    let (address, socket) = bind().await;
    let (running, stopped) = oneshot::channel();
    let serving =
        adjust(Listener::new(socket)).serve(Gateway::new(governance), async { drop(stopped.await) });
    (address, running, tokio::spawn(serving))
}

/// A policy that lets this many requests run at once in the service `name`.
pub(crate) fn limited_to(name: &str, permits: usize) -> String {
    let limit = format!("concurrencyLimitPolicies: [{{maxConcurrency: {permits}}}]");
    format!("{{name: {name}, groups: [{{defaultGroup: true, servicePolicy: {{{limit}}}}}]}}")
}

/// Waits until this many concurrency permits are in use.
pub(crate) async fn permits_become(count: f64, governance: &Governance) {
    let what = format!("{count} permits are in use");
    eventually(&what, async || super::metric(&governance.metrics(), &["permits_in_use"]) == count).await;
}

/// Answers with the request's line and headers, a line each, and its body.
pub(crate) fn echo() -> axum::Router {
    axum::Router::new().fallback(async |head: http::request::Parts, body: bytes::Bytes| {
        let headers: String = head
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {}\n", String::from_utf8_lossy(value.as_bytes())))
            .collect();
        [format!("{} {} {:?}\n{headers}\n", head.method, head.uri, head.version).as_bytes(), &body].concat()
    })
}

/// A client that knows nothing of Liveway.
pub(crate) fn plain() -> Client<HttpConnector, Body> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).build(connector)
}

/// Writes bytes as they are, and reads until the other side closes.
pub(crate) async fn raw(address: SocketAddr, request: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), Vec::new());
    stream.write_all(request.as_bytes()).await.unwrap();
    let _ = tokio::time::timeout(Duration::from_secs(20), stream.read_to_end(&mut answer))
        .await
        .expect("the connection stays open");
    String::from_utf8_lossy(&answer).into()
}

/// Reads the head of an HTTP/1.1 message, and nothing after it.
pub(crate) async fn read_head(stream: &mut TcpStream) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap());
    }
    String::from_utf8(head).unwrap()
}

/// Waits for something that real sockets or processes will bring about, and says how long it took.
pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Duration {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < Duration::from_secs(30), "never came about: {what}");
        sleep(Duration::from_millis(10)).await;
    }
    started.elapsed()
}

/// A TCP relay that can delay all that passes, or swallow it.
pub(crate) struct Link {
    pub(crate) address: SocketAddr,
    delay: Arc<AtomicU64>,
}

impl Link {
    pub(crate) const CUT: u64 = u64::MAX;

    pub(crate) async fn to(target: SocketAddr) -> Self {
        let ((address, socket), delay) = (bind().await, Arc::<AtomicU64>::default());
        let shared = delay.clone();
        tokio::spawn(async move {
            while let Ok((near, _)) = socket.accept().await {
                let Ok(far) = TcpStream::connect(target).await else { continue };
                [&near, &far].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
                let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
                tokio::spawn(Self::pass(near_in, far_out, shared.clone()));
                tokio::spawn(Self::pass(far_in, near_out, shared.clone()));
            }
        });
        Self { address, delay }
    }

    /// In milliseconds, each way.
    pub(crate) fn delay(&self, millis: u64) {
        self.delay.store(millis, Ordering::Relaxed);
    }

    async fn pass(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Arc<AtomicU64>) {
        let (queue, mut due) = tokio::sync::mpsc::channel::<(Instant, Vec<u8>)>(1_024);
        tokio::spawn(async move {
            while let Some((at, bytes)) = due.recv().await {
                sleep_until(at).await;
                let _ = to.write_all(&bytes).await;
            }
        });
        let mut buffer = [0; 16_384];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let millis = delay.load(Ordering::Relaxed);
            if millis != Self::CUT {
                let _ = queue
                    .send((Instant::now() + Duration::from_millis(millis), buffer[..length].to_vec()))
                    .await;
            }
        }
    }
}

/// A certificate for `127.0.0.1` and `shop.test` that is its own authority, and its key.
pub(crate) fn certificate() -> (String, String) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned(), "shop.test".to_owned()]).unwrap();
    (made.cert.pem(), made.signing_key.serialize_pem())
}
