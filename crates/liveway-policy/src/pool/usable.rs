//! Which of a pool's members one attempt may use.

use super::Pool;
use super::set::Set;

/// What recent calls have shown about a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mark {
    #[default]
    Fine,
    /// The member refused connections lately. It is used only if no other is left.
    Avoided,
    /// The member's breaker is open, or it fails its health checks. It is never used.
    Barred,
}

/// The marks of a pool's members. They are also counted by bucket, so that routing walks no members.
#[derive(Debug, Default)]
pub struct Outage {
    /// A mark for each member.
    marks: Vec<Mark>,
    /// A count for each bucket.
    counts: Vec<MarkCounts>,
    /// `None` if no member fails its health checks.
    failed_checks: Option<Box<FailedChecks>>,
}

#[derive(Debug)]
struct FailedChecks {
    /// For each bucket, how many members fail.
    counts: Vec<u32>,
    /// The marks that there would be without health checks.
    otherwise: Outage,
}

/// How many members of one bucket are not fine.
#[derive(Clone, Copy, Debug, Default)]
struct MarkCounts {
    avoided: u32,
    barred: u32,
}

impl Outage {
    /// `marked` has members of the pool by their positions, each once. All the others are fine.
    pub fn new(pool: &Pool, marked: impl IntoIterator<Item = (usize, Mark)>) -> Self {
        let mut marks = vec![Mark::Fine; pool.members.positions()];
        let mut counts = vec![MarkCounts::default(); pool.buckets.len()];
        for (member, mark) in marked {
            marks[member] = mark;
            counts[pool.members[member].bucket].add(mark);
        }
        Self { marks, counts, failed_checks: None }
    }

    /// The same with these members barred too, because they fail their health checks.
    pub fn with_failed_checks(self, pool: &Pool, failing: &[usize]) -> Self {
        if failing.is_empty() {
            return self;
        }

        let mut marks = self.marks.clone();
        let mut counts = vec![0; pool.buckets.len()];
        for &member in failing {
            marks[member] = Mark::Barred;
            counts[pool.members[member].bucket] += 1;
        }
        let marked = marks.into_iter().enumerate().filter(|&(_, mark)| mark != Mark::Fine);
        Self {
            failed_checks: Some(Box::new(FailedChecks { counts, otherwise: self })),
            ..Self::new(pool, marked)
        }
    }
}

impl MarkCounts {
    fn add(&mut self, mark: Mark) {
        match mark {
            Mark::Fine => {}
            Mark::Avoided => self.avoided += 1,
            Mark::Barred => self.barred += 1,
        }
    }

    /// How many of the bucket's members a pass leaves out for their marks.
    #[inline]
    fn excluded_in(self, pass: Pass) -> u32 {
        if pass < Pass::WithAvoided { self.barred + self.avoided } else { self.barred }
    }
}

/// How much a decision has had to give up to find an instance. Each pass admits more than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pass {
    /// Only members that are fine, have a weight and have not been tried are admitted.
    Strict,
    /// Members that have been drained with weight 0 are admitted too.
    WithDrained,
    /// Avoided members are admitted too.
    WithAvoided,
    /// Members that earlier attempts went to are admitted too.
    WithTried,
}

/// A pool, seen without the members that an attempt should not go to.
#[derive(Clone, Copy, Debug)]
pub struct Usable<'a> {
    pub pool: &'a Pool,
    /// The members' marks. With `None`, every member is fine.
    pub outage: Option<&'a Outage>,
    /// The members that earlier attempts of this call went to. None is listed twice.
    pub tried: &'a [usize],
    pub pass: Pass,
}

impl<'a> Usable<'a> {
    /// The pool before any call has been made.
    pub fn all(pool: &'a Pool) -> Self {
        Self { pool, outage: None, tried: &[], pass: Pass::Strict }
    }

    /// How many members of `set` fail their health checks.
    #[inline]
    pub(crate) fn failing_checks(&self, set: &Set) -> u64 {
        let Some(failed) = self.failed_checks() else { return 0 };
        set.iter().map(|bucket| u64::from(failed.counts[bucket])).sum()
    }

    /// Admits the members that are left out only for their health checks.
    pub(crate) fn ignore_checks(&mut self) {
        if let Some(failed) = self.failed_checks() {
            self.outage = Some(&failed.otherwise);
        }
    }

    #[inline]
    fn failed_checks(&self) -> Option<&'a FailedChecks> {
        self.outage?.failed_checks.as_deref()
    }

    /// The next pass that could admit more members, if there is one.
    pub(crate) fn relaxed(self) -> Option<Self> {
        let pass = match self.pass {
            Pass::Strict if self.pool.has_drained => Pass::WithDrained,
            pass if pass < Pass::WithAvoided && self.outage.is_some() => Pass::WithAvoided,
            pass if pass < Pass::WithTried && !self.tried.is_empty() => Pass::WithTried,
            _ => return None,
        };
        Some(Self { pass, ..self })
    }

    fn is_excluded_by_mark(&self, member: usize) -> bool {
        self.outage.is_some_and(|outage| match outage.marks[member] {
            Mark::Fine => false,
            Mark::Avoided => self.pass < Pass::WithAvoided,
            Mark::Barred => true,
        })
    }

    #[inline]
    fn is_excluded_as_drained(&self, bucket: usize) -> bool {
        self.pass == Pass::Strict && self.pool.has_drained && self.pool.buckets[bucket].is_drained
    }

    #[inline]
    fn admits_if_untried(&self, member: usize) -> bool {
        // Few pools have drained members, and the others are spared looking the member up.
        let is_drained =
            self.pool.has_drained && self.is_excluded_as_drained(self.pool.members[member].bucket);
        !is_drained && !self.is_excluded_by_mark(member)
    }

    /// Whether the attempt may go to the member at this position.
    #[inline]
    pub fn admits(&self, member: usize) -> bool {
        self.admits_if_untried(member) && (self.pass == Pass::WithTried || !self.tried.contains(&member))
    }

    /// How many members of `set` are admitted.
    #[inline]
    pub fn count(&self, set: &Set) -> u64 {
        let buckets = set.iter().filter(|&bucket| !self.is_excluded_as_drained(bucket));
        let including_tried = buckets.map(|bucket| self.unmarked_in(bucket)).sum();
        if self.pass == Pass::WithTried {
            return including_tried;
        }

        let was_counted =
            |member: usize| set.contains(self.pool.members[member].bucket) && self.admits_if_untried(member);
        let tried = self.tried.iter().filter(|&&member| was_counted(member)).count();
        including_tried.saturating_sub(tried as u64)
    }

    /// Whether `set` has a member that could serve, if need be one that is drained or has been tried.
    #[inline]
    pub(crate) fn has_working_member(&self, set: &Set) -> bool {
        set.iter().any(|bucket| self.unmarked_in(bucket) > 0)
    }

    /// How many of a bucket's members are not left out for their marks.
    #[inline]
    fn unmarked_in(&self, bucket: usize) -> u64 {
        let excluded = self.outage.map_or(0, |outage| outage.counts[bucket].excluded_in(self.pass));
        self.pool.buckets[bucket].members.len() as u64 - u64::from(excluded)
    }
}
