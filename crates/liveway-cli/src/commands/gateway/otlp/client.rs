//! The HTTP client of an exporter.
//!
//! It is Liveway's own transport, which spares the command a second HTTP client and TLS library. It runs on a
//! runtime of its own, so that an export takes nothing from the gateway's threads and can outlive them.

use std::error::Error;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Limited};
use liveway::{Body, Governance, Transport};
use opentelemetry_http::{Bytes, HttpClient, Request, Response};
use tokio::runtime::{self, Runtime};
use tower::ServiceExt;

use super::variables::{Collector, Telemetry};
use crate::error::Result;

const MAX_RESPONSE_BYTES: usize = 1 << 20;
/// Failures are logged at most once in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct CollectorClient {
    telemetry: Telemetry,
    transport: Transport,
    timeout: Duration,
    warned_at: Mutex<Option<Instant>>,
    runtime: Runtime,
}

impl CollectorClient {
    pub(super) fn new(telemetry: Telemetry, collector: &Collector) -> Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("liveway-otlp")
            .enable_all()
            .build()?;

        // Only a governance makes a transport. This one has no policy.
        let mut builder = Governance::builder("otlp");
        if let Some(certificate) = &collector.certificate {
            builder = builder.trust_certificate_file(certificate);
        }
        let transport = runtime.block_on(builder.build())?.transport();
        Ok(Self { telemetry, transport, timeout: collector.timeout, warned_at: Mutex::new(None), runtime })
    }

    async fn exchange(&self, request: Request<Bytes>) -> Result<Response<Bytes>> {
        let exchange = async {
            let (head, body) = self.transport.clone().oneshot(request.map(Body::from)).await?.into_parts();
            let body = Limited::new(body, MAX_RESPONSE_BYTES).collect().await?.to_bytes();
            Ok(Response::from_parts(head, body))
        };
        let timeout = self.timeout;
        tokio::time::timeout(timeout, exchange).await.map_err(|_| format!("no answer within {timeout:?}"))?
    }

    /// The collector's URL is left out, as it may hold a password.
    fn warn(&self, cause: &str) {
        let Ok(mut warned_at) = self.warned_at.lock() else { return };
        if warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *warned_at = Some(Instant::now());
            tracing::warn!(cause, "the collector has not taken some {}", self.telemetry);
        }
    }
}

#[async_trait::async_trait]
impl HttpClient for CollectorClient {
    /// This blocks, as the SDK expects of a client on one of its own threads.
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>> {
        let answer = self.runtime.block_on(self.exchange(request));
        match &answer {
            Ok(response) if response.status().is_success() => {}
            Ok(response) => self.warn(&format!("it answered {}", response.status())),
            Err(error) => self.warn(&with_sources(&**error)),
        }
        answer
    }
}

fn with_sources(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    Vec::from_iter(causes.map(ToString::to_string)).join(": ")
}
