//! Which of a pool's members one attempt may use.

use super::{Pool, Set};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mark {
    #[default]
    Fine,
    /// It refused connections lately: used only if nothing else is left.
    Avoided,
    /// Its breaker is open: never used.
    Barred,
}

/// The members that are in trouble, counted by bucket.
#[derive(Debug, Default)]
pub struct Outage {
    marks: Vec<Mark>,
    /// The avoided and the barred members of each bucket.
    counts: Vec<(u32, u32)>,
}

impl Outage {
    pub fn new(pool: &Pool, mark: impl FnMut(usize) -> Mark) -> Self {
        let marks: Vec<_> = (0..pool.members.len()).map(mark).collect();
        let count = |members: &[Mark], wanted| members.iter().filter(|&&mark| mark == wanted).count() as u32;
        let buckets = pool.buckets.iter().map(|bucket| &marks[bucket.members.clone()]);
        let counts =
            buckets.map(|members| (count(members, Mark::Avoided), count(members, Mark::Barred))).collect();
        Self { marks, counts }
    }
}

/// How much a decision has had to give up to find an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pass {
    Strict,
    WithAvoided,
    WithTried,
}

#[derive(Clone, Copy, Debug)]
pub struct Usable<'a> {
    pub pool: &'a Pool,
    pub outage: Option<&'a Outage>,
    /// The members that earlier attempts of this call went to, each once.
    pub tried: &'a [usize],
    pub pass: Pass,
}

impl<'a> Usable<'a> {
    pub fn all(pool: &'a Pool) -> Self {
        Self { pool, outage: None, tried: &[], pass: Pass::Strict }
    }

    /// The next pass that would admit more members.
    pub(crate) fn relaxed(self) -> Option<Self> {
        let pass = match self.pass {
            Pass::Strict if self.outage.is_some() => Pass::WithAvoided,
            Pass::Strict | Pass::WithAvoided if !self.tried.is_empty() => Pass::WithTried,
            _ => return None,
        };
        Some(Self { pass, ..self })
    }

    fn is_marked(&self, member: usize) -> bool {
        self.outage.is_some_and(|outage| match outage.marks[member] {
            Mark::Fine => false,
            Mark::Avoided => self.pass == Pass::Strict,
            Mark::Barred => true,
        })
    }

    #[inline]
    pub fn admits(&self, member: usize) -> bool {
        !self.is_marked(member) && (self.pass == Pass::WithTried || !self.tried.contains(&member))
    }

    /// The members of `set` that are in no trouble, tried or not.
    #[inline]
    pub(crate) fn standing(&self, set: &Set) -> u64 {
        let marked = self.outage.map_or(0, |outage| {
            let counts = set.iter().map(|bucket| outage.counts[bucket]);
            counts.map(|(avoided, barred)| barred + if self.pass == Pass::Strict { avoided } else { 0 }).sum()
        });
        self.pool.size(set) as u64 - u64::from(marked)
    }

    /// The members of `set` that are admitted.
    #[inline]
    pub fn count(&self, set: &Set) -> u64 {
        let excluded =
            |&&member: &&usize| set.contains(self.pool.members[member].bucket) && !self.is_marked(member);
        let tried = if self.pass == Pass::WithTried { 0 } else { self.tried.iter().filter(excluded).count() };
        self.standing(set).saturating_sub(tried as u64)
    }
}
