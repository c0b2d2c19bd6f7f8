//! Holding a call while a shift moves its user.
//!
//! A call is held if this process's policy has stopped it, or if a guard has turned it away because the two
//! processes heard of the shift at different times. Either way it has not run, so its method does not matter.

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
pub(in crate::client) struct Hold {
    /// When the call is given up.
    until: Nanos,
    pause: Nanos,
    is_counted: bool,
}

impl Hold {
    /// Whether a shift may be the cause of a failure. This is quick to tell, and [`Self::wait`] makes sure.
    pub(in crate::client) fn may_help(call: &Call<'_>, failure: &AttemptFailure) -> bool {
        match failure {
            AttemptFailure::TurnedAway(_) => true,
            AttemptFailure::Own { response, kind: OwnAnswer::Refused } => {
                let has_nowhere_to_go = matches!(
                    reason_of(response),
                    Some(Reason::UnitUnavailable | Reason::NoInstance | Reason::NoCell)
                );
                has_nowhere_to_go && call.is_write && call.view.is_near_shift()
            }
            _ => false,
        }
    }

    pub(in crate::client) fn new(call: &Call<'_>) -> Self {
        let until = call.deadline.at.min(call.clock().now() + LONGEST_HOLD);
        Self { until, pause: FIRST_PAUSE, is_counted: false }
    }

    /// Waits until `call`, which has just failed, is worth making again, and returns the view to make it under.
    /// With `None`, the caller is to hear of the `failure`.
    pub(in crate::client) async fn wait(
        &mut self,
        call: &Call<'_>,
        failure: &mut AttemptFailure,
        request: &SavedRequest,
    ) -> Option<Arc<View>> {
        let head = request.head();
        let was_turned_away = matches!(failure, AttemptFailure::TurnedAway(_));
        let is_by_shift =
            was_turned_away || Self::may_help(call, failure) && stopped_unit(call, &head).is_some();
        if !is_by_shift {
            return None;
        }

        let store = call.settings().store.upgrade()?;
        let _place = call.settings().hold_room.enter(request.kept_bytes())?;
        release(call, failure).await;

        let clock = call.clock();
        let resend_at = clock.now() + self.pause;
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        let mut new_policies = store.new_policies.subscribe();
        while clock.now() < self.until {
            let view = store.view.load_full();
            let is_same_policy = Arc::ptr_eq(&view.snapshot.policy, &call.view.snapshot.policy);
            let call_now = call.under(&view, &head)?;
            let stopped_unit = stopped_unit(&call_now, &head);
            if would_hold_up_shift(&call_now, stopped_unit, &store) {
                return None;
            }

            let wake_at = match stopped_unit {
                Some(_) => self.until,
                None if is_same_policy && clock.now() < resend_at => resend_at.min(self.until),
                None => return Some(view),
            };

            self.count(call);
            within(wake_at, clock, new_policies.changed()).await;
        }
        None
    }

    fn count(&mut self, call: &Call<'_>) {
        if !std::mem::replace(&mut self.is_counted, true) {
            call.target.state.traffic.held.fetch_add(1, Relaxed);
        }
    }
}

fn stopped_unit<'c>(call: &'c Call<'_>, head: &'c Request<Body>) -> Option<&'c Unit> {
    // A user has one unit, so nothing is drawn.
    let mut draw = fastrand::Rng::with_seed(0);
    call.route_query(head, call.steps).stopped_unit(&call.target.pool, &mut draw)
}

/// Whether the shift may be waiting for a write that in turn waits for this call.
///
/// That is rare, because a shift first lets such calls through. It cannot do so in a fleet with processes of 0.1.0.
fn would_hold_up_shift(call: &Call<'_>, stopped_unit: Option<&Unit>, store: &Store) -> bool {
    let is_in_stopped_process =
        call.context.is_of_write() && call.view.own_unit().is_some_and(|unit| unit.stop.is_some());
    let is_in_callers_stopped_write = stopped_unit.is_some_and(|unit| {
        let stops_everyone = unit.stop.as_ref().is_some_and(|stop| stop.users == StoppedUsers::WholeUnit);
        stops_everyone && call.keys().is_in_write_of(&unit.code)
    });
    (is_in_stopped_process && store.has_awaited_writes()) || is_in_callers_stopped_write
}
