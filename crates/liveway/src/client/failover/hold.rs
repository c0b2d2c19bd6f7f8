//! Holding a call while a shift moves its user.
//!
//! A call is held if this process's policy has stopped it, or if a guard has turned it away because the two
//! processes heard of the shift at different times. Either way it has not run, so its method does not matter.
//!
//! A call is not held if the shift may be waiting for a write that in turn waits for the call.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::Request;
use liveway_policy::Reason;
use liveway_policy::space::{StoppedUsers, Unit};

use super::retries::release;
use crate::client::call::Call;
use crate::client::failure::{AttemptFailure, OwnAnswer, reason_of};
use crate::clock::{Nanos, SECOND, within};
use crate::protocol::body::Body;
use crate::protocol::saved::SavedRequest;
use crate::runtime::store::Store;
use crate::runtime::view::View;

/// The longest time for which one call is held.
const LONGEST_HOLD: Nanos = 5 * SECOND;
/// The pause before a request that was turned away is sent again under the same policy. It doubles each time.
const FIRST_PAUSE: Nanos = SECOND / 100;
const LONGEST_PAUSE: Nanos = SECOND / 5;

/// The waiting of one call.
pub(in crate::client) struct Hold<'c> {
    /// The call as it was first made.
    call: &'c Call<'c>,
    /// When the call is given up.
    until: Nanos,
    pause: Nanos,
    is_counted: bool,
}

impl<'c> Hold<'c> {
    pub(in crate::client) fn new(call: &'c Call<'c>) -> Self {
        let until = call.deadline.at.min(call.clock().now() + LONGEST_HOLD);
        Self { call, until, pause: FIRST_PAUSE, is_counted: false }
    }

    /// Waits until the call is worth making again, and returns the view to make it under. With `None`, the caller
    /// is to hear of the `failure`. A response in that is read, so that its connection is free meanwhile.
    pub(in crate::client) async fn wait(
        &mut self,
        failed_under: &Arc<View>,
        failure: &mut AttemptFailure,
        request: &SavedRequest,
    ) -> Option<Arc<View>> {
        let head = request.head();
        if !is_caused_by_shift(failure, &self.call.under(failed_under, &head)?, &head) {
            return None;
        }

        let settings = self.call.settings();
        let store = settings.store.upgrade()?;
        let _place = settings.hold_room.enter(request.kept_bytes())?;
        release(self.call, failure).await;

        let clock = settings.clock;
        let resend_at = clock.now() + self.pause;
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        let mut new_policies = store.new_policies.subscribe();
        while clock.now() < self.until {
            let view = store.view.load_full();
            let call = self.call.under(&view, &head)?;
            let stopped_unit = stopped_unit(&call, &head);
            if is_awaited_here(&call, &store) || stopped_unit.is_some_and(|unit| is_awaited_in(unit, &call)) {
                return None;
            }

            let is_same_policy = Arc::ptr_eq(&view.snapshot.policy, &failed_under.snapshot.policy);
            let wake_at = match stopped_unit {
                Some(_) => self.until,
                None if is_same_policy && clock.now() < resend_at => resend_at.min(self.until),
                None => return Some(view),
            };

            self.count();
            within(wake_at, clock, new_policies.changed()).await;
        }
        None
    }

    fn count(&mut self) {
        if !std::mem::replace(&mut self.is_counted, true) {
            self.call.target.state.traffic.held.fetch_add(1, Relaxed);
        }
    }
}

fn is_caused_by_shift(failure: &AttemptFailure, call: &Call<'_>, head: &Request<Body>) -> bool {
    match failure {
        AttemptFailure::TurnedAway(_) => true,
        AttemptFailure::Own { response, kind: OwnAnswer::Refused } => {
            let reason = reason_of(response);
            let has_nowhere_to_go =
                matches!(reason, Some(Reason::UnitUnavailable | Reason::NoInstance | Reason::NoCell));
            has_nowhere_to_go && stopped_unit(call, head).is_some()
        }
        _ => false,
    }
}

/// The unit in which the call's own view has stopped it.
fn stopped_unit<'c>(call: &'c Call<'_>, head: &'c Request<Body>) -> Option<&'c Unit> {
    // A user has one unit, so nothing is drawn.
    let mut draw = fastrand::Rng::with_seed(0);
    call.route_query(head, call.steps).stopped_unit(&call.target.pool, &mut draw)
}

/// Whether the call is part of a write of this process, while the shift still waits for some of those. It may be
/// that very write.
fn is_awaited_here(call: &Call<'_>, store: &Store) -> bool {
    let is_in_old_unit = call.view.own_unit().is_some_and(|unit| unit.stop.is_some());
    call.context.is_of_write() && is_in_old_unit && store.has_awaited_writes()
}

/// Whether the call is part of a caller's write in `unit`, and the shift waits for every write there. If it stops
/// only the users who move, their writes have ended before it stops such calls.
fn is_awaited_in(unit: &Unit, call: &Call<'_>) -> bool {
    let stops_everyone = unit.stop.as_ref().is_some_and(|stop| stop.users == StoppedUsers::WholeUnit);
    stops_everyone && call.keys().is_in_write_of(&unit.code)
}
