//! The instances that have answered a call with `Retry-After`, and where its next attempt can go.

use http::Request;

use crate::client::attempt::Attempt;
use crate::client::balance;
use crate::clock::Nanos;
use crate::protocol::body::Body;

/// The pauses that instances have asked of one call. There is at most one for each of its attempts, and the
/// one that ends first is first.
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
pub(super) struct Destination {
    /// `None` leaves the choice to the attempt.
    pub(super) member: Option<usize>,
    /// When that instance's pause ends, if it has asked for one.
    pub(super) paused_until: Option<Nanos>,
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

    /// Where `request` can go soonest after the `failed` attempt. The `tried` members are avoided if there are others.
    pub(super) fn soonest_destination(
        &self,
        failed: &Attempt<'_>,
        request: &Request<Body>,
        tried: &[usize],
    ) -> Destination {
        let Some(usual) = balance::next_member(failed, request, tried) else {
            return Destination { member: None, paused_until: self.end_of(failed.member) };
        };
        let member = match self.end_of(Some(usual)) {
            None => usual,
            Some(_) => self.least_paused(failed, request).unwrap_or(usual),
        };
        Destination { member: Some(member), paused_until: self.end_of(Some(member)) }
    }

    /// Of the members that routing allows, one that has asked for no pause, or else the one whose pause ends first.
    fn least_paused(&self, failed: &Attempt<'_>, request: &Request<Body>) -> Option<usize> {
        let paused: Vec<_> = self.0.iter().filter_map(|pause| pause.member).collect();
        // The first round avoids all of them, and each further round lets one more in. Routing returns a member
        // that it was to avoid only if it has no other.
        (0..paused.len()).find_map(|let_in| {
            let avoided = &paused[let_in..];
            balance::next_member(failed, request, avoided).filter(|member| !avoided.contains(member))
        })
    }

    fn end_of(&self, member: Option<usize>) -> Option<Nanos> {
        self.0.iter().find(|pause| pause.member == member).map(|pause| pause.until)
    }
}
