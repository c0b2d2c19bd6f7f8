//! The status page, in a real browser.

use std::os::unix::fs::MetadataExt;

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
            .nest_service("/ops/liveway", liveway::StatusPage::new(&rig.governance))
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
