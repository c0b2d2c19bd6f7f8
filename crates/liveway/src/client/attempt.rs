//! One attempt of a call.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Steps;
use super::call::{Call, after};
use super::reservation::Reservation;
use super::spans::AttemptSpans;
use crate::clock::{Nanos, SECOND};
use crate::transport::{Endpoint, TimeLimit};

/// An instance is sent the time left in whole milliseconds, so its timer may run out a little before ours.
pub(super) const TIMER_SLACK: Nanos = SECOND / 500;

/// What an attempt is told of all that has gone before it.
#[derive(Clone, Default)]
pub(super) struct Plan {
    /// How many attempts the call has made.
    pub(super) earlier: u32,
    /// How many of them may have reached an instance.
    pub(super) earlier_sent: u32,
    /// The members of the pool that they went to, each once.
    pub(super) tried: Vec<usize>,
    /// The member to go to, if this attempt's routing could have chosen it.
    pub(super) preferred: Option<usize>,
    /// The steps that a layer further out has already taken for this attempt. What they spend or count
    /// is not spent or counted again.
    pub(super) taken: Steps,
    /// If the attempt may be hedged, where the layer that picks its instance says which that is.
    pub(super) pick: Option<Arc<Mutex<Option<Pick>>>>,
}

/// The instance that an attempt goes to.
#[derive(Clone, Copy)]
pub(super) struct Pick {
    pub(super) member: usize,
    /// The steps by which it was picked.
    pub(super) steps: Steps,
}

/// All that belongs to one attempt. Dropping it cancels the attempt.
pub(super) struct Attempt<'c> {
    pub(super) call: &'c Call<'c>,
    pub(super) plan: Plan,
    /// Counts from 1. If a failover layer further in has retried, it ends as the number of that layer's last.
    pub(super) number: u32,
    /// When the clock was last read.
    pub(super) now: Nanos,
    /// When the attempt is given up: at its own timeout, or at the call's deadline.
    pub(super) time_limit: Nanos,
    /// The member of the pool that it goes to, once that is picked.
    pub(super) member: Option<usize>,
    /// The steps by which that member is picked. A layer further in may have added to the call's.
    pub(super) picking_steps: Steps,
    /// `None` until the first step reserves something, and while another layer has it.
    pub(super) reservation: Option<Reservation>,
    /// Whether the response is a success. It stays `None` while a gRPC status is still to come.
    pub(super) is_success: Option<bool>,
    pub(super) spans: AttemptSpans,
}

impl<'c> Attempt<'c> {
    #[inline]
    pub(super) fn new(call: &'c Call<'c>, plan: Plan, now: Nanos) -> Self {
        Self {
            call,
            number: plan.earlier + 1,
            plan,
            now,
            time_limit: call.deadline.at,
            member: None,
            picking_steps: call.steps,
            reservation: None,
            is_success: None,
            spans: AttemptSpans::none(),
        }
    }

    #[inline]
    pub(super) fn read_clock(&mut self) {
        self.now = self.call.clock().now();
    }

    /// Whether the call has this step, and no layer further out has taken it for this attempt.
    #[inline]
    pub(super) fn has_yet_to_take(&self, step: Steps) -> bool {
        self.call.steps.difference(self.plan.taken).contains(step)
    }

    #[inline]
    pub(super) fn reserve(&mut self) -> &mut Reservation {
        self.reservation.get_or_insert_with(|| Reservation::new(self.call.target, self.call.effective))
    }

    /// Starts the attempt's own timeout.
    #[inline]
    pub(super) fn start_timeout(&mut self) {
        if self.call.steps.contains(Steps::FAILOVER) {
            let timeout = self.call.effective.cluster.attempt_timeout;
            self.time_limit = self.time_limit.min(after(self.now, timeout));
        }
    }

    /// Whether its time limit is its own timeout, which leaves time for another attempt.
    pub(super) fn has_own_timeout(&self) -> bool {
        self.time_limit < self.call.deadline.at
    }

    /// Whether the instance's timer, which is set to the attempt's limit, may have run out.
    #[inline]
    pub(super) fn is_at_limit(&self) -> bool {
        self.now.saturating_add(TIMER_SLACK) >= self.time_limit
    }

    #[inline]
    pub(super) fn endpoint(&self) -> Option<Endpoint> {
        let instance = self.call.target.pool.members[self.member?].instance.clone();
        Some(Endpoint::new(instance, self.number, TimeLimit::at(self.call.clock(), self.time_limit)))
    }
}
