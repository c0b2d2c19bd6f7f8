//! Keeping track of where the primaries of one Redis are.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use liveway_policy::Map;
use liveway_policy::service::Topology;
use parking_lot::Mutex;

use super::address::NodeAddress;
use super::discovery::{Discovery, NoLayout};
use super::layout::{HashSlot, Layout};
use super::node::{Access, Node};
use super::shared_task::SharedTask;

/// While requests fail, look-ups begin this far apart.
const LOOK_UP_PAUSE: Duration = Duration::from_millis(100);
/// While requests come, sentinels are asked this often. A primary that they have replaced may go on taking
/// writes, so no failure would tell of the change.
const SENTINEL_INTERVAL: Duration = Duration::from_millis(500);
/// If the sentinels have not been asked for this long, requests wait for their answer.
const SENTINEL_ANSWER_LIFETIME: Duration = Duration::from_secs(2);
/// The longest that a look-up waits for one node before it asks the next as well.
const MAX_HEAD_START: Duration = Duration::from_millis(100);
/// The most nodes that one look-up asks.
const MAX_ASKED: usize = 8;
/// The most nodes of one Redis that are connected to.
const MAX_NODES: usize = 1_024;

pub(super) struct Directory {
    topology: Topology,
    /// A Redis that was taken for a single server may turn out to be a Cluster.
    is_cluster: AtomicBool,
    /// The nodes of the address. With Sentinel they are the sentinels, which hold no keys.
    seeds: Vec<Arc<Node>>,
    /// How the nodes that hold keys are reached.
    access: Access,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    layout: Layout,
    /// The nodes that were told of, and are not among the seeds.
    found: Map<NodeAddress, Arc<Node>>,
    last_look_up: Option<LookUp>,
    /// The position of the node that a look-up asks first.
    first_asked: usize,
}

struct LookUp {
    task: SharedTask<()>,
    /// Whether the layout before it is too old to be used meanwhile.
    is_awaited: bool,
}

impl Directory {
    pub(super) fn new(topology: Topology, seeds: Vec<Arc<Node>>, access: Access) -> Self {
        let is_cluster = (topology == Topology::Cluster).into();
        Self { topology, is_cluster, seeds, access, state: Mutex::default() }
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.is_cluster.load(Relaxed)
    }

    /// Notes that a node has answered as only that of a Cluster does.
    pub(super) fn note_cluster(&self) {
        self.is_cluster.store(true, Relaxed);
    }

    /// The primary that holds a slot, as far as is known. `None` if no sentinel has named one yet.
    pub(super) async fn primary(self: &Arc<Self>, slot: HashSlot) -> Option<Arc<Node>> {
        if let Some(look_up) = self.routine_look_up() {
            look_up.wait().await;
        }
        self.known_primary(slot)
    }

    /// The primary that holds a slot, by a look-up that is recent enough to explain a failure.
    pub(super) async fn primary_after_failure(self: &Arc<Self>, slot: HashSlot) -> Option<Arc<Node>> {
        if let Some(look_up) = self.look_up_after_failure() {
            look_up.wait().await;
        }
        self.known_primary(slot)
    }

    /// Begins a look-up, unless one is running or has just run. `None` if there is nobody to ask.
    pub(super) fn look_up_after_failure(self: &Arc<Self>) -> Option<SharedTask<()>> {
        self.discovery()?;
        let mut state = self.state.lock();
        if let Some(LookUp { task, .. }) = &state.last_look_up
            && (task.is_running() || task.age() < LOOK_UP_PAUSE)
        {
            return Some(task.clone());
        }

        // The node that gave the layout may be cut off from the rest, and know no better.
        state.first_asked += 1;
        let task = SharedTask::spawn(self.clone().look_up());
        state.last_look_up = Some(LookUp { task: task.clone(), is_awaited: false });
        Some(task)
    }

    /// The node at an address that Redis has given. `None` if there are too many.
    pub(super) fn node(&self, address: &NodeAddress) -> Option<Arc<Node>> {
        self.node_among(&mut self.state.lock().found, address)
    }

    fn has_sentinels(&self) -> bool {
        matches!(self.topology, Topology::Sentinel(_))
    }

    fn discovery(&self) -> Option<Discovery<'_>> {
        match &self.topology {
            Topology::Sentinel(sentinels) => {
                Some(Discovery::Sentinel { master_name: &sentinels.master_name })
            }
            _ if self.is_cluster() => Some(Discovery::Cluster),
            Topology::Replicated => Some(Discovery::Role),
            Topology::Single | Topology::Cluster => None,
        }
    }

    /// Begins the first look-up, or the sentinels' next one if that is due. Returns one that must be waited for.
    /// With `None` the layout at hand may be used: there is nobody to ask, or it is recent enough.
    fn routine_look_up(self: &Arc<Self>) -> Option<SharedTask<()>> {
        self.discovery()?;
        let mut state = self.state.lock();
        let is_awaited = match &state.last_look_up {
            None => true,
            Some(last) if last.task.is_running() => return last.is_awaited.then(|| last.task.clone()),
            Some(last) if !self.has_sentinels() || last.task.age() < SENTINEL_INTERVAL => return None,
            Some(last) => last.task.age() >= SENTINEL_ANSWER_LIFETIME,
        };

        let task = SharedTask::spawn(self.clone().look_up());
        state.last_look_up = Some(LookUp { task: task.clone(), is_awaited });
        is_awaited.then_some(task)
    }

    fn known_primary(&self, slot: HashSlot) -> Option<Arc<Node>> {
        let State { layout, found, .. } = &mut *self.state.lock();
        match layout.primary_of(slot) {
            Some(address) => self.node_among(found, address),
            None if self.has_sentinels() => None,
            None => self.seeds.first().cloned(),
        }
    }

    fn node_among(
        &self,
        found: &mut Map<NodeAddress, Arc<Node>>,
        address: &NodeAddress,
    ) -> Option<Arc<Node>> {
        let seed = self.seeds.iter().find(|seed| seed.address == *address);
        if let Some(known) = seed.or_else(|| found.get(address)) {
            return Some(known.clone());
        }
        if found.len() >= MAX_NODES {
            return None;
        }

        let node = Arc::new(Node::new(address.clone(), self.access.clone()));
        found.insert(address.clone(), node.clone());
        Some(node)
    }

    /// Takes the layout from the first node that gives one. If none does, the last layout stays.
    ///
    /// Each node is asked when the one before has failed or has had its head start.
    async fn look_up(self: Arc<Self>) {
        let Some(discovery) = self.discovery() else { return };
        let head_start = (self.access.timeout / 2).min(MAX_HEAD_START);
        let mut waiting = self.nodes_to_ask().into_iter();
        let mut running = FuturesUnordered::new();

        loop {
            if let Some((position, node)) = waiting.next() {
                running.push(async move { (discovery.ask(&node).await, position, node) });
            }
            let ended = tokio::select! {
                ended = running.next() => ended,
                () = tokio::time::sleep(head_start), if waiting.len() > 0 => continue,
            };
            match ended {
                Some((Ok(layout), position, _)) => return self.replace_layout(layout, position),
                Some((Err(NoLayout::Unusable(cause)), _, node)) => {
                    self.access.log.warn("cannot find the primary of Redis", &node.address, cause);
                }
                Some((Err(NoLayout::AskAnother), ..)) => {}
                None => return,
            }
        }
    }

    /// The nodes that the next look-up asks, in order, each with its position among all that could be asked.
    fn nodes_to_ask(&self) -> Vec<(usize, Arc<Node>)> {
        let State { layout, found, first_asked, .. } = &mut *self.state.lock();
        let mut nodes = self.seeds.clone();
        if self.is_cluster() {
            let mut listed: HashSet<_> = self.seeds.iter().map(|seed| &seed.address).collect();
            for address in layout.nodes() {
                if listed.insert(address) {
                    nodes.extend(self.node_among(found, address));
                }
            }
        }

        let positions = (0..nodes.len().min(MAX_ASKED)).map(|offset| (*first_asked + offset) % nodes.len());
        positions.map(|position| (position, nodes[position].clone())).collect()
    }

    /// Puts a layout in force, and closes the connections to the nodes that have left.
    fn replace_layout(&self, layout: Layout, given_by: usize) {
        let mut state = self.state.lock();
        let current: HashSet<_> = layout.nodes().collect();
        state.found.retain(|address, _| current.contains(address));
        state.layout = layout;
        state.first_asked = given_by;
    }
}
