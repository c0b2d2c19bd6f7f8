//! Sets of buckets.

use std::ops::{BitAnd, BitOrAssign, Sub};

/// A set of a pool's buckets. The first 64 need no allocation, and few pools have more.
#[derive(Clone, Debug, Default)]
pub struct Set {
    low: u64,
    high: Option<Box<[u64]>>,
}

impl Set {
    pub(crate) const EMPTY: &Self = &Self { low: 0, high: None };

    fn high(&self) -> &[u64] {
        self.high.as_deref().unwrap_or_default()
    }

    pub(crate) fn insert(&mut self, bucket: usize) {
        let Some(above) = bucket.checked_sub(64) else { return self.low |= 1 << bucket };
        let mut high = self.high.take().unwrap_or_default().into_vec();
        high.resize(high.len().max(above / 64 + 1), 0);
        high[above / 64] |= 1 << (above % 64);
        self.high = Some(high.into());
    }

    pub fn contains(&self, bucket: usize) -> bool {
        let word = if bucket < 64 { Some(&self.low) } else { self.high().get(bucket / 64 - 1) };
        word.is_some_and(|word| word & 1 << (bucket % 64) != 0)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.low == 0 && self.high().iter().all(|&word| word == 0)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone {
        let (mut word, mut base, mut rest) = (self.low, 0, self.high());
        std::iter::from_fn(move || {
            while word == 0 {
                (word, base, rest) = (*rest.first()?, base + 64, &rest[1..]);
            }
            let bit = word.trailing_zeros() as usize;
            word &= word - 1;
            Some(base + bit)
        })
    }

    #[inline]
    fn combine(&self, other: &Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        let low = operation(self.low, other.low);
        if self.high.is_none() && other.high.is_none() {
            return Self { low, high: None };
        }
        let word = |set: &Self, index| set.high().get(index).copied().unwrap_or(0);
        let words = 0..self.high().len().max(other.high().len());
        Self {
            low,
            high: Some(words.map(|index| operation(word(self, index), word(other, index))).collect()),
        }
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

    #[test]
    fn sets_work_past_the_inline_word() {
        let set = |buckets: &[usize]| {
            let mut set = Set::default();
            buckets.iter().for_each(|&bucket| set.insert(bucket));
            set
        };
        let (mut a, b) = (set(&[0, 63, 64, 200]), set(&[63, 64, 65]));
        assert_eq!((&a & &b).iter().collect::<Vec<_>>(), [63, 64]);
        assert_eq!((&a - &b).iter().collect::<Vec<_>>(), [0, 200]);
        assert!((&set(&[200]) & &b).is_empty() && a.contains(200) && !b.contains(200));
        a |= &b;
        assert_eq!(a.iter().collect::<Vec<_>>(), [0, 63, 64, 65, 200]);
    }
}
