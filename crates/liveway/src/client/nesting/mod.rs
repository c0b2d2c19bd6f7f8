//! How client layers that are stacked one by one act as one stack, with anyone's layers between them.
//!
//! - The **outermost** takes the snapshot and the context, and counts the call.
//! - The one with **failover** retries where it stands, so the layers inside it run for each attempt.
//! - The **innermost** takes all other steps, of all the layers, in the stack's own order. So the instance
//!   is picked once, and a layer between sees the service's name.
//!
//! Each passes a [`Handoff`] inwards in the request's extensions, and learns from its [`Inside`] whether it
//! is the innermost. Take `Failover`, a user's layer, and `Unit.and(Balance)` around a transport:
//!
//! | Layer | Outermost | Its `Inside` finds | So it |
//! |---|---|---|---|
//! | `Failover` | yes | a layer | picks nothing, hands each attempt on, and judges only whether to retry |
//! | `Unit.and(Balance)` | no | no layer | picks with all three steps, and settles the attempt |
//!
//! If the user's layer is a `Buffer`, `Failover` cannot tell at first what is inside. It must then act as the
//! innermost, and picks the instance that the whole stack would. `Unit.and(Balance)` *takes the attempt over*:
//! it undoes that pick and makes its own, keeping the instance if it can. From then on `Failover` knows.

mod inside;
mod shared;

use std::sync::Arc;

use http::Request;

pub(super) use self::inside::{Inside, answer_probe};
pub(super) use self::shared::{Handoff, SharedAttempt};
use super::Steps;
use super::attempt::Attempt;
use super::spans::AttemptParent;
use crate::context::Context;
use crate::protocol::body::Body;

/// Where a layer stands among the client layers of one call.
pub(super) struct Nesting {
    /// The attempt of the layer further out, of which this layer's call is a part.
    outer: Option<Arc<SharedAttempt>>,
    /// What is known of the inner service. It is `None` where that does not matter: this layer and those
    /// around it have every step, so no layer further in could add one.
    inside: Option<Arc<Inside>>,
}

impl Nesting {
    /// `steps` are those of this layer and of the layers around it.
    #[inline]
    pub(super) fn new(outer: Option<Arc<SharedAttempt>>, steps: Steps, inside: Option<Arc<Inside>>) -> Self {
        Self { outer, inside: inside.filter(|_| !steps.is_all()) }
    }

    #[inline]
    pub(super) fn is_outermost(&self) -> bool {
        self.outer.is_none()
    }

    /// Whether this one layer is the whole stack.
    #[inline]
    pub(super) fn is_whole_stack(&self) -> bool {
        self.outer.is_none() && self.inside.is_none()
    }

    #[inline]
    pub(super) fn has_layer_inside(&self) -> bool {
        self.inside.as_ref().is_some_and(|inside| inside.is_layer())
    }

    /// Whether it is still unknown if the inner service has a layer of ours in it.
    #[inline]
    pub(super) fn may_hide_a_layer(&self) -> bool {
        self.inside.as_ref().is_some_and(|inside| inside.is_unknown())
    }

    /// The span of the call, unless this layer is the one to make it.
    #[inline]
    pub(super) fn outer_span(&self) -> Option<&AttemptParent> {
        self.outer.as_ref().map(|outer| &outer.call_span)
    }

    /// Tells the layer further out which instance the attempt goes to, so that a retry can avoid it.
    #[inline]
    pub(super) fn tell_of_pick(&self, attempt: &Attempt<'_>) {
        if let Some(outer) =
            self.outer.as_ref().filter(|outer| Arc::ptr_eq(&outer.target, attempt.call.target))
        {
            outer.set_member(attempt.member);
        }
    }

    /// Lets our other layers reach an attempt while the inner service has it. Its reservation moves into the
    /// value returned. The whole stack has no other layers, and shares nothing.
    #[inline]
    pub(super) fn share(
        &self,
        attempt: &mut Attempt<'_>,
        call_span: &AttemptParent,
        has_taken_steps: bool,
        request: &mut Request<Body>,
    ) -> Option<Arc<SharedAttempt>> {
        if self.is_whole_stack() {
            return None;
        }

        let shared = SharedAttempt::new(attempt, call_span, has_taken_steps, request);
        if let Some(outer) = &self.outer {
            outer.set_inner(shared.clone());
        }
        if self.inside.is_some() {
            // A context in the extensions would win over the call's, which has had more added to it.
            if let Some(given) = request.extensions_mut().get_mut::<Context>() {
                *given = attempt.call.context.clone();
            }
            request.extensions_mut().insert(Handoff { steps: attempt.call.steps, attempt: shared.clone() });
        }
        Some(shared)
    }

    /// Cancels the attempt that the layer further out knows as this layer's latest, unless it has been settled. After a
    /// race that may be a loser, which that layer would otherwise judge by the winner's response.
    pub(super) fn cancel_unsettled(&self) {
        if let Some(outer) = &self.outer {
            drop(outer.take_reservation());
        }
    }

    /// Takes back what no other layer has settled of an attempt, and learns what is inside this layer.
    pub(super) fn take_back(&self, shared: &SharedAttempt, attempt: &mut Attempt<'_>, has_response: bool) {
        attempt.reservation = shared.take_reservation();
        attempt.member = shared.member();
        attempt.picking_steps = shared.innermost_steps();
        attempt.number = shared.attempts();
        if shared.is_taken_over() {
            attempt.time_limit = attempt.call.deadline.at;
        }

        match &self.inside {
            Some(inside) if shared.is_taken_over() => inside.found_layer(),
            // An error or a timeout may be that of a layer before ours, and shows nothing.
            Some(inside) if has_response => inside.found_no_layer(),
            _ => {}
        }
    }
}
