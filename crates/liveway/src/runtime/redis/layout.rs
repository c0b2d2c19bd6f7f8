//! Which primary holds which keys.

use std::ops::RangeInclusive;

use super::address::NodeAddress;

/// The number of hash slots in a Redis Cluster.
const HASH_SLOTS: u16 = 16_384;

/// The part of the key space that a key is in.
#[derive(Clone, Copy)]
pub(super) struct HashSlot(u16);

impl HashSlot {
    /// If a key has a hash tag, which is what stands between its first braces, only that counts.
    pub(super) fn of(key: &str) -> Self {
        let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
        let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
        Self(crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes()) % HASH_SLOTS)
    }
}

/// A range of hash slots, and the nodes that have it.
pub(super) struct Shard {
    pub(super) slots: RangeInclusive<u16>,
    pub(super) primary: NodeAddress,
    pub(super) replicas: Vec<NodeAddress>,
}

/// The shards of one Redis. All but a Cluster have a single one.
#[derive(Default)]
pub(super) struct Layout {
    /// Sorted by their slots.
    shards: Vec<Shard>,
}

impl Layout {
    pub(super) fn of_shards(mut shards: Vec<Shard>) -> Self {
        shards.sort_by_key(|shard| *shard.slots.start());
        Self { shards }
    }

    /// A layout in which one primary holds every key.
    pub(super) fn of_primary(primary: NodeAddress) -> Self {
        Self { shards: vec![Shard { slots: 0..=HASH_SLOTS - 1, primary, replicas: Vec::new() }] }
    }

    pub(super) fn primary_of(&self, HashSlot(slot): HashSlot) -> Option<&NodeAddress> {
        let position = self.shards.partition_point(|shard| *shard.slots.end() < slot);
        self.shards.get(position).filter(|shard| shard.slots.contains(&slot)).map(|shard| &shard.primary)
    }

    /// All the primaries and replicas. A node with several ranges is listed for each.
    pub(super) fn nodes(&self) -> impl Iterator<Item = &NodeAddress> {
        self.shards.iter().flat_map(|shard| std::iter::once(&shard.primary).chain(&shard.replicas))
    }
}
