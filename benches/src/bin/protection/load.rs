//! Making calls, and keeping what became of each.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use http::StatusCode;
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use liveway_benches::gateway::Running;
use tokio::time::{Instant, sleep_until, timeout};
use tower::BoxError;

/// The service that is called.
pub(crate) const HOST: &str = "shop.test";
/// A caller gives up after so long.
const PATIENCE: Duration = Duration::from_secs(1);

/// What became of one call.
pub(crate) struct Call {
    pub(crate) started: Instant,
    pub(crate) ended: Instant,
    /// Whether it got a 200 in time.
    pub(crate) is_good: bool,
}

/// A server, and the connections to it.
#[derive(Clone)]
pub(crate) struct Target {
    address: SocketAddr,
    client: Client<HttpConnector, Empty<Bytes>>,
}

impl Target {
    pub(crate) fn of(server: &Running) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self { address: server.address(), client: Client::builder(TokioExecutor::new()).build(connector) }
    }

    pub(crate) async fn get(&self, path: &str) -> Result<(StatusCode, String), BoxError> {
        let request = http::Request::get(format!("http://{}{path}", self.address)).header("host", HOST);
        let (head, body) = self.client.request(request.body(Empty::new())?).await?.into_parts();
        Ok((head.status, String::from_utf8(body.collect().await?.to_bytes().into())?))
    }

    /// Calls at random moments, `rate` times a second on average, however slow the answers are.
    pub(crate) async fn call_at_rate(&self, rate: f64, length: Duration) -> Result<Vec<Call>, BoxError> {
        let mut random = fastrand::Rng::with_seed(1);
        let mut due = Instant::now();
        let end = due + length;
        let mut calls = Vec::new();
        while due < end {
            sleep_until(due).await;
            let target = self.clone();
            // A call is timed from when it was due, so that a late start is not hidden.
            calls.push(tokio::spawn(async move { target.call(due).await }));
            due += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / rate);
        }
        Ok(try_join_all(calls).await?)
    }

    /// Each of so many clients makes one call after another.
    pub(crate) async fn call_in_turn(&self, clients: usize, length: Duration) -> Vec<Call> {
        let end = Instant::now() + length;
        let client = async || {
            let mut calls = Vec::new();
            while Instant::now() < end {
                calls.push(self.call(Instant::now()).await);
            }
            calls
        };
        join_all((0..clients).map(|_| client())).await.into_iter().flatten().collect()
    }

    async fn call(&self, started: Instant) -> Call {
        let answer = timeout(PATIENCE, self.get("/")).await;
        Call { started, ended: Instant::now(), is_good: matches!(answer, Ok(Ok((StatusCode::OK, _)))) }
    }
}

pub(crate) fn count_failed(calls: &[Call]) -> usize {
    calls.iter().filter(|call| !call.is_good).count()
}

/// Good answers a second, of those that came within `length` from `start`.
pub(crate) fn goodput(calls: &[Call], start: Instant, length: Duration) -> f64 {
    let answers = calls.iter().filter(|call| call.is_good && (start..start + length).contains(&call.ended));
    answers.count() as f64 / length.as_secs_f64()
}

/// The 99th percentile of the good calls' latency, in milliseconds.
pub(crate) fn p99<'a>(calls: impl IntoIterator<Item = &'a Call>) -> f64 {
    let good = calls.into_iter().filter(|call| call.is_good);
    let mut latencies = Vec::from_iter(good.map(|call| call.ended - call.started));
    latencies.sort();
    latencies.get(latencies.len() * 99 / 100).map_or(f64::NAN, |latency| latency.as_secs_f64() * 1e3)
}
