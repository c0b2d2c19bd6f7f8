//! Policies and instances in a real etcd.

use std::net::SocketAddr;

use futures_util::future::join_all;
use liveway::Governance;
use liveway::source::Etcd;
use serde_json::json;
use tokio::time::sleep;

use super::reload::under_load;
use crate::rig::*;

pub(super) struct Cluster {
    pub(super) address: SocketAddr,
    pub(super) url: String,
    pub(super) arguments: String,
    pub(super) server: tokio::process::Child,
    pub(super) data: tempfile::TempDir,
}

impl Cluster {
    pub(super) async fn start() -> Self {
        Self::with("http", "").await
    }

    pub(super) async fn with(scheme: &str, more: &str) -> Self {
        let (address, peer, data) = (spare_port(), spare_port(), folder(&[]));
        let (url, peer) = (format!("{scheme}://{address}"), format!("http://{peer}"));
        let peers = format!(
            "--listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --initial-cluster default={peer} --election-timeout 500"
        );
        let arguments = format!(
            "--data-dir {}/etcd --listen-client-urls {url} --advertise-client-urls {url} {peers} {more}",
            data.path().display()
        );
        let cluster =
            Self { server: daemon("etcd", &arguments, address).await, address, url, arguments, data };
        if scheme == "http" {
            eventually("a leader", async || Etcd::new([&cluster.url]).registry().await.is_ok()).await;
        }
        cluster
    }

    pub(super) async fn run(&self, command: &str) -> Ran {
        liveway(&format!("{command} --etcd {}", self.url)).await
    }

    pub(super) async fn push(&self, texts: &[&str], more: &str) -> Ran {
        let files = folder(&[("all.yaml", &texts.join("\n---\n"))]);
        self.run(&format!("push {} {more}", files.path().display())).await
    }

    /// Waits until so many processes are listed as current.
    pub(super) async fn settles(&self, count: usize) {
        eventually("the fleet is current", async || {
            self.run("fleet").await.out.matches(" current").count() == count
        })
        .await;
    }
}

/// A policy under which each call to `svc` is answered with this text.
pub(super) fn answering(text: &str) -> String {
    service(&format!(
        "circuitBreakPolicies: [{{level: SERVICE, forceOpen: true, degradeConfig: {{responseBody: {text}}}}}]"
    ))
}

#[tokio::test]
async fn push_checks_publishes_and_refuses_a_lost_update_and_rollback_goes_back() {
    let etcd = Cluster::start().await;
    etcd.run("rollback").await.says(1, &["no earlier policy"]);
    etcd.push(&[&answering("one")], "").await.says(0, &["version 1"]);
    let rig = Rig::of(
        Governance::builder("caller")
            .source(Etcd::new([format!("http://{}", closed_port().0), etcd.url.clone()])),
    )
    .await;
    assert_eq!(rig.run(1).await, "one");
    etcd.push(&["{name: svc, groups: 7}"], "").await.says(1, &["wrong-type"]);
    // Larger than one value in etcd may be.
    etcd.push(&[&answering("two"), &format!("# {}\n[]", "x".repeat(2 << 20))], "--expect 1")
        .await
        .says(0, &["\"one\"", "\"two\"", "version 2"]);
    etcd.push(&[&answering("three")], "--expect 1").await.says(1, &["meanwhile"]);
    eventually("two", async || rig.run(1).await == "two").await;

    let registry = Etcd::new([&etcd.url]).registry().await.unwrap();
    let (read, next) = (registry.read().await.unwrap(), documents(&[&answering("three")]));
    assert_eq!(
        [
            registry.publish(&read, &next, None).await.unwrap(),
            registry.publish(&read, &next, None).await.unwrap()
        ],
        [Some(3), None]
    );
    for text in ["two", "one"] {
        etcd.run("rollback").await.says(0, &[]);
        eventually(text, async || rig.run(1).await == text).await;
    }
    let pulled = folder(&[]);
    etcd.run(&format!("pull {}", pulled.path().display())).await.says(0, &["version 5"]);
    assert_eq!(std::fs::read_to_string(pulled.path().join("all.yaml")).unwrap(), answering("one"));
}

#[tokio::test]
async fn keys_of_format_one_open() {
    let etcd = Cluster::start().await;
    let mut client = etcd_client::Client::connect([&etcd.url], None).await.unwrap();
    let blob = json!([{ "name": "a.yaml", "text": service("livePolicy: {unitPolicy: UNIT}") }, { "name": "b.yaml", "text": SPACE }]).to_string();
    for (key, value) in [
        ("blobs/7-ab/0000", &blob[..50]),
        ("blobs/7-ab/0001", &blob[50..]),
        ("live/policy", r#"{"version": 7, "blob": "7-ab", "history": []}"#),
        (
            "live/instances/svc/w:80",
            r#"{"service": "svc", "address": "w:80", "weight": 100, "unit": "west", "cell": "west-a", "labels": {}}"#,
        ),
        ("live/instances/svc/broken", "{"),
        (
            "members/svc/w:80",
            r#"{"id": "svc/w:80", "unit": "west", "cell": "west-a", "lane": "", "applied": 6, "drained": 6, "fence_ms": 5000, "error": null}"#,
        ),
    ] {
        client.put(format!("/shop/v1/{key}"), value, None).await.unwrap();
    }
    let rig = Rig::of(Governance::builder("caller").source(Etcd::new([&etcd.url]).prefix("/shop"))).await;
    assert_eq!(
        [rig.ask("/", &[("x-live-uid", "bob")]).await, rig.ask("/", &[("x-live-uid", "alice")]).await],
        ["w", "no_instance"]
    );
    etcd.run("fleet --etcd-prefix /shop").await.says(0, &["policy version 7", "svc/w:80", "silent, fenced"]);
}

#[tokio::test]
async fn processes_register_leave_and_expire() {
    let etcd = Cluster::start().await;
    let mut members = join_all((0..3).map(async |_| {
        Server::start(program("member").env("ETCD", &etcd.url).env("APPLICATION_LOCATION_UNIT", "east")).await
    }))
    .await;
    let client = Governance::builder("caller").source(Etcd::new([&etcd.url])).build().await.unwrap();
    let listed = async || {
        send(&liveway::StatusPage::new(&client), request("/status.json", &[])).await.json()["services"][0]["instanceCount"].clone()
    };
    assert_eq!(listed().await, 3);
    drop(members[0].child.stdin.take());
    eventually("one leaves", async || listed().await == 2).await;
    assert_eq!(
        ask(&plain(), &format!("http://{}/", members[0].address), &[]).await,
        members[0].address.to_string()
    );
    members[1].kill().await;
    eventually("one expires", async || listed().await == 1).await;
    assert_eq!(ask(&client.client(), "/", &[]).await, members[2].address.to_string());
    let dead = format!("svc/{}", members[1].address);
    assert!(
        !etcd
            .run("fleet")
            .await
            .says(0, &[&dead, "silent", "east"])
            .out
            .contains(&members[0].address.to_string())
    );
    assert!(!etcd.run(&format!("fleet --forget {dead}")).await.says(0, &[]).out.contains("silent"));
}

#[tokio::test]
async fn etcd_is_killed_for_ten_seconds_under_load_and_no_request_fails() {
    let (mut etcd, disk) = (Cluster::start().await, folder(&[]));
    etcd.push(&[&service("")], "").await.says(0, &[]);
    let _members =
        join_all((0..2).map(async |_| Server::start(program("member").env("ETCD", &etcd.url)).await)).await;
    let arguments = format!("--etcd {} --etcd-copy {}/copy.json", etcd.url, disk.path().display());
    let (gateway, _) = Server::gateway(&arguments).await;
    let outage = async {
        eventually("the copy", async || disk.path().join("copy.json").exists()).await;
        etcd.server.kill().await.unwrap();
        liveway(&format!("gateway --listen 127.0.0.1:0 --etcd {}", etcd.url)).await.says(1, &[&etcd.url]);
        let (late, _) = Server::gateway(&arguments).await;
        under_load(late.address, sleep(ms(10_000))).await;
        etcd.server = daemon("etcd", &etcd.arguments, etcd.address).await;
        etcd.settles(4).await;
        let registry = Etcd::new([&etcd.url]).registry().await.unwrap();
        let current = registry.read().await.unwrap();
        registry.publish(&current, &documents(&[&service(""), LANES]), None).await.unwrap();
        let took = eventually("the push", async || {
            registry.members().await.unwrap().iter().filter(|member| member.applied == 2).count() == 4
        })
        .await;
        println!("the push was applied everywhere after {took:?}");
        // Long enough for the leases from before the outage to run out.
        sleep(ms(4_000)).await;
    };
    under_load(gateway.address, outage).await;
}

#[tokio::test]
async fn a_process_that_was_cut_off_catches_up_after_a_compaction() {
    let etcd = Cluster::start().await;
    let link = Link::to(etcd.address).await;
    let rig = Rig::of(
        Governance::builder("caller")
            .source(Etcd::new([format!("http://{}", link.address)]).lease(ms(2_000))),
    )
    .await;
    link.delay(Link::CUT);
    for text in ["one", "two"] {
        etcd.push(&[&answering(text)], "").await.says(0, &[]);
    }
    let mut client = etcd_client::Client::connect([&etcd.url], None).await.unwrap();
    let revision = client.put("other", "", None).await.unwrap().header().unwrap().revision();
    client.compact(revision, None).await.unwrap();
    eventually("the report", async || rig.governance.reload_error().is_some()).await;
    link.delay(0);
    eventually("two", async || rig.run(1).await == "two" && rig.governance.reload_error().is_none()).await;
}

#[tokio::test]
async fn the_routes_api_writes_to_etcd_and_other_gateways_follow() {
    let etcd = Cluster::start().await;
    etcd.push(&["forward_rules: []", &answering("reached"), "{service: svc, address: 'a:1'}"], "")
        .await
        .says(0, &[]);
    let arguments = format!("--etcd {}", etcd.url);
    let ((first, admin), (second, _)) =
        (Server::gateway(&arguments).await, Server::gateway(&arguments).await);
    let patch =
        request(&format!("PATCH http://{admin}/products/all/routes"), &[("authorization", "Token secret")]);
    assert_eq!(
        send(
            &plain(),
            patch.map(
                |_| r#"{"forward_rules": [{"expression": "default_t()", "cluster_name": "svc"}]}"#.into()
            )
        )
        .await
        .json()["ErrMsg"],
        "success"
    );
    assert_eq!(ask(&plain(), &format!("http://{}/", first.address), &[]).await, "reached");
    eventually("the second gateway", async || {
        ask(&plain(), &format!("http://{}/", second.address), &[]).await == "reached"
    })
    .await;
}

#[tokio::test]
async fn tls_and_a_password_work() {
    let (chain, key) = certificate();
    let files = folder(&[("ca.pem", &chain), ("key.pem", &key), ("all.yaml", &answering("secure"))]);
    let files = files.path().display();
    let etcd = Cluster::with(
        "https",
        &format!("--cert-file {files}/ca.pem --key-file {files}/key.pem --bcrypt-cost 4"),
    )
    .await;
    let source = || Etcd::new([&etcd.url]).trust_certificates(&chain);
    eventually("a leader", async || source().registry().await.is_ok()).await;
    let tls = etcd_client::TlsOptions::new().ca_certificate(etcd_client::Certificate::from_pem(&chain));
    let mut client =
        etcd_client::Client::connect([&etcd.url], Some(etcd_client::ConnectOptions::new().with_tls(tls)))
            .await
            .unwrap();
    client.user_add("root", "sesame", None).await.unwrap();
    client.user_grant_role("root", "root").await.unwrap();
    client.auth_enable().await.unwrap();

    let push = format!("push {files} --etcd {} --etcd-ca {files}/ca.pem --etcd-user root", etcd.url);
    finish(program("liveway").args(push.split(' ')).env("LIVEWAY_ETCD_PASSWORD", "wrong"), "")
        .await
        .says(1, &["authentication failed"]);
    let rig = Rig::of(Governance::builder("caller").source(source().user("root", "sesame"))).await;
    finish(program("liveway").args(push.split(' ')).env("LIVEWAY_ETCD_PASSWORD", "sesame"), "")
        .await
        .says(0, &["version 1"]);
    eventually("the policy", async || rig.run(1).await == "secure").await;
    assert!(Etcd::new([&etcd.url]).user("root", "sesame").registry().await.is_err());
}

#[tokio::test]
async fn a_rebuilt_etcd_is_followed_and_an_empty_one_does_not_undo_the_copy() {
    let (mut etcd, disk) = (Cluster::start().await, folder(&[]));
    etcd.push(&[&answering("one")], "").await.says(0, &[]);
    let (link, copy) = (Link::to(etcd.address).await, disk.path().join("copy.json"));
    let source = || Etcd::new([format!("http://{}", link.address)]).lease(ms(2_000)).copy_on_disk(&copy);
    let first = Rig::of(Governance::builder("caller").source(source())).await;
    eventually("the copy", async || copy.exists()).await;
    let misled = Rig::of(Governance::builder("caller").source(source().prefix("/empty"))).await;
    assert!(
        misled.run(1).await == "one" && misled.governance.reload_error().unwrap().contains("holds no policy")
    );
    drop(misled);

    link.delay(Link::CUT);
    etcd.server.kill().await.unwrap();
    std::fs::remove_dir_all(etcd.data.path().join("etcd")).unwrap();
    etcd.server = daemon("etcd", &etcd.arguments, etcd.address).await;
    eventually("a push", async || etcd.push(&[&answering("two")], "").await.out.contains("version 1")).await;
    link.delay(0);
    eventually("two", async || first.run(1).await == "two").await;
}

#[tokio::test]
async fn a_failed_start_leaves_no_record_and_leaving_spares_a_successor_at_the_same_address() {
    let etcd = Cluster::start().await;
    etcd.push(&[SPACE], "").await.says(0, &[]);
    let start = async |place| {
        builder("svc", &[], "")
            .location(at(place))
            .source(Etcd::new([&etcd.url]).advertise("a:1"))
            .build()
            .await
    };
    assert!(start("eats").await.is_err() && !etcd.run("fleet").await.says(0, &[]).out.contains("svc"));
    let old = start("east-a").await.unwrap();
    etcd.settles(1).await;
    let _new = start("east-a").await.unwrap();
    old.deregister().await;
    etcd.settles(1).await;
    let rig = Rig::of(Governance::builder("caller").source(Etcd::new([&etcd.url]))).await;
    assert_eq!(rig.run(1).await, "a");
}

#[tokio::test]
async fn leaving_stops_writes_even_when_etcd_is_down() {
    let mut etcd = Cluster::start().await;
    let policy = service("livePolicy: {writeProtect: true}");
    let governance = builder("svc", &[&policy], "").source(Etcd::new([&etcd.url])).build().await.unwrap();
    etcd.server.kill().await.unwrap();
    eventually("the report", async || governance.reload_error().is_some()).await;
    governance.deregister().await;
    assert_eq!(ask(&provider(governance.server_layer()), "/", &[]).await, "fenced");
}

#[tokio::test]
async fn a_write_that_outlasts_the_lease_does_not_keep_a_process_from_leaving() {
    let etcd = Cluster::start().await;
    let source = Etcd::new([&etcd.url]).lease(ms(4_000));
    let governance = builder("svc", &[&service("livePolicy: {writeProtect: true}")], "")
        .location(at("east"))
        .source(source)
        .build()
        .await
        .unwrap();
    let running = tower::ServiceExt::oneshot(provider(governance.server_layer()), request("/", &[])).await;
    tokio::join!(governance.deregister(), async {
        sleep(ms(5_500)).await;
        etcd.run("fleet").await.says(0, &["svc/"]);
        drop(running);
    });
    assert!(!etcd.run("fleet").await.says(0, &[]).out.contains("svc/"));
}
