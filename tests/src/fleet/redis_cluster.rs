//! Rate limits in a real Redis Cluster.

use futures_util::future::join_all;

use crate::rig::redis::{Pair, Redis, hourly, list_of};
use crate::rig::*;

/// Three primaries, and the name of a limit whose keys are on each.
struct Cluster {
    nodes: Vec<Redis>,
    limits: Vec<String>,
}

const SLOT_RANGES: [(u16, u16); 3] = [(0, 5_460), (5_461, 10_922), (10_923, 16_383)];

/// A node that has been introduced to `other`, if there is one.
async fn node(other: Option<&Redis>) -> Redis {
    let bus_port = spare_port().port();
    let lines = [
        "requirepass sesame\nmasterauth sesame\nrepl-diskless-sync-delay 0",
        "cluster-enabled yes\ncluster-require-full-coverage no\ncluster-node-timeout 3000",
        &format!("cluster-port {bus_port}"),
    ];
    let node = Redis::start(&lines.join("\n")).await;
    if let Some(other) = other {
        other.run(&format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", node.address.port())).await;
    }
    node
}

async fn slot_of(limit: &str, node: &Redis) -> u16 {
    node.run(&format!("CLUSTER KEYSLOT '{}'", list_of(limit))).await.parse().unwrap()
}

impl Cluster {
    async fn start() -> Self {
        let mut nodes = Vec::new();
        let mut limits = Vec::new();
        for (index, (first, last)) in SLOT_RANGES.into_iter().enumerate() {
            let node = node(nodes.first()).await;
            node.run(&format!("CLUSTER ADDSLOTSRANGE {first} {last}")).await;

            let mut name = format!("on{index}");
            while !(first..=last).contains(&slot_of(&name, &node).await) {
                name.push('x');
            }
            limits.push(name);
            nodes.push(node);
        }

        for node in &nodes {
            node.comes_to_say("CLUSTER INFO", "cluster_state:ok\r\ncluster_slots_assigned:16384").await;
        }
        Self { nodes, limits }
    }

    /// The parameters that name only the first node.
    fn parameters(&self) -> String {
        format!("type: CLUSTER, address: '{}', password: sesame, timeout: 1s", self.nodes[0].address)
    }

    /// Servers on which the limit of each node counts the requests that have its position in `x-node`.
    async fn pair(&self, threshold: usize) -> Pair {
        let limits = self.limits.iter().enumerate().map(|(index, name)| {
            let condition = format!("{{conditions: {{type: header, key: x-node, values: ['{index}']}}, ");
            hourly(name, threshold, &self.parameters()).replacen('{', &condition, 1)
        });
        Pair::with(&Vec::from_iter(limits).join(",")).await
    }
}

const ON_FIRST: &[(&str, &str)] = &[("x-node", "0")];
const ON_SECOND: &[(&str, &str)] = &[("x-node", "1")];

#[tokio::test]
async fn the_limits_of_one_request_are_counted_on_their_own_nodes_however_the_cluster_is_named() {
    let cluster = Cluster::start().await;
    let (dead, _closed) = closed_port();
    let first = cluster.nodes[0].address;

    for parameters in [
        cluster.parameters(),
        format!("address: 'redis://:sesame@{dead},redis://{first}', timeout: 1s"),
        format!("address: '{first}', password: sesame, timeout: 1s"),
    ] {
        let [a, b, c] = [0, 1, 2].map(|index| hourly(&cluster.limits[index], 10, &parameters));
        let two_windows =
            edited(&b, "slidingWindows: {", "slidingWindows: [{").replace("1h}", "1h}, {threshold: 99}]");
        let by_key = c.replacen('{', "{per: {type: header, key: x-api-key}, ", 1);
        let pair = Pair::with(&format!("{a}, {two_windows}, {by_key}")).await;

        assert_eq!(pair.burst(2, &[("x-api-key", "a")]).await, 4, "{parameters}");
        assert_eq!(pair.burst(30, &[("x-api-key", "b")]).await, 6, "{parameters}");
        assert_eq!(pair.fallbacks(), 0, "{parameters}");
        for index in [0, 1] {
            assert_eq!(cluster.nodes[index].permits(&cluster.limits[index]).await, 10, "{parameters}");
        }
        join_all(cluster.nodes.iter().map(|node| node.run("FLUSHALL"))).await;
    }
}

#[tokio::test]
async fn a_limit_is_followed_while_its_slot_moves_and_afterwards() {
    let cluster = Cluster::start().await;
    let [from, to, _] = &cluster.nodes[..] else { unreachable!() };
    let limit = &cluster.limits[0];
    let pair = cluster.pair(10).await;
    assert_eq!(pair.burst(1, ON_FIRST).await, 2);
    assert_eq!(pair.burst(1, ON_SECOND).await, 2);
    // Every request has gone straight to its node.
    assert!(!from.run("INFO errorstats").await.contains("MOVED"));

    let slot = slot_of(limit, from).await;
    let from_id = from.run("CLUSTER MYID").await;
    let to_id = to.run("CLUSTER MYID").await;
    to.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}")).await;
    from.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}")).await;
    let migrate = format!("MIGRATE 127.0.0.1 {} '{}' 0 5000 AUTH sesame", to.address.port(), list_of(limit));
    assert_eq!(from.run(&migrate).await, "OK");
    to.run("SCRIPT FLUSH").await;
    assert_eq!(pair.burst(2, ON_FIRST).await, 4);

    for node in [to, from] {
        node.run(&format!("CLUSTER SETSLOT {slot} NODE {to_id}")).await;
    }
    assert_eq!((pair.burst(30, ON_FIRST).await, pair.fallbacks()), (4, 0));
    assert_eq!(to.permits(limit).await, 10);
}

#[tokio::test]
async fn a_hung_node_affects_only_its_own_limits_until_its_replica_takes_over() {
    const THRESHOLD: usize = 100_000;
    let cluster = Cluster::start().await;
    let hung = &cluster.nodes[0];
    let hung_id = hung.run("CLUSTER MYID").await;
    let replica = node(Some(hung)).await;
    replica.comes_to_say(&format!("CLUSTER REPLICATE {hung_id}"), "OK").await;
    replica.comes_to_say("INFO replication", "master_link_status:up").await;
    for node in &cluster.nodes {
        node.comes_to_say("CLUSTER NODES", "slave").await;
    }

    let pair = cluster.pair(THRESHOLD).await;
    assert_eq!(pair.burst(3, ON_FIRST).await, 6);
    let limit = &cluster.limits[0];
    eventually("the permits are replicated", async || replica.run("DBSIZE").await == "1").await;

    // This is the only node that the address names.
    signal(&hung.child, "STOP").await;
    assert_eq!((pair.burst(1, ON_FIRST).await, pair.fallbacks()), (2, 2));
    assert_eq!((pair.burst(5, ON_SECOND).await, pair.fallbacks()), (10, 2));

    pair.recover(ON_FIRST).await;
    let permits = replica.permits(limit).await;
    pair.burst(5, ON_FIRST).await;
    assert_eq!(replica.permits(limit).await, permits + 10);
}
