//! An etcd that has gone back to a time before a shift.

use std::path::{Path, PathBuf};

use liveway::Governance;
use liveway::source::Etcd;

use super::etcd::Cluster;
use crate::rig::*;

const WRITES: &str = "livePolicy: {unitPolicy: UNIT, writeProtect: true, methods: [POST]}";

/// An etcd in which alice has moved from east to west, and its data from before that.
struct Shifted {
    etcd: Cluster,
    disk: tempfile::TempDir,
}

/// A process in east.
struct Process {
    governance: Governance,
    app: axum::Router,
}

impl Process {
    async fn start(source: Etcd) -> Self {
        let governance = builder("svc", &[], "").location(at("east-a")).source(source).build().await.unwrap();
        Self { app: provider(governance.server_layer()), governance }
    }

    async fn alices_write(&self) -> String {
        ask(&self.app, "POST /", &[("x-live-uid", "alice")]).await
    }
}

impl Shifted {
    /// Also returns a process that has followed the shift, and keeps a copy.
    async fn start() -> (Self, Process) {
        let etcd = Cluster::start().await;
        etcd.push(&[SPACE, &service(WRITES)], "").await.says(0, &[]);
        let shifted = Self { etcd, disk: folder(&[]) };
        shifted.etcdctl(&format!("--endpoints {} snapshot save snapshot", shifted.etcd.url)).await;

        let process = shifted.process_with_copy().await;
        shifted.etcd.run("shift --from east --to west").await.says(0, &["done"]);
        eventually("the copy has the move", async || version_of(&shifted.copy()) == 4).await;
        (shifted, process)
    }

    fn copy(&self) -> PathBuf {
        self.disk.path().join("copy.json")
    }

    async fn process_with_copy(&self) -> Process {
        Process::start(Etcd::new([&self.etcd.url]).copy_on_disk(self.copy())).await
    }

    async fn etcdctl(&self, arguments: &str) {
        let mut command = program("etcdctl");
        command.env("ETCDCTL_API", "3").current_dir(self.disk.path()).args(arguments.split(' '));
        finish(&mut command, "").await.says(0, &[]);
    }

    /// Starts etcd again, from the snapshot or else empty.
    async fn lose_data(&mut self, has_snapshot: bool) {
        self.etcd.server.kill().await.unwrap();
        let data = self.etcd.data.path().join("etcd");
        std::fs::remove_dir_all(&data).unwrap();
        if has_snapshot {
            self.etcdctl(&format!("snapshot restore snapshot --data-dir {}", data.display())).await;
        }
        self.etcd.server = daemon("etcd", &self.etcd.arguments, self.etcd.address).await;
        eventually("a leader", async || Etcd::new([&self.etcd.url]).registry().await.is_ok()).await;
    }

    async fn is_offered(&self) {
        let registry = Etcd::new([&self.etcd.url]).registry().await.unwrap();
        let is_complete =
            async || registry.read().await.unwrap().newer().is_some_and(|offer| offer.blob.is_some());
        eventually("the newer policy is offered", is_complete).await;
    }
}

fn version_of(copy: &Path) -> u64 {
    liveway::internal::DiskCopy::read(copy).unwrap().publication.version
}

#[tokio::test]
async fn the_newer_policy_is_kept_handed_to_new_processes_and_recovered() {
    let (mut shifted, running) = Shifted::start().await;
    shifted.lose_data(true).await;
    shifted.is_offered().await;
    let etcd = &shifted.etcd;

    let newcomer = Process::start(Etcd::new([&etcd.url])).await;
    assert_eq!([running.alices_write().await, newcomer.alices_write().await], ["wrong_unit"; 2]);
    assert_eq!(version_of(&shifted.copy()), 4);
    assert_eq!(metric(&running.governance.metrics(), &["liveway_failing_sources"]), 1.0);
    eventually("both report it", async || {
        etcd.run("fleet").await.out.matches("newer than etcd").count() == 2
    })
    .await;

    for command in ["shift --from west --to east", "rollback"] {
        etcd.run(command).await.says(1, &["etcd has lost version 4", "liveway recover"]);
    }
    etcd.push(&[SPACE], "").await.says(1, &["liveway recover"]);
    etcd.run("recover --keep-etcd").await.says(1, &["users would move with no stop of writes"]);

    let recovered = etcd.run("recover").await;
    assert!(!recovered.says(0, &["from `east` to `west`", "as version 5"]).out.contains("warning"));
    etcd.settles(2).await;
    assert_eq!(running.alices_write().await, "wrong_unit");
    assert_eq!(metric(&running.governance.metrics(), &["liveway_failing_sources"]), 0.0);
    etcd.run("recover").await.says(1, &["no process offers"]);
    etcd.run("shift --from west --to east").await.says(0, &["done"]);
}

#[tokio::test]
async fn a_copy_is_kept_although_the_restored_etcd_has_since_passed_its_version() {
    let (mut shifted, stopped) = Shifted::start().await;
    stopped.governance.deregister().await;
    shifted.lose_data(true).await;
    for number in 2..=6 {
        shifted.etcd.push(&[SPACE, &service(WRITES), &format!("name: other{number}")], "").await.says(0, &[]);
    }

    let restarted = shifted.process_with_copy().await;
    assert_eq!((restarted.alices_write().await, version_of(&shifted.copy())), ("wrong_unit".into(), 4));

    shifted.is_offered().await;
    shifted.etcd.run("recover --keep-etcd --force").await.says(0, &["as version 7"]);
    eventually("etcd's policy", async || restarted.alices_write().await == "alice/").await;
}

#[tokio::test]
async fn etcd_is_recovered_from_a_copy_before_any_process_sees_it() {
    for has_snapshot in [true, false] {
        let (mut shifted, stopped) = Shifted::start().await;
        stopped.governance.deregister().await;
        shifted.lose_data(has_snapshot).await;

        let recover = format!("recover --copy {}", shifted.copy().display());
        shifted.etcd.run(&recover).await.says(0, &["as version 5"]);
        shifted.etcd.run(&recover).await.says(1, &["no newer than etcd's"]);
        assert_eq!(Process::start(Etcd::new([&shifted.etcd.url])).await.alices_write().await, "wrong_unit");
    }
}

#[tokio::test]
async fn a_push_into_an_empty_etcd_is_not_followed_if_it_undoes_the_shift() {
    let (mut shifted, running) = Shifted::start().await;
    shifted.lose_data(false).await;
    shifted.etcd.push(&[SPACE, &service(WRITES)], "").await.says(0, &["version 1"]);
    shifted.is_offered().await;

    let newcomer = Process::start(Etcd::new([&shifted.etcd.url])).await;
    assert_eq!([running.alices_write().await, newcomer.alices_write().await], ["wrong_unit"; 2]);
}

#[tokio::test]
async fn a_process_that_starts_while_an_offer_is_being_written_takes_no_write() {
    let (mut shifted, running) = Shifted::start().await;
    shifted.lose_data(false).await;
    shifted.etcd.push(&[SPACE, &service(WRITES)], "").await.says(0, &[]);
    shifted.is_offered().await;
    running.governance.deregister().await;

    let key = "/liveway/v1/live/policy-newer";
    let mut client = etcd_client::Client::connect([&shifted.etcd.url], None).await.unwrap();
    let complete = client.get(key, None).await.unwrap().kvs()[0].value().to_vec();
    let mut claim: serde_json::Value = serde_json::from_slice(&complete).unwrap();
    claim["blob"].take();
    client.put(key, claim.to_string(), None).await.unwrap();

    let newcomer = Process::start(Etcd::new([&shifted.etcd.url])).await;
    assert_eq!(newcomer.alices_write().await, "fenced");
    shifted.etcd.run("recover").await.says(1, &["is still writing its policy"]);

    client.put(key, complete, None).await.unwrap();
    eventually("the offered policy", async || newcomer.alices_write().await == "wrong_unit").await;
}

#[tokio::test]
async fn an_empty_etcd_is_reported_and_hands_the_kept_policy_to_a_new_process() {
    let (mut shifted, _running) = Shifted::start().await;
    shifted.lose_data(false).await;
    shifted.is_offered().await;
    let etcd = &shifted.etcd;

    assert_eq!(Process::start(Etcd::new([&etcd.url])).await.alices_write().await, "wrong_unit");
    etcd.run("fleet").await.says(0, &["etcd has lost version 4"]);
    etcd.run("recover --keep-etcd").await.says(1, &["no policy to keep"]);
    etcd.run("recover").await.says(0, &["as version 5"]);
}

#[tokio::test]
async fn a_push_into_an_empty_etcd_that_moves_nobody_needs_no_recovery() {
    let (mut shifted, _running) = Shifted::start().await;
    let pulled = shifted.disk.path().join("pulled").display().to_string();
    shifted.etcd.run(&format!("pull {pulled}")).await.says(0, &[]);
    shifted.lose_data(false).await;
    shifted.is_offered().await;

    shifted.etcd.run(&format!("push {pulled}")).await.says(0, &["version 1"]);
    shifted.etcd.settles(1).await;
    shifted.etcd.run("shift --from west --to east").await.says(0, &["done"]);
}
