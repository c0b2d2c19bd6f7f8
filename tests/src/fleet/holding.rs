//! What becomes of a call while a shift moves its user. Each process has a folder of its own, and so can be made
//! to hear of the shift before or after the others.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use axum::extract::Request;
use futures_util::future::join_all;
use liveway::internal::policy_in_force;
use liveway::layer::{BalanceLayer, FailoverLayer, PropagateLayer, UnitLayer};
use liveway::{Body, Builder, Context, Governance};
use orders_proto::orders_client::OrdersClient;
use orders_proto::orders_server::OrdersServer;
use orders_proto::{Order, Receipt, Shop};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tower::ServiceBuilder;

use crate::rig::*;

/// Slots 3000 to 5000 move from east to west. Alice has 3040, and this user has 97.
const STAYER: (&str, &str) = ("x-live-uid", "a");
const ALICE: (&str, &str) = ("x-live-uid", "alice");
const WRITES: &str = "livePolicy: {unitPolicy: UNIT, writeProtect: true, methods: [POST, Place]}";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Before,
    /// East is `READ`, and no shift is the cause.
    SimplyRead,
    Draining,
    Stopped,
    WholeUnitStopped,
    Moved,
}

/// One process's policy.
struct Policy {
    folder: tempfile::TempDir,
    space: String,
}

impl Policy {
    fn at(stage: Stage) -> Self {
        Self::with(SPACE, &service(WRITES), stage)
    }

    fn with(space: &str, services: &str, stage: Stage) -> Self {
        let policy = Self { folder: folder(&[("services.yaml", services)]), space: space.to_owned() };
        policy.write(stage);
        policy
    }

    fn builder(&self, name: &str, place: &str, members: &str) -> Builder {
        builder(name, &[], members).location(at(place)).policy_dir(self.folder.path())
    }

    /// The journal is written before the space, as a shift does it. A service is named after the stage.
    fn write(&self, stage: Stage) {
        let replace = |name: &str, text: &str| {
            liveway::internal::replace_file(&self.folder.path().join(name), text.as_bytes()).unwrap();
        };
        if matches!(stage, Stage::Draining | Stage::Stopped | Stage::WholeUnitStopped) {
            let journal = json!({
                "from": "east", "to": "west", "percent": 40, "reopen": ["shop"], "holding": {},
                "slots": {"shop/users": [{"start": 3000, "end": 5000}]},
                "only_moving": stage != Stage::WholeUnitStopped,
                "draining": stage == Stage::Draining,
            });
            replace(".liveway-shift", &journal.to_string());
        }

        let space = match stage {
            Stage::Before => self.space.clone(),
            Stage::Moved => self.space.replace("5000", "3000"),
            _ => edited(&self.space, "{code: east, type", "{code: east, accessMode: READ, type"),
        };
        replace("space.yaml", &format!("{space}\n---\nname: {stage:?}"));
    }

    async fn advance(&self, stage: Stage, governance: &Governance) {
        self.write(stage);
        let is_in_force = async || policy_in_force(governance).services.get(&format!("{stage:?}")).is_some();
        eventually("the stage is in force", is_in_force).await;
    }
}

/// An instance of `svc`. It answers with its unit and the request's body.
struct Instance {
    policy: Policy,
    governance: Governance,
    address: SocketAddr,
    runs: Arc<AtomicUsize>,
}

impl Instance {
    async fn start(unit: &'static str, stage: Stage) -> Self {
        let policy = Policy::at(stage);
        let governance = policy.builder("svc", &format!("{unit}-a"), "").build().await.unwrap();
        let runs = Arc::new(AtomicUsize::new(0));
        let counted = runs.clone();
        let handler = async move |body: String| {
            counted.fetch_add(1, SeqCst);
            format!("{unit}{body}")
        };
        let address = serve(axum::Router::new().fallback(handler).layer(governance.server_layer())).await;
        Self { policy, governance, address, runs }
    }

    async fn advance(&self, stage: Stage) {
        self.policy.advance(stage, &self.governance).await;
    }

    async fn has_refused(&self) {
        eventually("a refusal", async || self.governance.metrics().contains("liveway_refusals_total{")).await;
    }
}

fn members(east: &Instance, west: &Instance) -> String {
    format!("{}@east-a {}@west-a", east.address, west.address)
}

async fn scripted_caller(policy: &Policy) -> Rig {
    Rig::of(policy.builder("caller", "", "east@east-a west@west-a")).await
}

fn held_calls(governance: &Governance) -> f64 {
    metric(&governance.metrics(), &["liveway_held_calls_total", "service=\"svc\""])
}

async fn calls_on_hold_become(count: usize, governance: &Governance) {
    let on_hold = || metric(&governance.metrics(), &["liveway_calls_on_hold"]);
    eventually("the calls are on hold", async || on_hold() == count as f64).await;
}

#[tokio::test]
async fn only_the_writes_of_a_user_who_moves_are_held_and_then_go_to_the_new_unit() {
    let policy = Policy::at(Stage::Draining);
    let rig = scripted_caller(&policy).await;
    let shift = async {
        calls_on_hold_become(2, &rig.governance).await;
        assert_eq!([rig.ask("POST /", &[STAYER]).await, rig.ask("/", &[ALICE]).await], ["east", "east"]);
        policy.advance(Stage::Stopped, &rig.governance).await;
        calls_on_hold_become(2, &rig.governance).await;
        policy.advance(Stage::Moved, &rig.governance).await;
    };
    let (http, grpc, ()) = tokio::join!(rig.ask("POST /", &[ALICE]), rig.ask(PLACE, &[ALICE]), shift);

    assert_eq!([http, grpc], ["west", "west"]);
    assert_eq!((rig.seen().len(), held_calls(&rig.governance)), (4, 2.0));
    calls_on_hold_become(0, &rig.governance).await;
}

#[tokio::test]
async fn a_write_goes_to_the_old_unit_when_the_shift_is_given_up() {
    let policy = Policy::at(Stage::WholeUnitStopped);
    let rig = scripted_caller(&policy).await;
    let give_up = async {
        calls_on_hold_become(1, &rig.governance).await;
        policy.advance(Stage::Before, &rig.governance).await;
    };
    assert_eq!(tokio::join!(rig.ask("POST /", &[STAYER]), give_up).0, "east");
}

#[tokio::test]
async fn the_status_page_tells_a_shift_from_a_unit_that_is_simply_read_only() {
    for (stage, is_shifting) in [(Stage::Stopped, true), (Stage::SimplyRead, false)] {
        let policy = Policy::at(stage);
        let page = liveway::StatusPage::new(&scripted_caller(&policy).await.governance);
        let status = send(&page, request("/status.json", &[])).await.json();
        assert_eq!(status["spaces"][0]["units"][0]["shifting"], is_shifting);
    }
}

#[tokio::test]
async fn layers_that_are_stacked_one_by_one_hold_too() {
    let policy = Policy::at(Stage::Stopped);
    // The pool is smaller before the move than after it.
    let rig = Rig::of(policy.builder("caller", "", "east@east-a")).await;
    let governance = &rig.governance;
    let client = ServiceBuilder::new()
        .layer(PropagateLayer::new(governance))
        .layer(FailoverLayer::new(governance))
        .layer(UnitLayer::new(governance))
        .layer(BalanceLayer::new(governance))
        .service(rig.backend.clone());
    let shift = async {
        calls_on_hold_become(1, governance).await;
        governance.set_instances("svc", instances("east@east-a other@east-a west@west-a"));
        policy.advance(Stage::Moved, governance).await;
    };
    assert_eq!(tokio::join!(ask(&client, "POST /", &[ALICE]), shift).0, "west");
}

#[tokio::test(start_paused = true)]
async fn holding_ends_after_five_seconds_or_at_the_deadline_and_a_read_only_unit_refuses_at_once() {
    let with_timeout = format!("{WRITES}, clusterPolicy: {{retryPolicy: {{timeout: 300}}}}");
    let read_only_west = edited(SPACE, "{code: west, cells", "{code: west, accessMode: READ, cells");
    for (space, fields, stage, user, millis) in [
        (SPACE, WRITES, Stage::Stopped, ALICE, 5_000),
        (SPACE, &with_timeout, Stage::Stopped, ALICE, 300),
        (SPACE, WRITES, Stage::SimplyRead, ALICE, 0),
        (&read_only_west, WRITES, Stage::WholeUnitStopped, ("x-live-uid", "bob"), 0),
    ] {
        let policy = Policy::with(space, &service(fields), stage);
        let rig = scripted_caller(&policy).await;
        let began = Instant::now();
        assert_eq!(rig.ask("POST /", &[user]).await, "unit_unavailable");
        assert_eq!(began.elapsed(), ms(millis), "{stage:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn holding_is_bounded_in_calls_and_in_bytes() {
    let policy = Policy::at(Stage::Stopped);
    let rig = scripted_caller(&policy).await;
    for (calls, body_bytes, held) in [(4_100, 0, 4_096), (5, 16 << 20, 4)] {
        let body = bytes::Bytes::from(vec![0; body_bytes]);
        let began = Instant::now();
        let write = async |_| {
            send(&rig.client, request("POST /", &[ALICE]).map(|_| body.clone().into())).await;
            began.elapsed()
        };
        let times = join_all((0..calls).map(write)).await;
        assert_eq!(times.iter().filter(|time| !time.is_zero()).count(), held);
    }
}

#[tokio::test]
async fn a_write_that_loses_the_race_is_sent_again_with_its_streamed_body_and_runs_once() {
    let (east, west) =
        (Instance::start("east", Stage::Stopped).await, Instance::start("west", Stage::Before).await);
    let policy = Policy::at(Stage::Before);
    let caller = policy.builder("caller", "", &members(&east, &west)).build().await.unwrap();

    let shift = async {
        east.has_refused().await;
        east.advance(Stage::Moved).await;
        // West is the last to hear, and knows of no shift when it refuses.
        policy.advance(Stage::Moved, &caller).await;
        west.has_refused().await;
        west.advance(Stage::Moved).await;
    };
    let write = request("POST /", &[ALICE]).map(|_| streamed([data(" one"), data(" two")]));
    let client = caller.client();
    let (reply, ()) = tokio::join!(send(&client, write), shift);

    assert_eq!(reply.outcome(), "west one two");
    assert_eq!((east.runs.load(SeqCst), west.runs.load(SeqCst), held_calls(&caller)), (0, 1, 1.0));
}

#[tokio::test]
async fn a_read_that_loses_the_race_is_sent_again_but_not_where_no_user_has_moved() {
    let (east, west) =
        (Instance::start("east", Stage::Before).await, Instance::start("west", Stage::Moved).await);
    let policy = Policy::at(Stage::Moved);
    let misled = policy.builder("caller", "", &format!("{}@west-a", east.address)).build().await.unwrap();
    assert_eq!(ask(&misled.client(), "POST /", &[("x-live-uid", "bob")]).await, "wrong_unit");
    assert_eq!(held_calls(&misled), 0.0);

    let policy = Policy::at(Stage::Before);
    let caller = policy.builder("caller", "", &members(&east, &west)).build().await.unwrap();
    east.advance(Stage::Moved).await;
    let catch_up = async {
        calls_on_hold_become(1, &caller).await;
        policy.advance(Stage::Moved, &caller).await;
    };
    let client = caller.client();
    assert_eq!(tokio::join!(ask(&client, "/", &[ALICE]), catch_up).0, "west");
}

#[tokio::test]
async fn a_refusal_that_a_handler_passes_on_is_not_sent_again() {
    let stopped = Instance::start("east", Stage::Stopped).await;
    for has_our_layer in [true, false] {
        let runs = Arc::new(AtomicUsize::new(0));
        let counted = runs.clone();
        // With our layer the handler even passes its caller's name on. Without, it gives its own, as Java does.
        let consumer = ("x-service-consumer", if has_our_layer { "caller" } else { "java" });
        let relay = async move || {
            counted.fetch_add(1, SeqCst);
            let line = format!("POST http://{}/", stopped.address);
            plain().request(request(&line, &[ALICE, consumer])).await.unwrap().map(Body::new)
        };
        let mut app = axum::Router::new().fallback(relay);
        if has_our_layer {
            app = app.layer(govern("relay", &[], "").await.server_layer());
        }

        let policy = Policy::at(Stage::Before);
        let caller =
            policy.builder("caller", "", &format!("{}@east-a", serve(app).await)).build().await.unwrap();
        assert_eq!(ask(&caller.client(), "POST /", &[ALICE]).await, "unit_unavailable");
        assert_eq!(runs.load(SeqCst), 1);
    }
}

/// The outcome of a write that calls `svc` after the stop has reached both, and how many calls were held.
async fn write_that_calls_on(stage: Stage, callees_stage: Stage) -> (String, f64) {
    let back = Instance::start("east", callees_stage).await;
    let services =
        format!("[{}, {}]", service(WRITES), service(WRITES).replace("svc, aliases: [shop.test]", "front"));
    let policy = Policy::with(SPACE, &services, Stage::Before);
    let front = policy.builder("front", "east-a", &format!("{}@east-a", back.address)).build().await.unwrap();

    let (has_begun, may_go_on) = (Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(0)));
    let (begun, go_on, client) = (has_begun.clone(), may_go_on.clone(), front.client());
    let handler = async move || {
        begun.add_permits(1);
        drop(go_on.acquire().await);
        ask(&client, "POST /", &[]).await
    };
    let app = axum::Router::new().fallback(handler).layer(front.server_layer());

    let stop = async {
        drop(has_begun.acquire().await);
        policy.advance(stage, &front).await;
        may_go_on.add_permits(1);
    };
    let (outcome, ()) = tokio::join!(ask(&app, "POST /", &[ALICE]), stop);
    (outcome, held_calls(&front))
}

#[tokio::test]
async fn a_running_write_may_finish_its_calls_or_else_is_refused_at_once() {
    use Stage::{Draining, Stopped, WholeUnitStopped};
    assert_eq!(write_that_calls_on(Draining, Draining).await, ("east".into(), 0.0));
    for (own, callees) in [(Stopped, Stopped), (WholeUnitStopped, WholeUnitStopped), (Draining, Stopped)] {
        assert_eq!(write_that_calls_on(own, callees).await, ("unit_unavailable".into(), 0.0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_in_between_passes_the_enclosing_write_on_and_an_edge_believes_it() {
    let in_write = [ALICE, ("x-liveway-write", "north,east")];
    let policy = Policy::at(Stage::Draining);
    let rig = scripted_caller(&policy).await;
    assert_eq!(rig.ask("POST /", &in_write).await, "east");
    assert_eq!(rig.seen()[0].header("x-liveway-write"), "north,east");
    rig.ask("POST http://example.com/", &in_write).await;
    assert_eq!(rig.seen()[0].header("x-liveway-write"), "");

    let whole_unit = Policy::at(Stage::WholeUnitStopped);
    let rig = scripted_caller(&whole_unit).await;
    assert_eq!(
        (rig.ask("POST /", &in_write).await, held_calls(&rig.governance)),
        ("unit_unavailable".into(), 0.0)
    );

    let east = policy.builder("svc", "east-a", "").build().await.unwrap();
    let line = "POST http://shop.test/?user=alice";
    for server in [provider(east.server_layer()), provider(east.server_layer().edge())] {
        let outcomes = [ask(&server, line, &in_write).await, ask(&server, line, &[ALICE]).await];
        assert_eq!(outcomes, ["alice/", "unit_unavailable"]);
    }
}

#[tokio::test]
async fn a_gateway_hands_a_held_write_to_the_gateway_of_the_new_unit() {
    let show = async |request: Request| {
        let host = request.headers()["host"].to_str().unwrap().to_owned();
        format!("{host}{}", Reply::of(http::Response::new(request.into_body())).await.text)
    };
    let west_gateway = serve(axum::Router::new().fallback(show)).await;
    let subdomains = format!(
        "host: shop.test, type: HOST, unitDomainEnabled: true, correctionType: UPSTREAM, \
         unitDomains: [{{unit: west, host: west.shop.test, backend: '{west_gateway}'}}],"
    );
    let policy =
        Policy::with(&edited(SPACE, "host: shop.test,", &subdomains), &service(WRITES), Stage::Stopped);
    let governance = policy.builder("gateway", "east-a", "east@east-a").build().await.unwrap();
    let gateway = serve_gateway(&governance).await;

    let shift = async {
        calls_on_hold_become(1, &governance).await;
        policy.advance(Stage::Moved, &governance).await;
    };
    let write = request(&format!("POST http://{gateway}/?user=alice"), &[("host", "shop.test")]);
    let client = plain();
    let (reply, ()) = tokio::join!(send(&client, write.map(|_| streamed([data(" one")]))), shift);
    assert_eq!(reply.outcome(), "west.shop.test one");
}

#[tokio::test]
async fn a_write_that_a_guarding_gateway_refuses_is_sent_again_by_the_gateway_before_it() {
    let mut guards = Vec::new();
    for (unit, stage) in [("east", Stage::Stopped), ("west", Stage::Moved)] {
        let backend = serve(axum::Router::new().fallback(async move || unit)).await;
        let policy = Policy::at(stage);
        let place = format!("{unit}-a");
        let governance = policy.builder("svc", &place, &format!("{backend}@{place}")).build().await.unwrap();
        guards.push((format!("{}@{place} ", serve_gateway(&governance).await), policy));
    }
    let policy = Policy::at(Stage::Before);
    let members: String = guards.iter().map(|(member, _)| member.as_str()).collect();
    let front = policy.builder("gateway", "", &members).build().await.unwrap();

    let catch_up = async {
        calls_on_hold_become(1, &front).await;
        policy.advance(Stage::Moved, &front).await;
    };
    let line = format!("POST http://{}/?user=alice", serve_gateway(&front).await);
    let client = plain();
    assert_eq!(tokio::join!(ask(&client, &line, &[("host", "shop.test")]), catch_up).0, "west");
}

#[tokio::test]
async fn a_gateway_routes_a_write_by_the_policy_that_has_admitted_it() {
    let may_answer = Arc::new(Semaphore::new(0));
    let mut members = String::new();
    for unit in ["east", "west"] {
        let may_answer = may_answer.clone();
        let answer = async move || may_answer.acquire().await.map(|_| unit).unwrap();
        members += &format!("{}@{unit}-a ", serve(axum::Router::new().fallback(answer)).await);
    }
    let one_at_a_time =
        service(&format!("{WRITES}, concurrencyLimitPolicies: [{{maxConcurrency: 1, maxWaitMs: 60000}}]"));
    let policy = Policy::with(SPACE, &one_at_a_time, Stage::Before);
    let governance = policy.builder("svc", "west-a", &members).build().await.unwrap();
    let gateway = liveway::gateway::Gateway::new(&governance);

    // Alice's write arrives before the move, and waits for bob's permit until after it.
    let shift = async {
        policy.advance(Stage::Moved, &governance).await;
        may_answer.add_permits(1);
    };
    let (bobs, alices, ()) = tokio::join!(
        biased;
        ask(&gateway, "POST http://shop.test/?user=bob", &[]),
        ask(&gateway, "POST http://shop.test/?user=alice", &[]),
        shift,
    );
    assert_eq!([bobs, alices], ["west", "west"]);
}

#[tokio::test]
async fn a_tonic_call_that_loses_the_race_is_sent_again() {
    let mut members = String::new();
    let mut policies = Vec::new();
    for (unit, stage) in [("east", Stage::Stopped), ("west", Stage::Moved)] {
        let policy = Policy::at(stage);
        let governance = policy.builder("svc", &format!("{unit}-a"), "").build().await.unwrap();
        let shop = Shop(move |order: Order| {
            std::future::ready(Ok(Receipt { text: format!("{} in {unit}", order.item), code: 0 }))
        });
        let app = axum::Router::new().fallback_service(OrdersServer::new(shop));
        members += &format!("{}@{unit}-a ", serve(app.layer(governance.server_layer())).await);
        policies.push(policy);
    }
    let policy = Policy::at(Stage::Before);
    let caller = policy.builder("caller", "", &members).build().await.unwrap();

    let catch_up = async {
        calls_on_hold_become(1, &caller).await;
        policy.advance(Stage::Moved, &caller).await;
    };
    let mut orders = OrdersClient::new(caller.channel("svc"));
    let placing = orders.place(Order { item: "tea".into(), ..Order::default() });
    let (receipt, ()) = tokio::join!(Context::new().with_user("alice").scope(placing), catch_up);
    assert_eq!(receipt.unwrap().get_ref().text, "tea in west");
}
