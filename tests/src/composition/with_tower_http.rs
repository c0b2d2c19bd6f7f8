//! tower-http's layers outside, between and inside ours, on real sockets.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use http::{HeaderMap, Request, Response, StatusCode};
use liveway::layer::*;
use liveway::{Body, Context, Governance};
use tower::{Layer, ServiceBuilder};
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http::decompression::DecompressionLayer;
use tower_http::request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer};
use tower_http::timeout::TimeoutLayer;
use tower_http::trace::TraceLayer;
use tracing::Span;

use super::stacking::{Stack, boxed, under};
use crate::rig::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    Outside,
    Between,
    Inside,
}

const PLACES: [Place; 3] = [Place::Outside, Place::Between, Place::Inside];

/// The statuses that a `TraceLayer` has seen.
#[derive(Clone, Default)]
struct Traced(Arc<Mutex<Vec<u16>>>);

impl Traced {
    fn take(&self) -> Vec<u16> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl<B> tower_http::trace::OnResponse<B> for Traced {
    fn on_response(self, response: &Response<B>, _: Duration, _: &Span) {
        self.0.lock().unwrap().push(response.status().as_u16());
    }
}

const SERVER_POLICY: &str = "
    permissionPolicies: [{type: DENY, conditions: [{type: system, key: consumer, values: [spy]}]}],
    concurrencyLimitPolicies: [{maxConcurrency: 1}]";

/// A server whose handlers answer with the user, at length, or never.
async fn server(place: Place, timeout: Duration) -> (Governance, Traced, String) {
    let governance = govern("svc", &[&service(SERVER_POLICY)], "").await;
    let traced = Traced::default();
    let theirs = ServiceBuilder::new()
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(TraceLayer::new_for_http().on_response(traced.clone()))
        .layer(CompressionLayer::new())
        .layer(CorsLayer::permissive())
        .layer(TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, timeout));
    let theirs_at = |app: Router, here| if here == place { app.layer(theirs.clone()) } else { app };

    let app = Router::new()
        .route("/", get(async || Context::current().user().unwrap_or("nobody").repeat(100)))
        .route("/hang", get(std::future::pending::<()>));
    let app = theirs_at(app, Place::Inside)
        .layer(PermissionLayer::new(&governance).and(ConcurrencyLimitLayer::new(&governance)));
    let app = theirs_at(app, Place::Between).layer(ContextLayer::new(&governance));
    let address = serve(theirs_at(app, Place::Outside)).await;
    (governance, traced, format!("http://{address}"))
}

async fn permits_return(governance: &Governance) {
    eventually("the permit returns", async || metric(&governance.metrics(), &["permits_in_use"]) == 0.0)
        .await;
}

#[tokio::test]
async fn a_server_compresses_traces_and_marks_responses_wherever_those_layers_stand() {
    for place in PLACES {
        let (governance, traced, url) = server(place, ms(60_000)).await;
        let headers = [("x-live-uid", "alice"), ("origin", "http://shop.test"), ("accept-encoding", "gzip")];

        let compressed = send(&plain(), request(&url, &headers)).await;
        assert_eq!(compressed.field("content-encoding"), "gzip", "{place:?}");
        assert_eq!(compressed.field("access-control-allow-origin"), "*", "{place:?}");
        assert_eq!(compressed.field("x-request-id").len(), 36, "{place:?}");
        permits_return(&governance).await;

        assert_eq!(ask(&DecompressionLayer::new().layer(plain()), &url, &headers).await, "alice".repeat(100));
        assert_eq!(traced.take(), [200, 200], "{place:?}");
        permits_return(&governance).await;
    }
}

#[tokio::test]
async fn a_refusal_passes_the_layers_outside_the_one_that_refuses_and_is_counted_as_refused() {
    for place in PLACES {
        let (governance, traced, url) = server(place, ms(60_000)).await;
        let headers = [("x-service-consumer", "spy"), ("origin", "http://shop.test")];
        let refused = send(&DecompressionLayer::new().layer(plain()), request(&url, &headers)).await;
        assert_eq!(refused.outcome(), "permission_denied", "{place:?}");

        let has_passed_them = place != Place::Inside;
        assert_eq!(refused.headers.contains_key("access-control-allow-origin"), has_passed_them, "{place:?}");
        assert_eq!(refused.headers.contains_key("x-request-id"), has_passed_them, "{place:?}");
        assert_eq!(traced.take() == [401], has_passed_them, "{place:?}");
        assert_eq!(
            metric(&governance.metrics(), &["requests_total", "server", "\"refused\""]),
            1.0,
            "{place:?}"
        );
    }
}

#[tokio::test]
async fn a_servers_timeout_gives_the_permit_back() {
    for place in PLACES {
        let (governance, _, url) = server(place, ms(20)).await;
        assert_eq!(ask(&plain(), &format!("{url}/hang"), &[]).await, "504", "{place:?}");
        permits_return(&governance).await;

        let outcome = if place == Place::Outside { "\"cancelled\"" } else { "\"error\"" };
        assert_eq!(metric(&governance.metrics(), &["requests_total", "server", outcome]), 1.0, "{place:?}");
    }
}

const CLIENT_POLICY: &str = "
    clusterPolicy: {type: failover, retryPolicy: {retry: 1, interval: 1, errorCodes: [503, 504]}},
    loadBalancePolicy: {policyType: ROUND_ROBIN}";

/// Failover, and then the rest of the stack around `transport`.
fn client(governance: &Governance, transport: Stack, place: Place, theirs: impl Fn(Stack) -> Stack) -> Stack {
    let theirs_at = |stack, here| if here == place { theirs(stack) } else { stack };
    let stack = under(governance.client_layer(), theirs_at(transport, Place::Inside));
    let stack = under(FailoverLayer::new(governance), theirs_at(stack, Place::Between));
    theirs_at(stack, Place::Outside)
}

#[tokio::test]
async fn a_clients_layers_run_once_outside_failover_and_for_each_attempt_inside_it() {
    for place in PLACES {
        // The first attempt fails, whichever instance it goes to.
        let ids = Arc::new(Mutex::new(Vec::new()));
        let log = ids.clone();
        let handler = async move |headers: HeaderMap| {
            let mut log = log.lock().unwrap();
            log.push(headers["x-request-id"].clone());
            let status = if log.len() == 1 { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
            (status, headers["x-live-uid"].to_str().unwrap().repeat(100))
        };
        let app = Router::new().fallback(handler).layer(CompressionLayer::new());
        let members = format!("{} {}", serve(app.clone()).await, serve(app).await);
        let governance = govern("caller", &[&service(CLIENT_POLICY)], &members).await;
        let traced = Traced::default();
        let theirs = ServiceBuilder::new()
            .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
            .layer(TraceLayer::new_for_http().on_response(traced.clone()))
            .layer(DecompressionLayer::new());
        let client =
            client(&governance, boxed(governance.transport()), place, |inner| boxed(theirs.service(inner)));

        assert_eq!(ask(&client, "/", &[("x-live-uid", "alice")]).await, "alice".repeat(100), "{place:?}");
        let ids = ids.lock().unwrap();
        assert_eq!(ids[0] == ids[1], place == Place::Outside, "{place:?}");
        assert_eq!(
            traced.take(),
            if place == Place::Outside { vec![200] } else { vec![503, 200] },
            "{place:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_clients_timeout_ends_the_call_outside_failover_and_the_attempt_inside_it() {
    for (place, expected) in [(Place::Outside, "504"), (Place::Between, "second"), (Place::Inside, "second")]
    {
        let rig = Rig::new(CLIENT_POLICY, "a b").await;
        rig.script(
            |seen| if seen.number == 0 { Act::Hang } else { Act::Answer(response(200, &[], "second")) },
        );
        let timeout = TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, ms(100));
        let client =
            client(&rig.governance, boxed(rig.backend.clone()), place, |inner| boxed(timeout.layer(inner)));

        assert_eq!(ask(&client, "/", &[]).await, expected, "{place:?}");
        let seen = rig.seen();
        assert!(seen.len() == 1 || seen[0].host != seen[1].host, "{place:?}: {seen:?}");
        assert_eq!(metric(&rig.governance.metrics(), &["attempts_in_flight"]), 0.0, "{place:?}");
    }
}

#[tokio::test]
async fn the_layers_work_as_attempt_layers_of_a_gateway() {
    let instance = serve(echo().layer(CompressionLayer::new())).await;
    let traced = Traced::default();
    let builder = builder("gateway", &[&service("")], &instance.to_string())
        .attempt_layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .attempt_layer(TraceLayer::new_for_http().on_response(traced.clone()))
        .attempt_layer(DecompressionLayer::new())
        .attempt_layer(TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, ms(60_000)));
    let gateway = serve_gateway(&builder.build().await.unwrap()).await;

    let request: Request<Body> = request(&format!("http://{gateway}/"), &[("host", "svc")]);
    let sent = send(&plain(), request).await.text;
    assert!(sent.contains("x-request-id: ") && sent.contains("accept-encoding: gzip"), "{sent}");
    assert_eq!(traced.take(), [200]);
}
