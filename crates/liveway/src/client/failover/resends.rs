//! Sending a request again that no instance can have processed.
//!
//! A resend is not a retry. It happens at once and under any policy, and spends neither the policy's `retry` nor
//! the service's budget.

use liveway_policy::service::Mode;

use crate::client::attempt::Attempt;
use crate::client::balance;
use crate::clock::{Nanos, SECOND};
use crate::protocol::saved::SavedRequest;

/// The most resends in one call.
const MAX_RESENDS: u32 = 64;
/// The most of them that follow a failure at an instance which had failed the call before.
const MAX_AFTER_REPEATED_FAILURES: u32 = 3;
/// Without `failover`, no resend begins later in a call than this. A dead region must not be tried to its end.
const RESEND_TIME: Nanos = 5 * SECOND;

/// Why a request never ran.
#[derive(Clone, Copy)]
pub(super) enum NeverRan {
    /// No connection could be made.
    Unreachable,
    /// A connection did not take the request, though its instance may take it on another.
    NotTaken,
}

/// The resends of one call so far.
#[derive(Default)]
pub(super) struct Resends {
    total: u32,
    after_repeated_failures: u32,
}

impl Resends {
    /// Spends a resend, if one is left and may help. The plan of the `failed` attempt does not list its own
    /// instance as tried, and `tried` does.
    pub(super) fn spend(
        &mut self,
        cause: NeverRan,
        failed: &Attempt<'_>,
        request: &SavedRequest,
        tried: &[usize],
    ) -> bool {
        let call = failed.call;
        let is_failover = call.retry.mode == Mode::Failover;
        let is_repeated = failed.member.map_or(self.total > 0, |member| failed.plan.tried.contains(&member));

        let may_help = match cause {
            NeverRan::NotTaken => !is_repeated || self.after_repeated_failures < MAX_AFTER_REPEATED_FAILURES,
            // Once an instance has come round again, there is no other to turn to at once.
            NeverRan::Unreachable if is_failover => !is_repeated,
            NeverRan::Unreachable => balance::next_member(failed, &request.head(), tried)
                .is_some_and(|next| !tried.contains(&next)),
        };
        let is_in_time = is_failover || failed.now.saturating_sub(call.started_at) < RESEND_TIME;
        if !may_help || !is_in_time || self.total >= MAX_RESENDS {
            return false;
        }

        self.total += 1;
        self.after_repeated_failures += u32::from(is_repeated);
        true
    }
}
