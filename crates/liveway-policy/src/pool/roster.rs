//! The members of one bucket, laid out for a balancer to draw from.

use std::sync::Arc;

use smallvec::SmallVec;

/// How many entries a chunk holds. A change copies at most two chunks, and a pointer to each of the others.
const CHUNK_SIZE: usize = 256;

/// A list of members with their weights, in no particular order. Its copies share their chunks.
///
/// A member's *rank* is its index in this list.
#[derive(Clone, Debug, Default)]
pub(super) struct Roster {
    /// Every chunk but the last is full, and none is empty.
    chunks: SmallVec<[Chunk; 1]>,
    len: usize,
    weight: u64,
}

#[derive(Clone, Debug)]
struct Chunk {
    entries: Arc<[Entry]>,
    /// The total weight of the chunks before this one.
    weight_before: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    /// The position in `Pool::members`.
    member: usize,
    weight: u32,
    /// The sum of this weight and of those before it in the chunk.
    running_weight: u64,
}

impl Entry {
    pub(super) fn new(member: usize, weight: u32) -> Self {
        Self { member, weight, running_weight: 0 }
    }
}

impl Roster {
    pub(super) fn new(entries: &[Entry]) -> Self {
        let chunks = entries.chunks(CHUNK_SIZE).map(|entries| Chunk::new(entries.to_vec()));
        let mut roster = Self { chunks: chunks.collect(), ..Self::default() };
        roster.add_up();
        roster
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The sum of the weights.
    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = usize> + Clone {
        self.chunks.iter().flat_map(|chunk| chunk.entries.iter()).map(|entry| entry.member)
    }

    /// The member with this rank, which must be below the length.
    #[inline]
    pub(super) fn nth(&self, rank: usize) -> usize {
        self.entry(rank).member
    }

    /// The member at `point` when the weights are laid end to end. `point` must be below their sum.
    #[inline]
    pub(super) fn at_weight(&self, point: u64) -> usize {
        let chunk = match &self.chunks[..] {
            [only] => only,
            chunks => &chunks[chunks.partition_point(|chunk| chunk.weight_before <= point) - 1],
        };
        chunk.at_weight(point - chunk.weight_before)
    }

    /// Adds a member at the end, and returns its rank.
    pub(super) fn push(&mut self, entry: Entry) -> usize {
        let rank = self.len;
        self.edit_chunk_of(rank, |entries| entries.push(entry));
        rank
    }

    /// Removes the member with this rank. Returns the member that takes the rank over, unless it was the last.
    pub(super) fn swap_remove(&mut self, rank: usize) -> Option<usize> {
        let last_rank = self.len - 1;
        let last = *self.entry(last_rank);
        self.edit_chunk_of(last_rank, |entries| entries.truncate(last_rank % CHUNK_SIZE));
        if rank == last_rank {
            return None;
        }

        self.edit_chunk_of(rank, |entries| entries[rank % CHUNK_SIZE] = last);
        Some(last.member)
    }

    #[inline]
    fn entry(&self, rank: usize) -> &Entry {
        &self.chunks[rank / CHUNK_SIZE].entries[rank % CHUNK_SIZE]
    }

    /// Replaces the chunk that holds `rank` with an edited copy. That may add a last chunk, or remove it.
    fn edit_chunk_of(&mut self, rank: usize, edit: impl FnOnce(&mut Vec<Entry>)) {
        let index = rank / CHUNK_SIZE;
        let mut entries = self.chunks.get(index).map(|chunk| chunk.entries.to_vec()).unwrap_or_default();
        edit(&mut entries);

        if entries.is_empty() {
            self.chunks.truncate(index);
        } else if index == self.chunks.len() {
            self.chunks.push(Chunk::new(entries));
        } else {
            self.chunks[index] = Chunk::new(entries);
        }
        self.add_up();
    }

    /// Works out the totals from the chunks.
    fn add_up(&mut self) {
        self.len = 0;
        self.weight = 0;
        for chunk in &mut self.chunks {
            chunk.weight_before = self.weight;
            self.len += chunk.entries.len();
            self.weight += chunk.entries.last().map_or(0, |last| last.running_weight);
        }
    }
}

impl Chunk {
    fn new(mut entries: Vec<Entry>) -> Self {
        let mut total = 0;
        for entry in &mut entries {
            total += u64::from(entry.weight);
            entry.running_weight = total;
        }
        Self { entries: entries.into(), weight_before: 0 }
    }

    /// The first member whose running weight is above `point`. The last one's must be.
    #[inline]
    fn at_weight(&self, point: u64) -> usize {
        let entries = &*self.entries;

        // Weights are nearly always equal, and then this guess is right.
        let guess = &entries[((point / entries[0].running_weight.max(1)) as usize).min(entries.len() - 1)];
        let guessed_points = guess.running_weight - u64::from(guess.weight)..guess.running_weight;
        if guessed_points.contains(&point) {
            return guess.member;
        }
        entries[entries.partition_point(|entry| entry.running_weight <= point)].member
    }
}
