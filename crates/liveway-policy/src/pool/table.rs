//! A table whose copies share what they have not changed.

use std::ops::Index;
use std::sync::Arc;

/// How many positions a chunk has. A change copies one chunk, and a pointer to each of the others.
const CHUNK_SIZE: usize = 128;

/// One value for each member of a pool, at that member's position. A position may be vacant.
///
/// A persistent tree would be cheaper still to copy, but each request reads the table several times. Here a
/// read follows two pointers at any size.
#[derive(Clone, Debug)]
pub struct MemberTable<T> {
    /// Every chunk but the last has [`CHUNK_SIZE`] positions.
    chunks: Vec<Arc<[Option<T>]>>,
    len: usize,
}

// A derived `Default` would require `T: Default`.
impl<T> Default for MemberTable<T> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }
}

impl<T> MemberTable<T> {
    /// How many positions have a value.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many positions there are, with the vacant ones.
    pub(super) fn positions(&self) -> usize {
        self.chunks.last().map_or(0, |last| (self.chunks.len() - 1) * CHUNK_SIZE + last.len())
    }

    #[inline]
    pub fn get(&self, position: usize) -> Option<&T> {
        self.chunks.get(position / CHUNK_SIZE)?.get(position % CHUNK_SIZE)?.as_ref()
    }

    /// The values in the order of their positions.
    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.chunks.iter().flat_map(|chunk| chunk.iter().flatten())
    }

    /// Each value, with its position.
    pub fn entries(&self) -> impl Iterator<Item = (usize, &T)> {
        let all = self.chunks.iter().flat_map(|chunk| chunk.iter()).enumerate();
        all.filter_map(|(position, value)| Some((position, value.as_ref()?)))
    }

    /// A table with a value at each position at which this one has one.
    pub fn map<U>(&self, mut convert: impl FnMut(&T) -> U) -> MemberTable<U> {
        let mut chunks = Vec::with_capacity(self.chunks.len());
        for chunk in &self.chunks {
            chunks.push(chunk.iter().map(|value| value.as_ref().map(&mut convert)).collect());
        }
        MemberTable { chunks, len: self.len }
    }
}

impl<T: Clone> MemberTable<T> {
    /// Fills or vacates a position, and returns what was there. Copies of the table stay as they are.
    pub fn set(&mut self, position: usize, value: Option<T>) -> Option<T> {
        while position >= self.positions() {
            self.add_position();
        }

        self.len += usize::from(value.is_some());
        let before = std::mem::replace(self.cell_mut(position), value);
        self.len -= usize::from(before.is_some());
        before
    }

    /// The value at a position, to be changed in this table alone.
    pub(super) fn get_mut(&mut self, position: usize) -> Option<&mut T> {
        self.get(position)?;
        self.cell_mut(position).as_mut()
    }

    fn cell_mut(&mut self, position: usize) -> &mut Option<T> {
        &mut Arc::make_mut(&mut self.chunks[position / CHUNK_SIZE])[position % CHUNK_SIZE]
    }

    /// The last chunk has no spare room, because most services have only a few instances.
    fn add_position(&mut self) {
        match self.chunks.last_mut() {
            Some(last) if last.len() < CHUNK_SIZE => *last = last.iter().cloned().chain([None]).collect(),
            _ => self.chunks.push(Arc::new([None])),
        }
    }
}

/// Like a slice, this panics if there is no value at the position.
impl<T> Index<usize> for MemberTable<T> {
    type Output = T;

    #[inline]
    fn index(&self, position: usize) -> &T {
        self.get(position).expect("a member's position is used only with the pool that gave it")
    }
}

impl<T> From<Vec<T>> for MemberTable<T> {
    fn from(values: Vec<T>) -> Self {
        let len = values.len();
        let mut values = values.into_iter().map(Some);
        let chunks = (0..len.div_ceil(CHUNK_SIZE)).map(|_| values.by_ref().take(CHUNK_SIZE).collect());
        Self { chunks: chunks.collect(), len }
    }
}
