//! Authentication by token, on both sides and in a gateway.

use std::time::{Duration, SystemTime};

use axum::Router;
use liveway::layer::CredentialLayer;
use liveway::policy::{Credential, Service};
use liveway_policy::explain::{Question, explain};
use liveway_policy::snapshot::Snapshot;
use tower::Layer;

use crate::policy::diagnostics::finds;
use crate::rig::*;

const CALLERS: &str = "
name: svc
authorized: true
authPolicies:
  - {application: caller, type: token, tokenPolicies: [{token: sesame}]}
  - {application: gateway, type: token, tokenPolicies: [{key: x-token, token: barley}]}
  - {application: probe, type: none}
";
const SHARED: &str = "authPolicy: {type: token, params: [{token: anyone}]}\n";

async fn server(policy: &str) -> Router {
    provider(govern("svc", &[policy], "").await.server_layer())
}

async fn is_admitted(app: &Router, line: &str, caller: &str, credential: (&str, &str)) -> bool {
    match ask(app, line, &[("x-service-consumer", caller), credential]).await.as_str() {
        "/" => true,
        "unauthenticated" => false,
        other => panic!("{other}"),
    }
}

#[tokio::test]
async fn a_token_is_accepted_in_each_of_joylives_forms() {
    let app = server(CALLERS).await;
    for (value, is_good) in [
        ("Basic c2VzYW1l", true),
        ("Basic bWU6c2VzYW1l", true), // me:sesame
        ("Basic sesame", true),
        ("sesame", true),
        ("Basic c2VzYW1lOng=", false), // sesame:x
        ("sesam", false),
        ("sesame2", false),
        ("Basic ", false),
        ("", false),
    ] {
        assert_eq!(is_admitted(&app, "/", "caller", ("authorization", value)).await, is_good, "{value}");
    }
    assert!(is_admitted(&app, "/", "gateway", ("x-token", "barley")).await);
    assert!(!is_admitted(&app, "/", "gateway", ("x-token", "Basic YmFybGV5")).await);
    assert!(!is_admitted(&app, "/", "gateway", ("authorization", "barley")).await);
}

#[tokio::test]
async fn a_caller_is_held_to_its_own_entry() {
    let strict = server(CALLERS).await;
    let with_shared = server(&format!("{CALLERS}{SHARED}")).await;
    for (caller, token, by_strict, by_shared) in [
        ("Caller", "sesame", false, false),
        ("caller", "anyone", false, false),
        ("stranger", "sesame", false, false),
        ("stranger", "anyone", false, true),
        ("", "anyone", false, true),
        ("probe", "", true, true),
    ] {
        let credential = ("authorization", token);
        assert_eq!(is_admitted(&strict, "/", caller, credential).await, by_strict, "{caller} {token}");
        assert_eq!(is_admitted(&with_shared, "/", caller, credential).await, by_shared, "{caller} {token}");
    }

    assert!(!is_admitted(&server("{name: svc, authorized: true}").await, "/", "caller", ("a", "b")).await);
    assert!(is_admitted(&server(&edited(CALLERS, "true", "false")).await, "/", "stranger", ("a", "b")).await);
}

#[tokio::test]
async fn a_refusal_has_a_challenge_and_spends_no_limit() {
    let policy = format!(
        "{CALLERS}servicePolicy: {{rateLimitPolicies: {{slidingWindows: {{threshold: 1, timeWindowInMs: 1h}}}}}}"
    );
    let governance = builder("svc", &[&policy], "").exempt_path("/health").build().await.unwrap();
    let app = provider(governance.server_layer());

    let wrong = [("x-service-consumer", "caller"), ("authorization", "wheat")];
    let refused = send(&app, request("/", &wrong)).await;
    assert_eq!((refused.status, refused.field("www-authenticate")), (401, r#"Basic realm="liveway""#));
    assert_eq!(refused.text, "The credential is not valid.\n");
    assert_eq!(send(&app, request(PLACE, &wrong)).await.field("grpc-status"), "16");
    assert_eq!(metric(&governance.metrics(), &["refusals", "unauthenticated"]), 2.0);

    assert_eq!(ask(&app, "/health", &[]).await, "/");
    assert!(is_admitted(&app, "/", "caller", ("authorization", "sesame")).await);
}

#[tokio::test(start_paused = true)]
async fn each_attempt_has_the_token_unless_the_caller_has_set_the_header() {
    let policy =
        format!("{CALLERS}servicePolicy: {{clusterPolicy: {{type: failover, retryPolicy: {{retry: 1}}}}}}");
    let rig = Rig::of(builder("caller", &[&policy], "a b")).await;
    let sent = async |line, headers: &[_]| {
        rig.ask(line, headers).await;
        Vec::from_iter(rig.seen().iter().map(|seen| seen.header("authorization").to_owned()))
    };

    assert_eq!(sent(PLACE, &[]).await, ["sesame"]);
    assert_eq!(sent("/", &[("authorization", "mine")]).await, ["mine"]);
    assert_eq!(sent("http://elsewhere/", &[]).await, [""]);
    rig.script(|seen| if seen.number == 0 { Act::Reset } else { Act::Name });
    assert_eq!(sent("/", &[]).await, ["Basic c2VzYW1l"; 2]);

    let stranger = Rig::of(builder("stranger", &[CALLERS], "a")).await;
    assert_eq!(stranger.ask("/", &[]).await, "a");
    assert!(!stranger.seen()[0].headers.contains_key("authorization"));
}

#[tokio::test]
async fn the_two_single_layers_understand_each_other() {
    let caller = govern("caller", &[CALLERS], "a").await;
    let service = govern("svc", &[CALLERS], "").await;
    let app = provider(liveway::layer::AuthenticationLayer::new(&service));
    assert_eq!(ask(&CredentialLayer::new(&caller).layer(app.clone()), "/", &[]).await, "/");
    assert_eq!(ask(&app, "/", &[]).await, "unauthenticated");
}

#[tokio::test]
async fn in_a_rotation_all_current_tokens_are_accepted_and_the_newest_is_sent() {
    let hours_from_now = |hours: i64| {
        SystemTime::now() - Duration::from_secs(86_400) + Duration::from_secs(((24 + hours) * 3_600) as u64)
    };
    let token = |text| Credential::token(text).header("x-token");
    let credentials = [
        token("ended").ends_at(hours_from_now(-1)),
        token("old").ends_at(hours_from_now(1)),
        token("new").starts_at(hours_from_now(-1)),
        token("next").starts_at(hours_from_now(1)),
    ];
    let service = Service::new("svc").caller("caller", credentials.clone());

    let app =
        provider(builder("svc", &[], "").service(service.clone()).build().await.unwrap().server_layer());
    for (text, is_good) in [("ended", false), ("old", true), ("new", true), ("next", false)] {
        assert_eq!(is_admitted(&app, "/", "caller", ("x-token", text)).await, is_good, "{text}");
    }

    let rig = Rig::of(builder("caller", &[], "a").service(service)).await;
    rig.ask("/", &[]).await;
    assert_eq!(rig.seen()[0].header("x-token"), "new");

    let [ended, ..] = credentials;
    rig.governance.set_policy([Service::new("svc").other_callers([ended]).into()]).unwrap();
    assert_eq!(rig.ask("/", &[]).await, "no_credential");
    assert!(rig.seen().is_empty());
}

#[tokio::test]
async fn the_old_form_applies_where_it_is_inherited_and_no_spelling_of_a_path_escapes_it() {
    let policy = "
name: svc
paths:
  - path: /admin
    servicePolicy: {authPolicy: {type: token, params: {token: 1234567890, token.key: x-token}}}
    methods: [{name: POST, servicePolicy: {}}, {name: OPTIONS, servicePolicy: {authPolicy: {type: none}}}]
";
    let app = server(policy).await;
    for line in ["/admin", "POST /admin/a", "/ADMIN", "/admin%2Fa", "//admin"] {
        assert!(!is_admitted(&app, line, "caller", ("x-token", "1")).await, "{line}");
        assert!(is_admitted(&app, line, "caller", ("x-token", "1234567890")).await, "{line}");
    }
    for line in ["/", "OPTIONS /admin"] {
        assert!(is_admitted(&app, line, "", ("a", "b")).await, "{line}");
    }

    let rig = Rig::of(builder("caller", &[policy], "a")).await;
    rig.ask("/admin", &[]).await;
    rig.ask("/", &[]).await;
    assert_eq!(Vec::from_iter(rig.seen().iter().map(|seen| seen.header("x-token"))), ["1234567890", ""]);
}

#[tokio::test]
async fn an_interfaces_authentication_is_for_its_provider_and_its_path_escapes_no_other() {
    let interfaces = "
- {name: shop.Open, serviceType: RPC_INTERFACE}
- {name: shop.Orders, serviceType: RPC_INTERFACE, authorized: true, authPolicy: {type: token, params: {token: rpc}}}
";
    let app = provider(govern("svc", &[CALLERS, interfaces], "").await.server_layer());
    assert!(!is_admitted(&app, "/shop.Open/Get", "caller", ("authorization", "wheat")).await);
    assert!(is_admitted(&app, "/shop.Open/Get", "caller", ("authorization", "sesame")).await);
    assert!(!is_admitted(&app, "/shop.Orders/Get", "caller", ("authorization", "sesame")).await);
    assert!(is_admitted(&app, "/shop.Orders/Get", "caller", ("authorization", "rpc")).await);

    let instance = liveway::Instance::new("shop.Orders", serve(echo()).await.to_string()).unwrap();
    let gateway = builder("gateway", &[interfaces], "").instances([instance]).build().await.unwrap();
    let seen =
        ask(&liveway::gateway::Gateway::new(&gateway), "http://shop.Orders/shop.Orders/Get", &[]).await;
    assert!(seen.contains("authorization: Basic cnBj"), "{seen}");
}

const GATEWAY: &str = "
name: gateway
authorized: true
authPolicies:
  - {application: partner, type: token, tokenPolicies: [{key: x-partner, token: rye}]}
  - {application: banned, type: token, tokenPolicies: [{key: x-partner, token: oats}]}
servicePolicy: {permissionPolicies: {type: DENY, conditions: {type: system, key: consumer, values: [banned]}}}
";

#[tokio::test]
async fn a_gateway_checks_its_client_and_then_speaks_for_itself() {
    let service = govern("svc", &[CALLERS], "").await;
    let address = serve(echo().layer(service.server_layer())).await;
    let gateway = serve_gateway(&govern("gateway", &[CALLERS, GATEWAY], &address.to_string()).await).await;
    let through = async |caller, token| {
        let headers = [
            ("host", "svc"),
            ("x-service-consumer", caller),
            ("x-partner", token),
            ("x-token", "forged"),
            ("authorization", "the user's"),
        ];
        ask(&plain(), &format!("http://{gateway}/"), &headers).await
    };

    let seen = through("partner", "rye").await;
    for line in ["x-token: barley\n", "x-service-consumer: gateway\n", "authorization: the user's\n"] {
        assert!(seen.contains(line), "{seen}");
    }
    assert!(!seen.contains("x-partner") && !seen.contains("forged"), "{seen}");
    assert_eq!(through("partner", "oats").await, "unauthenticated");
    assert_eq!(through("banned", "oats").await, "permission_denied");
}

#[tokio::test]
async fn an_edge_tells_its_handler_only_a_name_that_is_proved() {
    let governance = govern("svc", &[CALLERS], "").await;
    let show = async |context: liveway::Context| context.consumer().unwrap_or("nobody").to_owned();
    let app = Router::new().fallback(show).layer(governance.server_layer().edge());
    for (caller, shown) in [("caller", "caller"), ("probe", "nobody")] {
        assert_eq!(
            ask(&app, "/", &[("x-service-consumer", caller), ("authorization", "sesame")]).await,
            shown
        );
    }
}

#[test]
fn explain_follows_both_checks() {
    let loaded = load(&[CALLERS, GATEWAY, "instances: [{service: svc, address: 'a:1'}]"]);
    let explained = |caller, token| {
        let question =
            Question::new("http://svc/", "GET", [("x-service-consumer", caller), ("x-partner", token)], None);
        explain(&Snapshot::of(&loaded, "gateway", &at("")), None, &question.unwrap(), 0).to_string()
    };
    let text = explained("partner", "rye");
    assert!(
        text.contains("a valid token in `x-partner`") && text.contains("sends its token in `x-token`"),
        "{text}"
    );
    assert!(explained("partner", "oats").contains("401 unauthenticated"));
    assert!(explained("banned", "oats").contains("401 permission_denied"));
}

#[test]
fn what_would_let_callers_in_is_an_error_only_while_authentication_is_on() {
    for (entry, start, part) in [
        ("{type: basic}", "error unknown-value", "basic"),
        ("{params: {token: a}}", "error missing-field", "no `type`"),
        ("{type: token, params: {token: a, key: x-service-token}}", "error unknown-value", "routing key"),
        ("{type: token, params: {token: \"a\\n\"}}", "error wrong-type", "header"),
        ("{type: token, params: {token: a, endTime: soon}}", "error wrong-type", "whole number"),
        ("{type: jwt, params: {algorithm: none, secretKey: a}}", "error unknown-value", "algorithm"),
        ("{type: jwt, params: {algorithm: RS256, secretKey: a}}", "error missing-field", "`publicKey`"),
        ("{token: a}", "error missing-field", "no `type`"),
        ("{application: a}", "warning missing-field", "no `type`"),
        ("{type: token, params: {token: a, key: Host}}", "error unknown-value", "HTTP itself"),
        ("{type: token, params: {token: '${TOKEN}'}}", "warning no-effect", "not expanded"),
        ("{type: token}", "warning no-effect", "admits nobody"),
        ("{type: token, params: {token: a, endTime: 1800000000}}", "warning suspicious-unit", "milliseconds"),
        ("{type: jwt, params: {secretKey: a, expireTime: 600}}", "warning suspicious-unit", "5 minutes"),
    ] {
        finds(&[&format!("{{name: svc, authorized: true, authPolicy: {entry}}}")], false, start, part);
        let unused = load(&[&format!("{{name: svc, authPolicy: {entry}}}")]).warnings.to_string();
        assert!(unused.contains("authentication is not applied"), "{unused}");
    }
    let in_list = "{name: svc, authorized: true, authPolicies: [{application: a, tokenPolicy: {token: a}}]}";
    finds(&[in_list], false, "error missing-field", "no `type`");
    let in_params = "{name: svc, authorized: true, authPolicy: {type: jwt, params: {secretKey: a}}}";
    finds(&[in_params], true, "warning java-differs", "discards");
}
