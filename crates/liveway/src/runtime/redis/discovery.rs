//! Asking one node where the primaries are.

use std::collections::HashMap;

use redis::{FromRedisValue, Value};

use super::address::NodeAddress;
use super::layout::{Layout, Shard};
use super::node::{Failure, Node};

/// How the primaries of a Redis are found.
#[derive(Clone, Copy)]
pub(super) enum Discovery<'a> {
    /// A sentinel names the primary. An empty name stands for the only one that it monitors.
    Sentinel { master_name: &'a str },
    /// Any node lists the shards.
    Cluster,
    /// The primary says that it is one.
    Role,
}

/// Why a node gave no layout.
pub(super) enum NoLayout {
    /// The node cannot be reached, which is in the log already, or it is a replica.
    AskAnother,
    /// The node's answer is of no use, for this reason.
    Unusable(String),
}

impl Discovery<'_> {
    pub(super) async fn ask(self, node: &Node) -> Result<Layout, NoLayout> {
        match self {
            Self::Sentinel { master_name: "" } => ask_sentinel(node, &only_master_name(node).await?).await,
            Self::Sentinel { master_name } => ask_sentinel(node, master_name).await,
            Self::Cluster => ask_cluster(node).await,
            Self::Role => ask_role(node).await,
        }
    }
}

async fn ask_sentinel(sentinel: &Node, master_name: &str) -> Result<Layout, NoLayout> {
    let primary: Option<(String, u16)> =
        query(sentinel, "SENTINEL", &["GET-MASTER-ADDR-BY-NAME", master_name]).await?;
    match primary {
        Some((host, port)) => Ok(Layout::of_primary(sentinel.address.peer(&host, port))),
        None => Err(NoLayout::Unusable(format!("the sentinel monitors no master `{master_name}`"))),
    }
}

async fn only_master_name(sentinel: &Node) -> Result<String, NoLayout> {
    let masters: Vec<HashMap<String, String>> = query(sentinel, "SENTINEL", &["MASTERS"]).await?;
    if let [master] = &masters[..]
        && let Some(name) = master.get("name")
    {
        return Ok(name.clone());
    }
    let count = masters.len();
    Err(NoLayout::Unusable(format!("the sentinel monitors {count} masters: name one with `masterName`")))
}

async fn ask_cluster(node: &Node) -> Result<Layout, NoLayout> {
    let entries: Vec<Value> = query(node, "CLUSTER", &["SLOTS"]).await?;
    let shards: Vec<_> = entries.iter().filter_map(|entry| read_shard(entry, &node.address)).collect();
    if shards.is_empty() {
        return Err(NoLayout::Unusable("the node knows of no hash slots".to_owned()));
    }
    Ok(Layout::of_shards(shards))
}

/// Reads an entry of `CLUSTER SLOTS`: the first and the last slot, the primary, and then its replicas.
fn read_shard(entry: &Value, asked: &NodeAddress) -> Option<Shard> {
    let [first, last, primary, replicas @ ..] = entry.as_sequence()? else { return None };
    let read_node = |node: &Value| {
        let [host, port, ..] = node.as_sequence()? else { return None };
        let host = read::<Option<String>>(host)?.unwrap_or_default();
        Some(asked.peer(&host, read(port)?))
    };

    Some(Shard {
        slots: read(first)?..=read(last)?,
        primary: read_node(primary)?,
        replicas: replicas.iter().filter_map(read_node).collect(),
    })
}

async fn ask_role(node: &Node) -> Result<Layout, NoLayout> {
    let role: Vec<Value> = query(node, "ROLE", &[]).await?;
    match role.first().and_then(read::<String>).as_deref() {
        Some("master") => Ok(Layout::of_primary(node.address.clone())),
        _ => Err(NoLayout::AskAnother),
    }
}

async fn query<T: FromRedisValue>(node: &Node, command: &str, arguments: &[&str]) -> Result<T, NoLayout> {
    match node.ask(redis::pipe().cmd(command).arg(arguments)).await {
        Ok(reply) => T::from_redis_value(reply).map_err(|error| NoLayout::Unusable(error.to_string())),
        Err(Failure::Refused(error)) => Err(NoLayout::Unusable(format!("{command}: {error}"))),
        Err(Failure::NotSent | Failure::Unanswered) => Err(NoLayout::AskAnother),
    }
}

fn read<T: FromRedisValue>(value: &Value) -> Option<T> {
    T::from_redis_value_ref(value).ok()
}
