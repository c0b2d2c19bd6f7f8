//! The service behind the proxy: a process of its own, with nothing of Liveway's.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::routing::get;
use axum::serve::ListenerExt;
use http::StatusCode;
use liveway_benches::gateway::{Running, start};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tower::BoxError;

use crate::load::Target;

const EXTRA_FOR_A_SLOW_CALL: Duration = Duration::from_millis(200);

/// What an instance does for each call.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) struct Work {
    /// So many calls are served at once, and the others queue.
    pub(crate) workers: usize,
    /// The least and the most that a call takes.
    pub(crate) millis: [u64; 2],
    /// The share of calls that take 200 ms more.
    pub(crate) slow_share: f64,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Fault {
    Hang,
    Fail,
}

struct Instance {
    work: Work,
    workers: Semaphore,
    attempts: Mutex<u64>,
    fault: Mutex<Option<Fault>>,
}

/// Starts so many instances, on the core that the load has.
pub(crate) fn start_instances(count: usize, work: Work) -> Result<Vec<Running>, BoxError> {
    let program = std::env::current_exe()?.to_string_lossy().into_owned();
    let work = serde_json::to_string(&work)?;
    let command = |address| vec![program.clone(), "instance".into(), format!("{address}"), work.clone()];
    Ok((0..count).map(|_| start("1", command)).collect())
}

/// How many attempts have reached these instances.
pub(crate) async fn count_attempts(instances: &[Running]) -> Result<u64, BoxError> {
    let mut attempts = 0;
    for instance in instances {
        attempts += Target::of(instance).get("/attempts").await?.1.parse::<u64>()?;
    }
    Ok(attempts)
}

/// Works at `/`, and takes orders at the other paths.
pub(crate) async fn serve(address: &str, work: Work) -> Result<(), BoxError> {
    let instance = Instance {
        work,
        workers: Semaphore::new(work.workers),
        attempts: Mutex::new(0),
        fault: Mutex::new(None),
    };
    let app = axum::Router::new()
        .route("/", get(answer))
        .route("/attempts", get(attempts))
        .route("/fault/{fault}", get(set_fault))
        .with_state(Arc::new(instance));

    let socket =
        tokio::net::TcpListener::bind(address).await?.tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(axum::serve(socket, app).await?)
}

async fn answer(State(instance): State<Arc<Instance>>) -> StatusCode {
    *instance.attempts.lock() += 1;
    let fault = *instance.fault.lock();
    match fault {
        Some(Fault::Hang) => return std::future::pending().await,
        Some(Fault::Fail) => return StatusCode::INTERNAL_SERVER_ERROR,
        None => {}
    }

    let Work { millis: [least, most], slow_share, .. } = instance.work;
    let mut time = Duration::from_millis(fastrand::u64(least..=most));
    if fastrand::f64() < slow_share {
        time += EXTRA_FOR_A_SLOW_CALL;
    }
    let _worker = instance.workers.acquire().await;
    tokio::time::sleep(time).await;
    StatusCode::OK
}

async fn attempts(State(instance): State<Arc<Instance>>) -> String {
    instance.attempts.lock().to_string()
}

async fn set_fault(State(instance): State<Arc<Instance>>, Path(fault): Path<Fault>) {
    *instance.fault.lock() = Some(fault);
}
