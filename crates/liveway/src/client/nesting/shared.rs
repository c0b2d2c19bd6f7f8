//! What a layer shares of an attempt with the client layers inside and outside it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::uri::{Authority, Scheme};
use http::{Request, Uri, Version};
use parking_lot::Mutex;

use crate::client::Steps;
use crate::client::attempt::{Attempt, Plan};
use crate::client::call::Deadline;
use crate::client::reservation::Reservation;
use crate::client::spans::AttemptParent;
use crate::context::Context;
use crate::protocol::body::Body;
use crate::runtime::callee::Target;
use crate::runtime::view::View;
use crate::transport::Endpoint;

/// In the extensions of a request that a layer passes inwards.
#[derive(Clone)]
pub(in crate::client) struct Handoff {
    /// The steps of all the layers that the request has passed.
    pub(in crate::client) steps: Steps,
    pub(in crate::client) attempt: Arc<SharedAttempt>,
}

/// One attempt of one layer, while the inner service has it.
pub(in crate::client) struct SharedAttempt {
    pub(in crate::client) view: Arc<View>,
    pub(in crate::client) target: Arc<Target>,
    pub(in crate::client) context: Context,
    pub(in crate::client) deadline: Deadline,
    pub(super) call_span: AttemptParent,
    steps: Steps,
    /// The plan by which a layer inside goes on.
    plan: Plan,
    /// How the request named the service, if this layer has pointed it at an instance since.
    original: Option<Destination>,
    is_taken_over: AtomicBool,
    progress: Mutex<Progress>,
}

struct Destination {
    scheme: Option<Scheme>,
    authority: Option<Authority>,
    version: Version,
}

struct Progress {
    /// The first layer to see the attempt's outcome takes the reservation from here, and records that outcome.
    /// Normally that is the layer that made it. If a user's timeout cuts that layer off, it is one further out.
    reservation: Option<Reservation>,
    member: Option<usize>,
    /// The latest attempt of the layer that has taken over.
    inner: Option<Arc<SharedAttempt>>,
}

impl SharedAttempt {
    pub(super) fn new(
        attempt: &mut Attempt<'_>,
        call_span: &AttemptParent,
        has_taken_steps: bool,
        request: &Request<Body>,
    ) -> Arc<Self> {
        let call = attempt.call;
        let mut plan = attempt.plan.clone();
        let mut original = None;
        if has_taken_steps {
            plan.preferred = attempt.member;
            plan.taken = call.steps;
            original = Some(Destination::of(request));
        }

        Arc::new(Self {
            view: call.view.clone(),
            target: call.target.clone(),
            context: call.context.clone(),
            deadline: call.deadline,
            call_span: call_span.clone(),
            steps: call.steps,
            plan,
            original,
            is_taken_over: AtomicBool::new(false),
            progress: Mutex::new(Progress {
                reservation: attempt.reservation.take(),
                member: attempt.member,
                inner: None,
            }),
        })
    }

    /// Whether the request still goes to this attempt's service, by its name or to the instance picked.
    pub(in crate::client) fn is_still_the_target_of(&self, request: &Request<Body>) -> bool {
        let uri = request.uri();
        let is_named =
            self.view.snapshot.target_of(uri).is_some_and(|target| Arc::ptr_eq(target, &self.target));
        is_named || request.extensions().get::<Endpoint>().is_some_and(|endpoint| endpoint.is_target_of(uri))
    }

    /// Gives the attempt to a layer inside, and returns the plan by which that one goes on.
    ///
    /// If this layer has picked an instance, the pick is undone. The layer inside picks with more steps, and
    /// prefers that instance. Any routing keys that this layer has written are still in the headers.
    pub(in crate::client) fn take_over(&self, request: &mut Request<Body>) -> Plan {
        self.is_taken_over.store(true, Relaxed);
        if let Some(original) = &self.original {
            original.restore(request);
            let mut progress = self.progress.lock();
            progress.member = None;
            if let Some(reservation) = progress.reservation.take() {
                reservation.withdraw();
            }
        }
        self.plan.clone()
    }

    pub(in crate::client) fn is_taken_over(&self) -> bool {
        self.is_taken_over.load(Relaxed)
    }

    /// How many attempts the call has made, with those of a failover layer inside.
    pub(in crate::client) fn attempts(&self) -> u32 {
        self.progress.lock().inner.as_ref().map_or(self.plan.earlier + 1, |inner| inner.attempts())
    }

    /// The steps of the innermost layer that the attempt has reached, with those of the layers around it.
    pub(super) fn innermost_steps(&self) -> Steps {
        self.progress.lock().inner.as_ref().map_or(self.steps, |inner| inner.innermost_steps())
    }

    pub(super) fn set_member(&self, member: Option<usize>) {
        self.progress.lock().member = member;
    }

    pub(super) fn set_inner(&self, inner: Arc<Self>) {
        self.progress.lock().inner = Some(inner);
    }

    /// The member of the pool that the innermost layer has picked.
    pub(super) fn member(&self) -> Option<usize> {
        let progress = self.progress.lock();
        // A call that was held has gone on under a later policy, whose pool is another.
        let inner = progress.inner.as_ref().filter(|inner| Arc::ptr_eq(&inner.target, &self.target));
        inner.and_then(|inner| inner.member()).or(progress.member)
    }

    /// The reservation of this attempt or of the one inside it, unless another layer has taken it.
    pub(super) fn take_reservation(&self) -> Option<Reservation> {
        let mut progress = self.progress.lock();
        progress.reservation.take().or_else(|| progress.inner.as_ref()?.take_reservation())
    }
}

impl Destination {
    fn of(request: &Request<Body>) -> Self {
        let uri = request.uri();
        Self {
            scheme: uri.scheme().cloned(),
            authority: uri.authority().cloned(),
            version: request.version(),
        }
    }

    /// Makes the request name the service again. Its path stays, as a layer between may have changed that.
    fn restore(&self, request: &mut Request<Body>) {
        let mut parts = request.uri().clone().into_parts();
        parts.scheme.clone_from(&self.scheme);
        parts.authority.clone_from(&self.authority);
        if let Ok(uri) = Uri::from_parts(parts) {
            *request.uri_mut() = uri;
        }
        *request.version_mut() = self.version;
        request.extensions_mut().remove::<Endpoint>();
    }
}
