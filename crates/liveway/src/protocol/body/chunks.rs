//! A queue of a body's data whose memory follows its bytes, and not its number of frames.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

/// A shorter chunk is copied. Kept as it came, it would hold on to the whole buffer that it was read into.
const MIN_KEPT_CHUNK_BYTES: usize = 4_096;

/// Data in the order in which it came. Short chunks that follow one another are joined.
#[derive(Clone, Default)]
pub(crate) struct Chunks {
    /// The front of the queue. Most bodies have only this chunk, and need no allocation.
    first: Bytes,
    later: VecDeque<Bytes>,
    /// The short chunks at the back of the queue.
    joined: BytesMut,
}

impl Chunks {
    pub(crate) fn push(&mut self, chunk: Bytes) {
        if self.is_empty() {
            self.first = chunk;
        } else if chunk.len() < MIN_KEPT_CHUNK_BYTES {
            self.joined.extend_from_slice(&chunk);
        } else {
            if !self.joined.is_empty() {
                self.later.push_back(std::mem::take(&mut self.joined).freeze());
            }
            self.later.push_back(chunk);
        }
    }

    /// Takes the front chunk, which is never empty.
    pub(crate) fn pop(&mut self) -> Option<Bytes> {
        let chunk = if self.first.is_empty() {
            self.later.pop_front().unwrap_or_else(|| std::mem::take(&mut self.joined).freeze())
        } else {
            std::mem::take(&mut self.first)
        };
        (!chunk.is_empty()).then_some(chunk)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_empty() && self.later.is_empty() && self.joined.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_chunks_are_joined_and_the_order_is_kept() {
        let long = "x".repeat(MIN_KEPT_CHUNK_BYTES);
        let mut chunks = Chunks::default();
        for chunk in ["", "a", "b", "", "c", &long, "d", "e"] {
            chunks.push(chunk.to_owned().into());
        }
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| chunks.pop())), ["a", "bc", &long, "de"]);
        assert!(chunks.is_empty());
    }
}
