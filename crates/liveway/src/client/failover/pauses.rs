//! The instances that have answered a call with `Retry-After`, and where its next attempt can go.

use http::Request;

use crate::client::attempt::Attempt;
use crate::client::balance;
use crate::clock::Nanos;
use crate::protocol::body::Body;

/// The pauses that instances have asked of one call. There is at most one for each of its attempts.
#[derive(Default)]
pub(super) struct Pauses(Vec<Pause>);

#[derive(Clone, Copy)]
struct Pause {
    /// `None` stands for the host in the URL, if the service has no instances.
    member: Option<usize>,
    until: Nanos,
}

/// The instance that can take the next attempt first.
#[derive(Clone, Copy, Default)]
pub(super) struct Opening {
    /// `None` leaves the choice to the attempt.
    pub(super) member: Option<usize>,
    /// When that instance's pause ends, if it has asked for one.
    pub(super) at: Option<Nanos>,
}

impl Pauses {
    pub(super) fn add(&mut self, member: Option<usize>, until: Nanos) {
        self.0.retain(|pause| pause.member != member);
        self.0.push(Pause { member, until });
        self.0.sort_by_key(|pause| pause.until);
    }

    pub(super) fn forget_ended(&mut self, now: Nanos) {
        self.0.retain(|pause| pause.until > now);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Where `request` can go after the `failed` attempt. The `tried` members are avoided if there are others.
    pub(super) fn next_opening(
        &self,
        failed: &Attempt<'_>,
        request: &Request<Body>,
        tried: &[usize],
    ) -> Opening {
        let Some(mut member) = balance::foresee(failed, request, tried) else {
            return self.opening_of(None, failed.member);
        };

        // At first every pause is kept clear of. Then they are accepted one by one, the shortest first.
        let mut avoided = &self.0[..];
        while avoided.iter().any(|pause| pause.member == Some(member)) {
            let members: Vec<_> = avoided.iter().filter_map(|pause| pause.member).collect();
            member = balance::foresee(failed, request, &members).unwrap_or(member);
            if members.contains(&member) {
                avoided = &avoided[1..];
            }
        }
        self.opening_of(Some(member), Some(member))
    }

    fn opening_of(&self, preferred: Option<usize>, expected: Option<usize>) -> Opening {
        let pause = self.0.iter().find(|pause| pause.member == expected);
        Opening { member: preferred, at: pause.map(|pause| pause.until) }
    }
}
