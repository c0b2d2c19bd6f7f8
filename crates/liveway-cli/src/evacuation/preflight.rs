//! Finding in the processes' records what would block a shift, before it stops any write. Nothing here does I/O.

use std::collections::BTreeSet;
use std::fmt;

use liveway::Error;
use liveway::internal::{Member, PROTOCOL};

use super::fleet_wait::name_some;

/// A process for which a shift would wait in vain.
pub(super) struct Obstacle<'a> {
    id: &'a str,
    kind: Kind<'a>,
}

#[derive(Clone, Copy)]
enum Kind<'a> {
    Silent,
    /// The first line of its error.
    HasError(&'a str),
    /// It has a lease, and has neither answered the roll call nor applied the latest version.
    NoAnswer,
}

/// What a process of the old unit must show to count as following etcd.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub(super) version: u64,
    /// The revision of the roll call. A dry run makes none, and has 0.
    pub(super) roll_call: i64,
}

impl Obstacle<'_> {
    /// Whether the process may just be a moment late.
    pub(super) fn may_pass(&self) -> bool {
        matches!(self.kind, Kind::NoAnswer)
    }
}

/// The obstacles in `unit`. A fenced process is none, because it stops by itself.
pub(super) fn obstacles<'a>(members: &'a [Member], unit: &str, expected: Expected) -> Vec<Obstacle<'a>> {
    let unfenced = members.iter().filter(|member| member.unit == unit && member.fence_ms.is_none());
    unfenced
        .filter_map(|member| Some(Obstacle { id: &member.id, kind: kind_of(member, expected)? }))
        .collect()
}

fn kind_of(member: &Member, expected: Expected) -> Option<Kind<'_>> {
    let has_missed_call = member.protocol >= PROTOCOL && member.answered < expected.roll_call;
    if !member.alive {
        Some(Kind::Silent)
    } else if has_missed_call {
        Some(Kind::NoAnswer)
    } else if let Some(error) = &member.error {
        Some(Kind::HasError(error.lines().next().unwrap_or_default()))
    } else {
        (member.applied < expected.version).then_some(Kind::NoAnswer)
    }
}

/// The error of a shift that has these obstacles.
pub(super) fn blocked_by(obstacles: &[Obstacle<'_>]) -> Error {
    Error::Setting(format!(
        "the shift would wait in vain for {}. No write has been stopped. If they are surely dead or cut off from \
         their data, add --force, or remove their records with `liveway fleet --forget`",
        name_some(obstacles)
    ))
}

/// Fails if any process has a policy that etcd has lost, whether or not it could offer it.
pub(super) fn check_none_is_ahead(members: &[Member]) -> Result<(), Error> {
    let Some(Member { id, .. }) = members.iter().find(|member| member.alive && member.kept.is_some()) else {
        return Ok(());
    };
    Err(Error::Setting(format!("{id} has a newer policy than etcd: see `liveway recover`")))
}

/// The services that have a process in the unit `from`, and no running one in `to`.
pub(super) fn services_missing_in<'a>(to: &str, from: &str, members: &'a [Member]) -> Vec<&'a str> {
    let service = |member: &'a Member| member.id.split('/').next().unwrap_or_default();
    let needed: BTreeSet<_> = members.iter().filter(|member| member.unit == from).map(service).collect();
    let running: BTreeSet<_> =
        members.iter().filter(|member| member.unit == to && member.alive).map(service).collect();
    needed.difference(&running).copied().collect()
}

/// A running process of 0.1.0, in any unit. As a caller or as a server, it takes the old unit for `READ`.
pub(super) fn process_of_first_release(members: &[Member]) -> Option<&Member> {
    members.iter().find(|member| member.alive && member.protocol < PROTOCOL)
}

impl fmt::Display for Obstacle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Silent => write!(f, "{} (silent)", self.id),
            Kind::HasError(error) => write!(f, "{} (has an error: {error})", self.id),
            Kind::NoAnswer => write!(f, "{} (does not answer)", self.id),
        }
    }
}
