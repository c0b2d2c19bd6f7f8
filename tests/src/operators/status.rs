//! The status page, in a real browser.

use std::os::unix::fs::MetadataExt;

use liveway::StatusPage;
use serde_json::json;

use crate::rig::*;

/// The page's DOM after five seconds of its own time.
async fn rendered(url: &str) -> String {
    let profile = folder(&[]);
    let mut chromium = program("chromium");
    chromium.args("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync".split(' '));
    chromium.args([
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--virtual-time-budget=5000",
        "--dump-dom",
    ]);
    // Chromium has no sandbox for root.
    chromium.args((profile.path().metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
    finish(chromium.arg(format!("--user-data-dir={}", profile.path().display())).arg(url), "")
        .await
        .says(0, &[])
        .out
        .clone()
}

#[tokio::test]
async fn the_page_shows_the_fleet_as_text_refreshes_itself_and_explains() {
    let space = SPACE.replace("code: west,", "code: '<script>',");
    let policy = service(
        "circuitBreakPolicies: [{name: fuse, errorCodes: [500], minCallsThreshold: 1}], rateLimitPolicies: [{name: tap, slidingWindows: [{threshold: 5}]}]",
    );
    let rig = Rig::of(builder(
        "svc",
        &[&space, LANES, &policy],
        "a@east-a b,x-live-unit=<script>,x-live-cell=west-a",
    ))
    .await;
    rig.script(|seen| if seen.host == "a" { Act::Status(500) } else { Act::Name }).run(20).await;
    let governance = rig.governance.clone();
    // A reload fails only once the page has fetched its data, so the error shows only if it fetches again.
    let break_policy =
        axum::middleware::from_fn(move |request: axum::extract::Request, next: axum::middleware::Next| {
            let governance = (request.uri().query() == Some("part=status")).then(|| governance.clone());
            async move {
                (
                    next.run(request).await,
                    governance.map(|governance| governance.set_policy(documents(&["<img src=x>"]))),
                )
                    .0
            }
        });
    let address = serve(
        axum::Router::new()
            .nest_service("/ops/liveway", StatusPage::new(&rig.governance))
            .layer(break_policy),
    )
    .await;

    let page = rendered(&format!("http://{address}/ops/liveway#http://shop.test/?user=bob")).await;
    for part in [
        "&lt;script&gt; 50%",
        "width: 50%",
        "east (centre)",
        "breaker open",
        "svc default: fuse",
        "0% spent",
        "The last reload failed",
        "&lt;img src=x&gt;",
        "which owns slot 7717",
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    assert!(
        !page.contains("<img") && page.matches("<script").count() - page.matches("\"<script").count() == 1,
        "{page}"
    );
    let status =
        send(&plain(), request(&format!("http://{address}/ops/liveway/status.json"), &[])).await.json();
    assert_eq!(
        (&status["spaces"][0]["units"][1]["code"], &status["spaces"][0]["units"][1]["attempts"]),
        (&"<script>".into(), &19.into())
    );
}

/// The `rates` of `status.json`, once the counters have been read again.
async fn rates_after_a_sample(page: &StatusPage) -> serde_json::Value {
    tokio::time::sleep(ms(2_000)).await;
    send(page, request("/status.json", &[])).await.json()["rates"].take()
}

#[tokio::test(start_paused = true)]
async fn the_rates_are_those_of_each_interval_since_the_page_was_made() {
    let rig = Rig::of(builder("shop", &[SPACE, LANES], "a@east-a b@west-a+beta")).await;
    let app = provider(rig.governance.server_layer());
    admitted(&app, 50, "/", &[]).await;
    let page = StatusPage::new(&rig.governance);
    tokio::time::sleep(ms(1)).await;

    admitted(&app, 6, "/", &[]).await;
    admitted(&app, 2, "/", &[("x-live-uid", &"a".repeat(2_000))]).await;
    rig.script(|seen| if seen.number < 3 { Act::Status(500).after(20) } else { Act::Name.after(20) })
        .run(10)
        .await;
    let rates = rates_after_a_sample(&page).await;
    assert_eq!([&rates["served"]["requests"], &rates["served"]["refusals"]], [&json!([4.0]), &json!([1.0])]);
    // All ten calls are in the bucket from 10 to 25 ms.
    let calls = json!({"requests": [5.0], "errors": [1.5], "refusals": [0.0], "cancellations": [0.0], "medianMs": [17.5], "p99Ms": [24.85]});
    assert_eq!(rates["services"][0]["calls"], calls);
    let flows = json!([
        {"unit": "east", "cell": "east-a", "lane": "stable", "attempts": 5.0, "failures": 1.5, "openBreakers": 0},
        {"unit": "west", "cell": "west-a", "lane": "beta", "attempts": 0.0, "failures": 0.0, "openBreakers": 0},
    ]);
    assert_eq!(rates["services"][0]["flows"], flows);

    // A change of instances keeps the history.
    rig.governance.set_instances("svc", instances("a@east-a"));
    let service = &rates_after_a_sample(&page).await["services"][0];
    assert_eq!(
        [&service["calls"]["requests"], &service["calls"]["p99Ms"]],
        [&json!([5.0, 0.0]), &json!([24.85, null])]
    );
    assert_eq!(service["flows"][0]["attempts"], 2.5);

    tokio::time::sleep(ms(600_000)).await;
    let service = &rates_after_a_sample(&page).await["services"][0];
    assert_eq!(
        [&service["calls"]["requests"], &service["flows"][0]["attempts"]],
        [&json!(vec![0.0; 150]), &json!(0.0)]
    );
}

#[tokio::test(start_paused = true)]
async fn of_many_services_the_busiest_and_those_with_an_open_breaker_are_reported() {
    let open = service("circuitBreakPolicies: [{level: SERVICE, forceOpen: true}]");
    let names = Vec::from_iter((0..120).map(|number| format!("s{number}")));
    let others = json!(Vec::from_iter(names.iter().map(|name| json!({"name": name})))).to_string();
    let rig = Rig::of(builder("shop", &[&open, &others], "")).await;
    let page = StatusPage::new(&rig.governance);
    tokio::time::sleep(ms(1)).await;
    for name in names.iter().map(String::as_str).chain(["svc"]).chain(["s99"; 9]) {
        rig.ask(&format!("http://{name}/"), &[]).await;
    }

    let rates = rates_after_a_sample(&page).await;
    let reported = Vec::from_iter(
        rates["services"].as_array().unwrap().iter().map(|service| service["name"].as_str().unwrap()),
    );
    assert_eq!(
        (&rates["calledCount"], reported.len(), &reported[98..]),
        (&json!(121), 100, &["s99", "svc"][..])
    );

    rig.governance.set_policy(documents(&[&open])).unwrap();
    assert_eq!(rates_after_a_sample(&page).await["calledCount"], 1);
}

#[tokio::test(start_paused = true)]
async fn calls_that_are_given_up_show_as_cancelled() {
    let rig = Rig::new("", "a").await;
    let page = StatusPage::new(&rig.governance);
    tokio::time::timeout(ms(10), rig.script(|_| Act::Hang).ask("/", &[])).await.unwrap_err();
    assert_eq!(rates_after_a_sample(&page).await["services"][0]["calls"]["cancellations"], json!([0.5]));
}

#[tokio::test]
async fn a_closed_unit_and_an_open_breaker_stand_out_in_the_drawing() {
    let space = edited(SPACE, "code: west,", "code: west, accessMode: NONE,");
    let space = edited(&space, "{code: east-b}", "{code: east-b}, {code: '<i>', accessMode: READ}");
    let policy = service("circuitBreakPolicies: [{errorCodes: [500], minCallsThreshold: 1}]");
    let rig = Rig::of(builder("shop", &[&space, LANES, &policy], "a@east-a b@east-b")).await;
    let page = StatusPage::new(&rig.governance);
    rig.script(|seen| if seen.host == "a" { Act::Status(500) } else { Act::Name }).run(20).await;
    eventually("there is a sample", async || rates_after_a_sample(&page).await["services"][0].is_object())
        .await;

    let address = serve(axum::Router::new().fallback_service(page)).await;
    let page = rendered(&format!("http://{address}/")).await;
    let class_of = |label: &str| {
        let mut boxes = page.split("<g class=\"").skip(1);
        boxes.find(|one| one.contains(&format!("<title>{label}: "))).unwrap().split('"').next().unwrap()
    };
    let classes = ["svc", "west", "west-a", "east-a", "east-b", "&lt;i&gt;"].map(class_of);
    assert_eq!(classes, ["box tripped", "box closed", "box closed", "box tripped", "box", "box read-only"]);
    assert!(page.contains("<title>east-b to stable: ") && !page.contains("east-b to stable: 0 "), "{page}");
    // Six curves for what is served, and six for the calls.
    assert_eq!(
        page.split("class=\"chart\"").skip(1).map(|chart| chart.matches("<path").count()).sum::<usize>(),
        12
    );
    assert!(!page.contains("NaN") && !page.contains("<i>"), "{page}");
}
