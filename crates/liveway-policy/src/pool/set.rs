//! Sets of buckets.

use std::ops::{BitAnd, BitOrAssign, Sub};

const WORD_BITS: usize = u64::BITS as usize;

/// A set of a pool's buckets, with a bit for each. The first 64 need no allocation, and few pools have more.
#[derive(Clone, Debug, Default)]
pub struct Set {
    /// The bits of the first 64 buckets.
    low: u64,
    /// The bits of the later buckets. A word that is missing counts as 0.
    high: Option<Box<[u64]>>,
}

impl Set {
    pub(crate) const EMPTY: &Self = &Self { low: 0, high: None };

    fn high(&self) -> &[u64] {
        self.high.as_deref().unwrap_or_default()
    }

    #[inline]
    fn high_word(&self, index: usize) -> u64 {
        self.high().get(index).copied().unwrap_or(0)
    }

    pub(crate) fn insert(&mut self, bucket: usize) {
        let bit = 1 << (bucket % WORD_BITS);
        if bucket < WORD_BITS {
            self.low |= bit;
            return;
        }

        let index = bucket / WORD_BITS - 1;
        let mut high = self.high.take().unwrap_or_default().into_vec();
        if high.len() <= index {
            high.resize(index + 1, 0);
        }
        high[index] |= bit;
        self.high = Some(high.into());
    }

    pub fn contains(&self, bucket: usize) -> bool {
        let word = if bucket < WORD_BITS { self.low } else { self.high_word(bucket / WORD_BITS - 1) };
        word & (1 << (bucket % WORD_BITS)) != 0
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.low == 0 && self.high().iter().all(|&word| word == 0)
    }

    /// The buckets in ascending order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone {
        Buckets { word: self.low, first_bucket: 0, later_words: self.high() }
    }

    /// Applies a bitwise operation to each pair of words.
    #[inline]
    fn combine(&self, other: &Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        let low = operation(self.low, other.low);
        if self.high.is_none() && other.high.is_none() {
            return Self { low, high: None };
        }

        let words = self.high().len().max(other.high().len());
        let high = (0..words).map(|index| operation(self.high_word(index), other.high_word(index)));
        Self { low, high: Some(high.collect()) }
    }
}

/// An iterator over the buckets of a set.
#[derive(Clone)]
struct Buckets<'a> {
    /// The bits of the current word that have not been visited.
    word: u64,
    /// The bucket that the current word's lowest bit stands for.
    first_bucket: usize,
    later_words: &'a [u64],
}

impl Iterator for Buckets<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while self.word == 0 {
            self.word = *self.later_words.split_off_first()?;
            self.first_bucket += WORD_BITS;
        }

        let lowest_bit = self.word.trailing_zeros() as usize;
        // This clears the lowest bit that is set.
        self.word &= self.word - 1;
        Some(self.first_bucket + lowest_bit)
    }
}

impl BitAnd for &Set {
    type Output = Set;

    #[inline]
    fn bitand(self, other: Self) -> Set {
        self.combine(other, |own, other| own & other)
    }
}

impl Sub for &Set {
    type Output = Set;

    #[inline]
    fn sub(self, other: Self) -> Set {
        self.combine(other, |own, other| own & !other)
    }
}

impl BitOrAssign<&Self> for Set {
    #[inline]
    fn bitor_assign(&mut self, other: &Self) {
        *self = self.combine(other, |own, other| own | other);
    }
}

#[cfg(test)]
mod tests {
    use super::Set;

    fn set_of(buckets: &[usize]) -> Set {
        let mut set = Set::default();
        for &bucket in buckets {
            set.insert(bucket);
        }
        set
    }

    fn buckets_of(set: &Set) -> Vec<usize> {
        set.iter().collect()
    }

    #[test]
    fn sets_work_past_the_inline_word() {
        let mut long = set_of(&[0, 63, 64, 200]);
        let short = set_of(&[63, 64, 65]);

        assert!(long.contains(200));
        assert!(!short.contains(200));
        assert!((&set_of(&[200]) & &short).is_empty());
        assert_eq!(buckets_of(&(&long & &short)), [63, 64]);
        assert_eq!(buckets_of(&(&long - &short)), [0, 200]);

        long |= &short;
        assert_eq!(buckets_of(&long), [0, 63, 64, 65, 200]);
    }
}
