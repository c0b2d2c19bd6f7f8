//! Server layers that are stacked one by one, with the user's own between them.

use axum::Router;
use http::Request;
use liveway::gateway::{ForwardLayer, Proxy};
use liveway::layer::*;
use liveway::{Governance, ServerLayer};
use tower::util::MapRequestLayer;

use crate::rig::*;

const LIMIT_OF_ONE: &str = "rateLimitPolicies: [{slidingWindows: [{threshold: 1}]}]";

fn served(governance: &Governance, outcome: &str) -> f64 {
    metric(&governance.metrics(), &["requests_total", "server", &format!("\"{outcome}\"")])
}

/// Replaces the policy while a request is on its way through `app`'s layers.
fn reloading(app: Router, governance: &Governance, texts: &[&str]) -> Router {
    let governance = governance.clone();
    let documents = documents(texts);
    app.layer(MapRequestLayer::new(move |request: Request<axum::body::Body>| {
        governance.set_policy(documents.clone()).unwrap();
        request
    }))
}

#[tokio::test(start_paused = true)]
async fn an_inner_layers_refusal_is_counted_as_refused() {
    let policy = service(&format!(
        "{LIMIT_OF_ONE}, livePolicy: {{unitPolicy: UNIT}},
         permissionPolicies: [{{type: DENY, conditions: [{{type: system, key: consumer, values: [spy]}}]}}]"
    ));
    for line in ["/", PLACE] {
        let governance = &builder("svc", &[SPACE, &policy], "").location(at("east-a")).build().await.unwrap();
        let app = provider(UnitGuardLayer::new(governance))
            .layer(RateLimitLayer::new(governance))
            .layer(PermissionLayer::new(governance))
            .layer(ContextLayer::new(governance));

        assert_eq!(ask(&app, line, &[("x-service-consumer", "spy")]).await, "permission_denied");
        assert_eq!(ask(&app, line, &[("x-live-uid", "bob")]).await, "wrong_unit");
        assert_eq!(ask(&app, line, &[("x-live-uid", "alice")]).await, "rate_limited");
        assert_eq!(["refused", "ok", "error"].map(|outcome| served(governance, outcome)), [3.0, 0.0, 0.0]);
        assert_eq!(metric(&governance.metrics(), &["refusals_total", "rate_limited"]), 1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_is_counted_once_however_many_layers_make_its_context() {
    let governance = &govern("svc", &[&service(LIMIT_OF_ONE)], "").await;
    let app = provider(governance.server_layer()).layer(ContextLayer::new(governance));
    assert_eq!([ask(&app, "/", &[]).await, ask(&app, "/", &[]).await], ["/", "rate_limited"]);
    assert_eq!(["ok", "refused"].map(|outcome| served(governance, outcome)), [1.0, 1.0]);
}

#[tokio::test(start_paused = true)]
async fn another_governances_refusal_and_policy_are_not_ours() {
    let denying = govern("svc", &[&service("permissionPolicies: [{type: DENY}]")], "").await;
    let outer = &govern("front", &[], "").await;
    let app = provider(PermissionLayer::new(&denying)).layer(ContextLayer::new(outer));
    assert_eq!(ask(&app, "/", &[]).await, "permission_denied");
    assert_eq!(["ok", "refused"].map(|outcome| served(outer, outcome)), [1.0, 0.0]);
}

#[tokio::test(start_paused = true)]
async fn one_snapshot_serves_a_request_through_all_its_layers() {
    let outer_layers: [fn(&Governance) -> ServerLayer; 2] = [
        |governance| ContextLayer::new(governance).into(),
        |governance| RateLimitLayer::new(governance).into(),
    ];
    for outer in outer_layers {
        let governance = &govern("svc", &[&service("")], "").await;
        let denying = service("permissionPolicies: [{type: DENY}]");
        let app = reloading(provider(PermissionLayer::new(governance)), governance, &[&denying])
            .layer(outer(governance));
        assert_eq!([ask(&app, "/", &[]).await, ask(&app, "/", &[]).await], ["/", "permission_denied"]);
    }
}

#[tokio::test]
async fn one_snapshot_serves_a_request_through_the_parts_of_a_gateway() {
    let tables = |cluster| format!("forward_rules: [{{expression: default_t(), cluster_name: {cluster}}}]");
    let instance = serve(Router::new().fallback(async || "served")).await;
    let governance = &govern("gateway", &[&tables("svc")], &instance.to_string()).await;
    let parts = Router::new().fallback_service(Proxy::new(governance)).layer(ForwardLayer::new(governance));
    let app = reloading(parts, governance, &[&tables("gone")]).layer(governance.server_layer().edge());
    assert_eq!([ask(&app, "/", &[]).await, ask(&app, "/", &[]).await], ["served", "unknown_service"]);
}
