//! Policies that change while requests run.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use liveway::Governance;
use liveway::source::{Feed, Source};
use tower::ServiceExt;

use crate::rig::*;

fn only(instance: &str) -> String {
    format!("instances: [{{service: svc, address: '{instance}:80'}}]")
}

fn save_by_rename(path: &Path, text: &str) {
    fs::write(path.with_file_name(".saving"), text).unwrap();
    fs::rename(path.with_file_name(".saving"), path).unwrap();
}

async fn comes_to(rig: &Rig, instance: &str) {
    println!("seen after {:?}", eventually(instance, async || rig.run(1).await == instance).await);
}

#[tokio::test]
async fn configmap_swaps_and_rename_over_saves_are_seen_again_and_again() {
    let (mount, plain) = (folder(&[]), folder(&[("a.yaml", &only("v0"))]));
    let swap = |version: usize| {
        let data = mount.path().join(format!("..{version}"));
        fs::create_dir(&data)
            .and_then(|()| fs::write(data.join("a.yaml"), only(&format!("v{version}"))))
            .unwrap();
        symlink(format!("..{version}"), mount.path().join("..next"))
            .and_then(|()| fs::rename(mount.path().join("..next"), mount.path().join("..data")))
            .unwrap();
        let _ = fs::remove_dir_all(mount.path().join(format!("..{}", version.wrapping_sub(1))));
    };
    swap(0);
    symlink("..data/a.yaml", mount.path().join("a.yaml")).unwrap();
    let paths = [
        mount.path().to_owned(),
        mount.path().join("a.yaml"),
        plain.path().to_owned(),
        plain.path().join("a.yaml"),
    ];
    let rigs =
        join_all(paths.iter().map(|path| Rig::of(Governance::builder("caller").policy_dir(path)))).await;
    for version in 1..4 {
        swap(version);
        save_by_rename(&paths[3], &only(&format!("v{version}")));
        join_all(rigs.iter().map(async |rig| comes_to(rig, &format!("v{version}")).await)).await;
    }
    save_by_rename(&paths[3], &only("v3"));
    tokio::time::sleep(ms(1_300)).await;
    assert_eq!(Vec::from_iter(rigs.iter().map(|rig| rig.governance.version())), [4; 4]);
}

#[tokio::test]
async fn a_change_that_sends_no_event_is_found_by_polling() {
    let (watched, elsewhere) = (folder(&[]), folder(&[("a.yaml", &only("old"))]));
    symlink(elsewhere.path().join("a.yaml"), watched.path().join("a.yaml")).unwrap();
    let rig = Rig::of(Governance::builder("caller").policy_dir(watched.path())).await;
    tokio::time::sleep(ms(200)).await;
    save_by_rename(&elsewhere.path().join("a.yaml"), &only("new"));
    comes_to(&rig, "new").await;
}

#[tokio::test]
async fn a_broken_or_missing_file_keeps_the_last_good_policy_and_is_reported() {
    let files = folder(&[("a.yaml", &only("good")), ("lanes.yaml", LANES)]);
    let (path, rig) =
        (files.path().join("a.yaml"), Rig::of(Governance::builder("caller").policy_dir(files.path())).await);
    let reported = async |cause: Option<&str>| {
        let holds = |error: Option<String>| {
            error.as_ref().zip(cause).map_or(error.is_none() && cause.is_none(), |(error, cause)| {
                error.contains("a.yaml") && error.contains(cause)
            })
        };
        eventually(cause.unwrap_or("no error"), async || holds(rig.governance.reload_error())).await;
    };
    for (text, cause) in [
        (Some(""), "empty"),
        (Some(&only("bad")[..30]), "syntax"),
        (Some(&only("a b")), "bad-address"),
        (None, "missing"),
    ] {
        text.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
        reported(Some(cause)).await;
        assert_eq!(rig.run(1).await, "good");
    }
    fs::write(files.path().join("renamed.yaml"), only("good")).unwrap();
    reported(None).await;
    fs::write(files.path().join("renamed.yaml"), "[]").unwrap();
    comes_to(&rig, "no_instance").await;
    fs::remove_file(files.path().join("renamed.yaml")).and_then(|()| fs::write(&path, only("next"))).unwrap();
    comes_to(&rig, "next").await;
}

#[tokio::test(start_paused = true)]
async fn buckets_breakers_and_budgets_carry_over() {
    let policy = service(
        "rateLimitPolicies: [{slidingWindows: [{threshold: 5}]}], circuitBreakPolicies: [{errorCodes: [500], minCallsThreshold: 1, waitDurationInOpenState: 900}],
         clusterPolicy: {type: failover, retryPolicy: {retry: 200, interval: 1, errorCodes: [503]}}",
    );
    let rig = Rig::of(builder("svc", &[&policy], "bad good")).await;
    let app = provider(rig.governance.server_layer());
    rig.script(|seen| if seen.host == "bad" { Act::Status(500) } else { Act::Name }).run(10).await;
    rig.script(|_| Act::Status(503)).run(1).await;
    assert_eq!((rig.seen().len(), admitted(&app, 9, "/", &[]).await), (113, 5));
    rig.governance.set_policy(documents(&[LANES, &edited(&policy, "900", "901")])).unwrap();
    rig.governance.set_instances("svc", instances("good bad,more=1"));
    assert_eq!(
        (admitted(&app, 9, "/", &[]).await, rig.run(1).await.as_str(), rig.seen().len()),
        (0, "503", 1)
    );
    assert_eq!(rig.script(|_| Act::Name).reach("/", &[]).await, "good");
}

#[tokio::test]
async fn a_lowered_concurrency_limit_admits_nothing_until_fewer_run() {
    let (governance, app) = guarded("concurrencyLimitPolicies: [{maxConcurrency: 10}]").await;
    let mut running = join_all((0..8).map(|_| app.clone().oneshot(request("/", &[])))).await;
    governance.set_policy(documents(&[&service("concurrencyLimitPolicies: [{maxConcurrency: 5}]")])).unwrap();
    while running.pop().is_some() {
        assert_eq!(ask(&app, "/", &[]).await == "/", running.len() < 5, "with {} running", running.len());
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_keeps_its_snapshot_through_its_retries() {
    let rig =
        Rig::new("clusterPolicy: {type: failover, retryPolicy: {retry: 2, errorCodes: [500]}}", "old").await;
    let reload = async {
        tokio::time::sleep(ms(10)).await;
        rig.governance.set_policy([]).unwrap();
        rig.governance.set_instances("svc", instances("new"));
    };
    tokio::join!(rig.script(|_| Act::Status(500)).run(1), reload);
    assert_eq!(Vec::from_iter(rig.seen().into_iter().map(|seen| seen.host)), ["old"; 3]);
}

#[tokio::test]
async fn a_source_of_ones_own_feeds_changes_and_ends_with_the_governance() {
    struct Pushed(tokio::sync::mpsc::Receiver<&'static str>);
    impl Source for Pushed {
        async fn load(&mut self, feed: &Feed) -> Result<(), tower::BoxError> {
            Ok(feed.documents(documents(&[&only("first")]))?)
        }

        async fn watch(mut self, feed: Feed) {
            while let Some(members) = self.0.recv().await {
                feed.instances("svc", instances(members));
            }
        }
    }
    let (sender, receiver) = tokio::sync::mpsc::channel(1);
    let rig = Rig::of(builder("caller", &[], "").source(Pushed(receiver))).await;
    sender.send("second").await.unwrap();
    eventually("both", async || rig.reach("/", &[]).await == "first second").await;
    drop(rig);
    eventually("the source ends", async || sender.is_closed()).await;
}

/// Sends requests to a gateway from four connections while `work` runs, and asserts that all succeed.
pub(super) async fn under_load(gateway: std::net::SocketAddr, work: impl Future<Output = ()>) {
    let (done, client, url) = (AtomicBool::new(false), plain(), format!("http://{gateway}/"));
    let load = join_all((0..4).map(async |_| {
        let mut count = 0;
        while !done.load(Ordering::Relaxed) {
            let reply = send(&client, request(&url, &[("host", "svc")])).await;
            assert_eq!(reply.status, 200, "{reply:?}");
            count += 1;
            tokio::time::sleep(ms(2)).await;
        }
        count
    }));
    let (counts, ()) =
        tokio::join!(load, futures_util::FutureExt::map(work, |()| done.store(true, Ordering::Relaxed)));
    println!("{} requests, and none failed", counts.iter().sum::<usize>());
    assert!(counts.iter().all(|count| *count > 20));
}

#[tokio::test]
async fn two_hundred_reloads_under_load_fail_no_request() {
    let servers = join_all((0..2).map(async |_| Server::start(&mut program("member")).await)).await;
    let policy = |n: usize| {
        format!(
            "{}\n---\n{{service: svc, address: '{}'}}",
            service(&format!("clusterPolicy: {{retryPolicy: {{timeout: {}}}}}", 60_000 + n)),
            servers[n % 2].address
        )
    };
    let files = folder(&[("all.yaml", &policy(0))]);
    let (gateway, admin) = Server::gateway(&format!("--policy {}", files.path().display())).await;
    let (client, path) = (plain(), files.path().join("all.yaml"));
    let counted =
        async |name| metric(&ask(&client, &format!("http://{admin}/metrics"), &[]).await, &[name]) as usize;
    let reload = async {
        for n in 1..=200 {
            let broken = [edited(&policy(n), "timeout: ", "timeout: x"), policy(n)[..40].to_owned()];
            save_by_rename(&path, &if n % 5 == 0 { broken[n % 2].clone() } else { policy(n) });
            eventually("the reload", async || {
                counted("snapshot_version").await + counted("failed_reloads").await == n + 1
            })
            .await;
        }
    };
    under_load(gateway.address, reload).await;
    assert_eq!(counted("failed_reloads").await, 40);
}

#[tokio::test]
async fn a_change_that_another_source_made_wrong_is_loaded_once_that_is_put_right() {
    let files = folder(&[("shop.yaml", "[]")]);
    let tables = "basic_forward_rules: [{paths: ['*'], cluster_name: a}]";
    let governance = liveway::Governance::builder("svc")
        .policy(liveway::Document::new("code/shop.yaml", tables))
        .policy_dir(files.path())
        .build()
        .await
        .unwrap();
    std::fs::write(files.path().join("shop.yaml"), tables).unwrap();
    eventually("the report", async || governance.reload_error().is_some()).await;
    governance.set_policy([]).unwrap();
    eventually("the retry", async || governance.reload_error().is_none()).await;
}
