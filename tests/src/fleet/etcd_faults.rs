//! An etcd that has lost a member, is far away, or is full.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use etcd_client::{Client, Txn, TxnOp};
use futures_util::future::join_all;
use liveway::Governance;
use liveway::source::Etcd;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Child;
use tokio::time::sleep;

use super::etcd::{Cluster, answering};
use crate::rig::*;

/// A cluster of three.
struct Members {
    urls: Vec<String>,
    servers: Vec<Child>,
    _data: tempfile::TempDir,
}

impl Members {
    async fn start() -> Self {
        let data = folder(&[]);
        let clients = [(); 3].map(|()| spare_port());
        let peers = [(); 3].map(|()| format!("http://{}", spare_port()));
        let cluster = format!("m0={},m1={},m2={}", peers[0], peers[1], peers[2]);
        let start = async |index: usize| {
            let arguments = format!(
                "--name m{index} --data-dir {data}/{index} --initial-cluster {cluster} \
                 --listen-client-urls http://{client} --advertise-client-urls http://{client} \
                 --listen-peer-urls {peer} --initial-advertise-peer-urls {peer}",
                data = data.path().display(),
                client = clients[index],
                peer = peers[index],
            );
            daemon("etcd", &arguments, clients[index]).await
        };
        let servers = join_all((0..3).map(start)).await;

        let urls = Vec::from(clients.map(|address| format!("http://{address}")));
        for url in &urls {
            eventually("a leader", async || Etcd::new([url]).registry().await.is_ok()).await;
        }
        Self { urls, servers, _data: data }
    }

    async fn leader(&self) -> usize {
        for (index, url) in self.urls.iter().enumerate() {
            let status = Client::connect([url], None).await.unwrap().status().await.unwrap();
            if status.leader() == status.header().unwrap().member_id() {
                return index;
            }
        }
        panic!("no member leads");
    }

    async fn push(&self, text: &str) -> Ran {
        let files = folder(&[("all.yaml", &answering(text))]);
        liveway(&format!("push {} --etcd {}", files.path().display(), self.urls.join(","))).await
    }
}

fn failed_reloads(governance: &Governance) -> f64 {
    metric(&governance.metrics(), &["liveway_failed_reloads_total"])
}

async fn instance_count(governance: &Governance) -> u64 {
    let status = send(&liveway::StatusPage::new(governance), request("/status.json", &[])).await.json();
    let services = status["services"].as_array().unwrap();
    services.iter().map(|service| service["instanceCount"].as_u64().unwrap()).sum()
}

/// Takes one member away with this signal, from under processes that are spread over all three.
async fn carry_on_without(is_leader: bool, signal_name: &str) {
    let etcd = Members::start().await;
    etcd.push("one").await.says(0, &[]);
    let follow = async |_| Rig::of(Governance::builder("caller").source(Etcd::new(&etcd.urls))).await;
    let processes = join_all((0..12).map(follow)).await;

    let lost = (etcd.leader().await + usize::from(!is_leader)) % 3;
    signal(&etcd.servers[lost], signal_name).await;
    etcd.push("two").await.says(0, &["published version 2"]);
    let newcomer = Etcd::new(&etcd.urls).advertise("new:80");
    let _newcomer = Governance::builder("other").source(newcomer).build().await.unwrap();

    for process in &processes {
        eventually("the policy", async || process.run(1).await == "two").await;
        eventually("the instance", async || instance_count(&process.governance).await == 1).await;
        assert_eq!(failed_reloads(&process.governance), 0.0, "{:?}", process.governance.reload_error());
    }
}

#[tokio::test]
async fn a_hung_member_is_no_outage() {
    carry_on_without(false, "STOP").await;
}

#[tokio::test]
async fn a_hung_leader_is_no_outage() {
    carry_on_without(true, "STOP").await;
}

#[tokio::test]
async fn a_killed_leader_is_no_outage() {
    carry_on_without(true, "KILL").await;
}

#[tokio::test]
async fn the_error_of_a_lost_majority_begins_with_the_missing_leader() {
    let mut etcd = Members::start().await;
    for server in &mut etcd.servers[1..] {
        server.kill().await.unwrap();
    }
    let first = format!("etcd at {}: etcdserver: no leader; at ", etcd.urls[0]);
    eventually("the error", async || etcd.push("one").await.err.contains(&first)).await;
}

#[tokio::test]
async fn one_outage_is_counted_once_whichever_endpoint_is_tried_first() {
    let mut etcd = Cluster::start().await;
    let (closed, _socket) = closed_port();
    let source = Etcd::new([etcd.url.clone(), format!("http://{closed}")]);
    let governance = Governance::builder("caller").source(source).build().await.unwrap();

    etcd.server.kill().await.unwrap();
    eventually("the report", async || governance.reload_error().is_some()).await;
    // Long enough for a dozen tries. The first may have met a connection that was just breaking.
    sleep(ms(3_000)).await;
    assert!(failed_reloads(&governance) <= 2.0, "{}", failed_reloads(&governance));

    etcd.server = daemon("etcd", &etcd.arguments, etcd.address).await;
    eventually("the end of the outage", async || governance.reload_error().is_none()).await;
}

/// A relay that passes what `target` sends at about 400 kB/s.
async fn slow_link(target: SocketAddr) -> SocketAddr {
    let (address, socket) = bind().await;
    tokio::spawn(async move {
        while let Ok((near, _)) = socket.accept().await {
            let (mut near_in, mut near_out) = near.into_split();
            let (mut far_in, mut far_out) = TcpStream::connect(target).await.unwrap().into_split();
            tokio::spawn(async move { tokio::io::copy(&mut near_in, &mut far_out).await });
            tokio::spawn(async move {
                let mut buffer = [0; 8_000];
                while let Ok(length @ 1..) = far_in.read(&mut buffer).await {
                    let _ = near_out.write_all(&buffer[..length]).await;
                    sleep(ms(length as u64 / 400)).await;
                }
            });
        }
    });
    address
}

#[tokio::test]
async fn a_process_joins_over_a_link_on_which_the_instances_and_the_policy_each_outlast_its_lease() {
    let etcd = Cluster::start().await;
    let padding = format!("# {}\n[]", "x".repeat(2_400_000));
    etcd.push(&[&answering("reached"), &padding], "").await.says(0, &[]);
    let mut client = Client::connect([&etcd.url], None).await.unwrap();
    for batch in 0..24 {
        let put = |index| {
            let address = format!("host-{batch}-{index}:80");
            let value =
                serde_json::json!({"service": "big", "address": address, "labels": {"pad": "x".repeat(900)}});
            TxnOp::put(format!("/liveway/v1/live/instances/big/{address}"), value.to_string(), None)
        };
        client.txn(Txn::new().and_then(Vec::from_iter((0..100).map(put)))).await.unwrap();
    }

    let source = Etcd::new([format!("http://{}", slow_link(etcd.address).await)]).lease(ms(2_000));
    let process = Rig::of(Governance::builder("caller").source(source)).await;
    assert_eq!(process.run(1).await, "reached");
    assert_eq!(instance_count(&process.governance).await, 2_400);
    etcd.settles(1).await;
}

#[tokio::test]
async fn a_process_starts_from_a_full_etcd_and_takes_writes_once_it_has_registered() {
    let etcd = Cluster::with("http", "--quota-backend-bytes 2097152").await;
    let policy = service("livePolicy: {writeProtect: true, methods: [POST]}");
    etcd.push(&[SPACE, &policy], "").await.says(0, &[]);
    let mut client = Client::connect([&etcd.url], None).await.unwrap();
    while client.put("filler", vec![0; 200_000], None).await.is_ok() {}
    etcd.push(&[SPACE], "").await.says(1, &["database space exceeded", "alarm disarm"]);

    let source = Etcd::new([&etcd.url]).lease(ms(2_000));
    let governance = builder("svc", &[], "").location(at("east-a")).source(source).build().await.unwrap();
    let app = provider(governance.server_layer());
    assert!(governance.reload_error().unwrap().contains("cannot register"));
    let answers = [ask(&app, "/", &[]).await, ask(&app, "POST /", &[]).await];
    assert!(answers[0] != "fenced" && answers[1] == "fenced", "{answers:?}");

    let revision = client.delete("filler", None).await.unwrap().header().unwrap().revision();
    client.compact(revision, Some(etcd_client::CompactionOptions::new().with_physical())).await.unwrap();
    client.defragment().await.unwrap();
    let disarm = format!("--endpoints {} alarm disarm", etcd.url);
    finish(program("etcdctl").args(disarm.split(' ')), "").await.says(0, &[]);
    etcd.settles(1).await;
    assert_eq!(ask(&app, "POST /", &[]).await, answers[0]);
    eventually("the end of the report", async || governance.reload_error().is_none()).await;
}

/// A relay that hangs the first connection over which a blob is named, as a member does whose leader has died.
async fn relay_that_loses_a_blob(target: SocketAddr) -> String {
    let (address, socket) = bind().await;
    let has_lost_one = Arc::new(AtomicBool::new(false));
    let relay = move |near: TcpStream, has_lost_one: Arc<AtomicBool>| async move {
        let (mut from_near, mut to_near) = near.into_split();
        let (mut from_far, mut to_far) = TcpStream::connect(target).await?.into_split();
        tokio::spawn(async move { tokio::io::copy(&mut from_far, &mut to_near).await });

        let mut buffer = [0; 16_384];
        while let length @ 1.. = from_near.read(&mut buffer).await? {
            let names_blob = buffer[..length].windows(6).any(|part| part == b"blobs/");
            if names_blob && !has_lost_one.swap(true, Ordering::Relaxed) {
                std::future::pending::<()>().await;
            }
            to_far.write_all(&buffer[..length]).await?;
        }
        std::io::Result::Ok(())
    };
    tokio::spawn(async move {
        while let Ok((near, _)) = socket.accept().await {
            tokio::spawn(relay(near, has_lost_one.clone()));
        }
    });
    format!("http://{address}")
}

#[tokio::test]
async fn a_part_of_a_policy_that_every_member_has_lost_is_sent_again() {
    let etcd = Cluster::start().await;
    let relays = join_all([etcd.address; 2].map(relay_that_loses_a_blob)).await;
    let files = folder(&[("all.yaml", &answering("one"))]);
    let push = format!("push {} --etcd {}", files.path().display(), relays.join(","));
    liveway(&push).await.says(0, &["published version 1"]);
}

#[tokio::test]
async fn the_end_of_an_outage_is_logged() {
    let mut etcd = Cluster::start().await;
    let (gateway, _) = Server::gateway(&format!("--etcd {}", etcd.url)).await;
    etcd.server.kill().await.unwrap();
    eventually("the outage", async || gateway.log().contains("ERROR")).await;
    assert!(!gateway.log().contains("works again"));

    etcd.server = daemon("etcd", &etcd.arguments, etcd.address).await;
    eventually("its end", async || gateway.log().contains("works again")).await;
}
