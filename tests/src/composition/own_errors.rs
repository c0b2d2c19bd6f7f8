//! Whose fault an error of the inner service is.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fmt, io};

use http::{Request, Response};
use liveway::{Body, CallError, CallErrorKind, Governance};
use tower::timeout::Timeout;
use tower::{BoxError, Layer, ServiceExt, service_fn};

use super::stacking::{Stack, boxed};
use crate::rig::*;

const POLICY: &str = "
    clusterPolicy: {type: failover, retryPolicy: {retry: 2, errorCodes: [500]}},
    circuitBreakPolicies: [{name: each, minCallsThreshold: 2}, {name: all, level: SERVICE, minCallsThreshold: 9}]";

/// An error type of the user's, which may wrap another.
#[derive(Debug)]
struct OwnError(Option<BoxError>);

impl fmt::Display for OwnError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("no signing key")
    }
}

impl Error for OwnError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.0.as_deref()?)
    }
}

/// An inner service that always fails, and a count of its calls.
fn failing(error: impl Fn() -> BoxError + Clone + Send + Sync + 'static) -> (Stack, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let inner = service_fn(move |_: Request<Body>| {
        counter.fetch_add(1, Ordering::Relaxed);
        std::future::ready(Err::<Response<Body>, _>(error()))
    });
    (boxed(inner), calls)
}

async fn call(governance: &Governance, inner: &Stack, line: &str) -> Result<Response<Body>, CallError> {
    governance.client_layer().layer(inner.clone()).oneshot(request(line, &[])).await
}

fn open_breakers(governance: &Governance, name: &str) -> f64 {
    metric(&governance.metrics(), &["breakers", name, "\"open\""])
}

#[tokio::test(start_paused = true)]
async fn an_own_layers_error_goes_to_the_caller_and_counts_against_nobody() {
    for policy in [POLICY.to_owned(), edited(POLICY, "failover", "failsafe")] {
        let governance = govern("caller", &[&service(&policy)], "a b c").await;
        let (inner, calls) = failing(|| OwnError(None).into());
        for line in ["/", PLACE].repeat(10) {
            let error = call(&governance, &inner, line).await.unwrap_err();
            assert!(error.source().unwrap().is::<OwnError>(), "{error:?}");
        }
        assert_eq!(calls.load(Ordering::Relaxed), 20);
        assert_eq!((open_breakers(&governance, "each"), open_breakers(&governance, "all")), (0.0, 0.0));
    }
}

#[tokio::test(start_paused = true)]
async fn an_own_layers_error_on_a_retry_is_not_hidden_by_the_earlier_response() {
    let governance = govern("caller", &[&service(POLICY)], "a b").await;
    let calls = Arc::new(AtomicUsize::new(0));
    let inner = boxed(service_fn(move |_: Request<Body>| {
        let is_first = calls.fetch_add(1, Ordering::Relaxed) == 0;
        std::future::ready(if is_first { Ok(response(500, &[], "")) } else { Err(OwnError(None)) })
    }));
    assert!(call(&governance, &inner, "/").await.unwrap_err().source().unwrap().is::<OwnError>());
}

#[tokio::test(start_paused = true)]
async fn the_failure_of_an_own_layers_call_to_another_service_is_not_this_services() {
    let tokens = Rig::new("", "token-server").await;
    tokens.script(|_| Act::Refuse);
    for url in ["http://svc/token", "http://tokens.test/"] {
        let governance = govern("caller", &[&service(POLICY)], "a b c").await;
        let client = tokens.client.clone();
        let fetching_a_token = boxed(service_fn(move |_| client.clone().oneshot(request(url, &[]))));

        for _ in 0..10 {
            let error = call(&governance, &fetching_a_token, "/").await.unwrap_err();
            assert_eq!(error.kind(), CallErrorKind::Middleware, "{url}");
        }
        assert_eq!(metric(&governance.metrics(), &["retries"]), 0.0, "{url}");
        assert_eq!(open_breakers(&governance, "each"), 0.0, "{url}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_unknown_hosts_error_keeps_its_kind_through_all_our_layers() {
    let rig = Rig::new(POLICY, "a").await;
    rig.script(|_| Act::Refuse);
    let error = call(&rig.governance, &boxed(rig.client.clone()), "http://example.test/").await.unwrap_err();
    assert_eq!(error.kind(), CallErrorKind::Connect);
}

#[tokio::test(start_paused = true)]
async fn io_errors_and_timeouts_of_an_own_transport_are_retried_and_counted() {
    let reset = || io::Error::from(io::ErrorKind::ConnectionReset);
    let hanging = || service_fn(|_: Request<Body>| std::future::pending::<io::Result<Response<Body>>>());
    let under_tokios_timeout = service_fn(move |request: Request<Body>| async move {
        Ok::<Response<Body>, BoxError>(tokio::time::timeout(ms(10), hanging().oneshot(request)).await??)
    });
    let transports = [
        failing(move || reset().into()).0,
        failing(move || OwnError(Some(reset().into())).into()).0,
        boxed(Timeout::new(hanging(), ms(10))),
        boxed(under_tokios_timeout),
    ];
    for (index, transport) in transports.iter().enumerate() {
        let governance = govern("caller", &[&service(POLICY)], "a b c").await;
        for _ in 0..2 {
            let error = call(&governance, transport, "/").await.unwrap_err();
            assert_eq!(error.kind(), CallErrorKind::NoAnswer, "transport {index}");
        }
        assert_eq!(metric(&governance.metrics(), &["retries"]), 4.0, "transport {index}");
        assert_eq!(open_breakers(&governance, "each"), 1.0, "transport {index}");
    }
}

#[tokio::test]
async fn our_own_error_keeps_its_meaning_inside_an_own_error_type() {
    let (dead, _kept) = closed_port();
    let members = format!("{dead} {}", serve(echo()).await);
    let governance = govern("caller", &[&service(POLICY)], &members).await;
    let wrapping = boxed(boxed(governance.client()).map_err(|error| OwnError(Some(error))));
    for _ in 0..10 {
        assert_eq!(call(&governance, &wrapping, "POST /").await.unwrap().status(), 200);
    }
    assert!(metric(&governance.metrics(), &["retries"]) > 0.0);
}
