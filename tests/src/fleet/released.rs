//! What 0.1.0 released still works: a program written for it, and what it stored in etcd and on disk.
//!
//! The files are in `tests/released`. These tests use only the documented API and the command, as
//! someone who upgrades does.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{Request, Response, StatusCode};
use liveway::gateway::{self, ForwardLayer};
use liveway::source::Etcd;
use liveway::{Body, Governance, StatusPage};
use serde_json::{Value, json};
use tower::{Layer, service_fn};

use super::etcd::Cluster;
use crate::rig::*;

/// The instances of `orders` in `copy.json`. No test connects to them.
const ORDERS_EAST: &str = "127.0.0.1:22891";
const ORDERS_WEST: &str = "127.0.0.1:22892";

/// The one process that has a record in `keys.json`.
const OLD_GATEWAY: &str = "gateway/host-29654-ba2a";

/// What a process does, in each of the points in which the two policies differ.
#[derive(Debug, PartialEq)]
struct Behaviour {
    /// The instance of each attempt when alice calls `orders` and gets only 503s. `space.yaml` decides
    /// the instance, and `services.json` the number of attempts.
    attempts: Vec<String>,
    /// The service that `shop.json` forwards `/find` to.
    find: String,
}

impl Behaviour {
    fn v1() -> Self {
        Self { attempts: vec![ORDERS_EAST.into(); 2], find: "orders".into() }
    }

    fn v2() -> Self {
        Self { attempts: vec![ORDERS_WEST.into(); 3], find: "search".into() }
    }

    async fn of(governance: &Governance) -> Self {
        let called = Arc::new(Mutex::new(Vec::new()));
        let record = called.clone();
        let unavailable = service_fn(move |request: Request<Body>| {
            record.lock().unwrap().push(request.uri().authority().unwrap().to_string());
            let mut response = Response::new(Body::empty());
            *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
            std::future::ready(Ok::<_, std::io::Error>(response))
        });
        let client = governance.client_layer().layer(unavailable);
        ask(&client, "http://orders/", &[("x-live-uid", "alice")]).await;
        let attempts = called.lock().unwrap().clone();

        let name_the_cluster = service_fn(async |request: Request<Body>| {
            let cluster = request.extensions().get::<gateway::Cluster>().expect("a rule matches");
            Ok::<_, Infallible>(Response::new(cluster.name().to_owned()))
        });
        let forward = ForwardLayer::new(governance).layer(name_the_cluster);
        let find = ask(&forward, "http://shop.test/find", &[]).await;

        Self { attempts, find }
    }
}

fn stored(name: &str) -> PathBuf {
    project("tests/released/format1").join(name)
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// The text of each file in a folder, by name.
fn files_in(folder: &Path) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap();
        let text = std::fs::read_to_string(entry.path()).unwrap();
        files.insert(entry.file_name().into_string().unwrap(), text);
    }
    files
}

/// An etcd with what 0.1.0 stored in it.
async fn etcd_of_the_release() -> Cluster {
    let etcd = Cluster::start().await;
    let mut client = etcd_client::Client::connect([&etcd.url], None).await.unwrap();

    for (key, value) in read_json(&stored("keys.json")).as_object().unwrap() {
        let value = BASE64_STANDARD.decode(value.as_str().unwrap()).unwrap();
        client.put(key.as_str(), value, None).await.unwrap();
    }

    // Instances have leases, so `keys.json` has none. The copy on disk has them as they were in etcd.
    for (key, instance) in read_json(&stored("copy.json"))["instances"].as_object().unwrap() {
        client.put(format!("/liveway/v1/live/instances/{key}"), instance.to_string(), None).await.unwrap();
    }
    etcd
}

async fn follow(source: Etcd) -> Governance {
    Governance::builder("caller").source(source).build().await.unwrap()
}

async fn assert_pull_gives(etcd: &Cluster, version: u64, policy: &Path) {
    let pulled = folder(&[]);
    let pull = etcd.run(&format!("pull {}", pulled.path().display())).await;
    pull.says(0, &[&format!("wrote version {version} ")]);
    assert_eq!(files_in(pulled.path()), files_in(policy));
}

async fn assert_has_the_stored_instances(governance: &Governance) {
    let status = send(&StatusPage::new(governance), request("/status.json", &[])).await.json();
    let mut listed = Vec::new();
    for service in status["services"].as_array().unwrap() {
        for instance in service["instances"].as_array().unwrap() {
            let fields = ["address", "unit", "cell", "weight"].map(|field| &instance[field]);
            listed.push(json!([service["name"], fields]));
        }
    }
    listed.sort_by_key(Value::to_string);

    assert_eq!(
        listed,
        [
            json!(["orders", [ORDERS_EAST, "east", "east-a", 100]]),
            json!(["orders", [ORDERS_WEST, "west", "west-a", 100]]),
            json!(["search", ["127.0.0.1:22893", "east", "east-a", 100]]),
        ]
    );
}

#[tokio::test]
async fn a_program_written_for_the_release_runs() {
    // Cargo puts all of the workspace's programs in one folder.
    let path = Path::new(program("liveway").as_std().get_program()).with_file_name("released");
    let ran = finish(&mut program(path.to_str().unwrap()), "").await;
    ran.says(0, &["the 0.1.0 API compiles and works"]);
}

#[tokio::test]
async fn the_released_policies_pass_check_without_a_warning() {
    for policy in ["v1", "v2"] {
        let mut check = program("liveway");
        check.args(["check", "--deny-warnings"]).arg(stored(policy));
        finish(&mut check, "").await.says(0, &[]);
    }
}

#[tokio::test]
async fn a_process_takes_its_policy_and_instances_from_the_stored_keys() {
    let etcd = etcd_of_the_release().await;
    let disk = folder(&[]);
    let copy = disk.path().join("copy.json");
    let governance = follow(Etcd::new([&etcd.url]).copy_on_disk(&copy)).await;

    assert_eq!(governance.reload_error(), None);
    assert_eq!(Behaviour::of(&governance).await, Behaviour::v2());
    assert_has_the_stored_instances(&governance).await;

    // The process's own copy shows that it read every document whole.
    eventually("the copy", async || copy.exists()).await;
    assert_eq!(read_json(&copy)["documents"], read_json(&stored("copy.json"))["documents"]);
}

#[tokio::test]
async fn a_process_starts_from_the_stored_copy_while_etcd_is_down() {
    let (down, _socket) = closed_port();
    let disk = folder(&[]);
    let copy = disk.path().join("copy.json");
    std::fs::copy(stored("copy.json"), &copy).unwrap();
    let governance = follow(Etcd::new([format!("http://{down}")]).copy_on_disk(&copy)).await;

    assert_eq!(Behaviour::of(&governance).await, Behaviour::v2());
    assert_has_the_stored_instances(&governance).await;
}

#[tokio::test]
async fn pull_writes_out_the_stored_policy_byte_for_byte() {
    let etcd = etcd_of_the_release().await;
    assert_pull_gives(&etcd, 2, &stored("v2")).await;
}

#[tokio::test]
async fn fleet_lists_the_stored_process_and_can_forget_it() {
    let etcd = etcd_of_the_release().await;

    let fleet = etcd.run("fleet").await;
    fleet.says(0, &["policy version 2", OLD_GATEWAY]);
    let row = fleet.out.lines().find(|line| line.starts_with(OLD_GATEWAY)).unwrap();
    assert_eq!(Vec::from_iter(row.split_whitespace()), [OLD_GATEWAY, "east", "east-a", "-", "2", "silent"]);

    let fleet = etcd.run(&format!("fleet --forget {OLD_GATEWAY}")).await;
    assert!(!fleet.says(0, &["policy version 2"]).out.contains(OLD_GATEWAY), "{fleet:?}");
}

#[tokio::test]
async fn rollback_goes_back_through_the_stored_history() {
    let etcd = etcd_of_the_release().await;
    let governance = follow(Etcd::new([&etcd.url])).await;
    let before = governance.version();

    etcd.run("rollback --expect 2").await.says(0, &["version 3"]);
    assert_pull_gives(&etcd, 3, &stored("v1")).await;
    eventually("the process follows", async || governance.version() > before).await;
    assert_eq!(Behaviour::of(&governance).await, Behaviour::v1());

    etcd.run("rollback").await.says(1, &["no earlier policy"]);
}

#[tokio::test]
async fn a_push_follows_the_stored_version_and_keeps_its_history() {
    let etcd = etcd_of_the_release().await;
    let governance = follow(Etcd::new([&etcd.url])).await;
    let before = governance.version();

    // A third policy: the second, with the forwarding tables of the first.
    let next = folder(&[]);
    for file in ["v2/services.json", "v1/shop.json", "v2/space.yaml"].map(stored) {
        std::fs::copy(&file, next.path().join(file.file_name().unwrap())).unwrap();
    }
    etcd.run(&format!("push {} --expect 2", next.path().display())).await.says(0, &["published version 3"]);
    assert_pull_gives(&etcd, 3, next.path()).await;
    eventually("the process follows", async || governance.version() > before).await;
    assert_eq!(Behaviour::of(&governance).await, Behaviour { find: Behaviour::v1().find, ..Behaviour::v2() });

    for (version, policy) in [(4, "v2"), (5, "v1")] {
        etcd.run("rollback").await.says(0, &[]);
        assert_pull_gives(&etcd, version, &stored(policy)).await;
    }
}
