//! Sets of slots, as ascending ranges that do not overlap.

use std::ops::Range;

pub(super) type Ranges = Vec<Range<u32>>;

pub(super) fn count(ranges: &[Range<u32>]) -> u32 {
    ranges.iter().map(|range| range.len() as u32).sum()
}

/// So many percent of the number of slots, to the nearest slot.
pub(super) fn share(ranges: &[Range<u32>], percent: f64) -> u32 {
    (f64::from(count(ranges)) * percent / 100.0).round() as u32
}

/// The highest `count` slots, or all if there are fewer.
pub(super) fn highest(ranges: &[Range<u32>], mut count: u32) -> Ranges {
    let mut taken = Vec::new();
    for range in ranges.iter().rev() {
        let size = count.min(range.len() as u32);
        taken.push(range.end - size..range.end);
        count -= size;
    }
    union(&taken, &[])
}

/// The slots that are in either. The ranges that are given may be in any order, and may overlap.
pub(super) fn union(left: &[Range<u32>], right: &[Range<u32>]) -> Ranges {
    let mut all: Ranges = left.iter().chain(right).filter(|range| !range.is_empty()).cloned().collect();
    all.sort_by_key(|range| range.start);

    let mut joined = Ranges::new();
    for range in all {
        match joined.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => joined.push(range),
        }
    }
    joined
}

/// The slots that are in both.
pub(super) fn intersection(left: &[Range<u32>], right: &[Range<u32>]) -> Ranges {
    difference(left, &difference(left, right))
}

/// The slots of `ranges` that are not among `removed`.
pub(super) fn difference(ranges: &[Range<u32>], removed: &[Range<u32>]) -> Ranges {
    let removed = union(removed, &[]);
    let mut left = Ranges::new();
    for range in ranges {
        let mut start = range.start;
        for gap in removed.iter().filter(|gap| gap.start < range.end && gap.end > range.start) {
            left.push(start..gap.start);
            start = gap.end;
        }
        left.push(start..range.end);
    }
    union(&left, &[])
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn slots(ranges: &[Range<u32>]) -> BTreeSet<u32> {
        ranges.iter().cloned().flatten().collect()
    }

    #[test]
    fn ranges_behave_as_the_sets_of_their_slots() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut draw =
                || Vec::from_iter((0..random.usize(..5)).map(|_| random.u32(..30)..random.u32(..30)));
            let left = union(&draw(), &[]);
            let right = draw();

            assert_eq!(slots(&union(&left, &right)), &slots(&left) | &slots(&right));
            assert_eq!(slots(&intersection(&left, &right)), &slots(&left) & &slots(&right));
            assert_eq!(slots(&difference(&left, &right)), &slots(&left) - &slots(&right));
            assert_eq!(slots(&highest(&left, 7)), slots(&left).into_iter().rev().take(7).collect());
            assert_eq!(count(&union(&left, &right)) as usize, (&slots(&left) | &slots(&right)).len());
        }
    }
}
