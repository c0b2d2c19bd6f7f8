//! Adding, altering and removing single instances, without looking at the others.

use std::sync::Arc;

use super::Pool;
use super::bucket::{Bucket, BucketKey};
use super::member::{Member, hash_of};
use super::roster::{Entry, Roster};
use crate::Text;
use crate::here::Here;
use crate::instance::Instance;
use crate::policy::Policy;
use crate::service::Service;

/// Changes are made one by one while there is at most one for this many members. More take longer than
/// building the pool anew.
const MEMBERS_PER_CHANGE: usize = 8;
/// A pool that has shrunk to less than one member for this many positions is built anew, to free the room.
const POSITIONS_PER_MEMBER: usize = 4;

/// What becomes of one address of a service.
#[derive(Clone, Debug)]
pub enum Change {
    /// The instance is added, or replaces the one that has its address.
    Put(Arc<Instance>),
    /// The instance with this address is removed, if there is one.
    Remove(Text),
}

impl Pool {
    /// Whether so many changes are better made by building the pool anew.
    pub fn is_better_rebuilt(&self, change_count: usize) -> bool {
        let has_many_changes = change_count * MEMBERS_PER_CHANGE > self.members.len();
        let is_mostly_vacant = self.members.len() * POSITIONS_PER_MEMBER < self.members.positions();
        has_many_changes || is_mostly_vacant
    }

    /// A copy with the changes made, and the positions that they have filled or vacated.
    ///
    /// An address that stays in the pool keeps its position. No two changes may be of one address.
    pub(crate) fn changed(
        &self,
        changes: &[Change],
        service: &Service,
        policy: &Policy,
        here: &Here,
    ) -> (Self, Vec<usize>) {
        let mut pool = self.clone();
        let mut positions = Vec::with_capacity(changes.len());
        for change in changes {
            match change {
                Change::Put(instance) => {
                    positions.push(pool.put(instance, BucketKey::of(instance, service, policy, here)));
                }
                Change::Remove(address) => positions.extend(pool.remove(address)),
            }
        }

        pool.has_http2_members = pool.http2_member_count > 0;
        if !pool.keys_in_use().eq(self.keys_in_use()) {
            pool = pool.indexed(service);
        }
        (pool, positions)
    }

    /// The buckets that have members, each with its key.
    fn keys_in_use(&self) -> impl Iterator<Item = (usize, *const BucketKey)> {
        let in_use = self.buckets.iter().enumerate().filter(|(_, bucket)| !bucket.members.is_empty());
        // A bucket keeps the `Arc` of its key from copy to copy, so comparing pointers is enough.
        in_use.map(|(index, bucket)| (index, Arc::as_ptr(&bucket.key)))
    }

    /// Returns the instance's position.
    fn put(&mut self, instance: &Arc<Instance>, key: BucketKey) -> usize {
        let hash = hash_of(instance.address());
        let position = match self.member_with_hash(hash) {
            Some(position) => {
                self.vacate(position);
                position
            }
            None => {
                let position = self.take_vacant_position();
                self.by_hash.0.insert_mut(hash, position);
                position
            }
        };

        let bucket = self.bucket_for(key);
        let rank = self.buckets[bucket].members.push(Entry::new(position, instance.weight));
        self.members.set(position, Some(Member::new(instance, bucket, rank)));
        self.http2_member_count += usize::from(instance.speaks_h2());
        position
    }

    /// Returns the position that the address had, if it was in the pool.
    fn remove(&mut self, address: &str) -> Option<usize> {
        let hash = hash_of(address);
        let position = self.member_with_hash(hash)?;

        self.vacate(position);
        self.by_hash.0.remove_mut(&hash);
        self.vacant_positions.push_mut(position);
        Some(position)
    }

    /// Takes a member out of the table and out of its bucket.
    fn vacate(&mut self, position: usize) {
        let Some(member) = self.members.set(position, None) else { return };
        self.http2_member_count -= usize::from(member.instance.speaks_h2());

        if let Some(moved) = self.buckets[member.bucket].members.swap_remove(member.rank)
            && let Some(moved) = self.members.get_mut(moved)
        {
            moved.rank = member.rank;
        }
    }

    /// A position that a removal has left, or else a new one.
    fn take_vacant_position(&mut self) -> usize {
        let Some(&position) = self.vacant_positions.peek() else { return self.members.positions() };
        self.vacant_positions.pop_mut();
        position
    }

    /// The bucket with this key. A new bucket takes the place of an empty one, if there is one.
    fn bucket_for(&mut self, key: BucketKey) -> usize {
        if let Some(index) = self.buckets.iter().position(|bucket| *bucket.key == key) {
            return index;
        }

        let bucket = Bucket::new(key, Roster::default());
        match self.buckets.iter().position(|bucket| bucket.members.is_empty()) {
            Some(index) => {
                self.buckets[index] = bucket;
                index
            }
            None => {
                self.buckets.push(bucket);
                self.buckets.len() - 1
            }
        }
    }
}
