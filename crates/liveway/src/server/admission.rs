//! What is known and held of one request between its arrival and its handler.

use std::sync::Arc;

use http::HeaderValue;
use liveway_policy::Refusal;
use smallvec::SmallVec;

use super::Steps;
use super::adaptive_limit::{AdaptiveTickets, Ticket};
use crate::BoxFuture;
use crate::clock::{Clock, Nanos};
use crate::context::{Context, RemovedKeys};
use crate::protocol::unserved::Unserved;
use crate::runtime::counters::Timer;
use crate::runtime::quota_headers::QuotaHeaders;
use crate::runtime::view::View;
use crate::runtime::write_epoch::RunningWrite;
use crate::state::concurrency::Permit;

/// One request's way through the steps of one layer. Most requests take them all at once. One that
/// must wait leaves off, and later goes on where it was.
pub(super) struct Admission {
    /// The steps that are left.
    pub(super) steps: Steps,
    pub(super) is_grpc: bool,
    /// Empty until a step needs it.
    pub(super) context: Context,
    /// Whether this layer has made the context, and is to make it current.
    pub(super) owns_context: bool,
    /// Whether a step has changed the context since it was put in the request's extensions.
    pub(super) has_changed_context: bool,
    pub(super) hold: Hold,
    /// Counts the request, if this layer is the one to do so.
    pub(super) timer: Option<Timer>,
    /// Whether this layer tells the server span of the request. That span is active while the steps are taken.
    pub(super) is_traced: bool,
    /// At an edge, the keys that it has removed and has yet to remember.
    pub(super) removed_keys: Option<RemovedKeys>,
    /// When the request arrived, if the clock was read then and the request has not waited since.
    pub(super) now: Option<Nanos>,
    /// The user that a variable function has found.
    pub(super) looked_up_user: Option<String>,
    /// How many of the policy's concurrency limits the request has passed.
    pub(super) concurrency_limits_passed: usize,
    pub(super) quota_headers: QuotaHeaders,
    /// Set if the guard has refused the request, and its caller may send it again.
    pub(super) unserved: Option<Unserved>,
    /// The view under which the guard has judged a write, if that is later than the one that it arrived under.
    pub(super) later_view: Option<Arc<View>>,
    /// At an edge, the service that the caller says it is. It is believed only if it authenticates.
    pub(super) claimed_caller: Option<HeaderValue>,
}

/// What a request holds until its response body ends or is dropped.
#[derive(Default)]
pub(super) struct Hold {
    pub(super) permits: SmallVec<[Permit; 2]>,
    /// The permits of a request that may open a socket. Its session can hold them for longer.
    pub(super) shared_permits: Option<Arc<[Permit]>>,
    pub(super) adaptive_tickets: AdaptiveTickets,
    pub(super) write: Option<RunningWrite>,
}

/// What a step says of a request.
pub(super) enum Verdict {
    Pass,
    Wait(Wait),
}

pub(super) type Wait = BoxFuture<Result<Waited, Refusal>>;

/// What a request has waited for.
pub(super) enum Waited {
    User(String),
    Permit(Permit),
    AdaptiveTicket(Ticket),
    Turn,
    /// Redis has decided, and the request's turn has come unless it is refused.
    #[cfg(feature = "redis")]
    SharedLimits(Result<(), Refusal>, QuotaHeaders),
}

impl Admission {
    #[inline]
    pub(super) fn new(steps: Steps, is_grpc: bool) -> Self {
        Self {
            steps,
            is_grpc,
            context: Context::new(),
            owns_context: false,
            has_changed_context: false,
            hold: Hold::default(),
            timer: None,
            is_traced: false,
            removed_keys: None,
            now: None,
            looked_up_user: None,
            concurrency_limits_passed: 0,
            quota_headers: QuotaHeaders::default(),
            unserved: None,
            later_view: None,
            claimed_caller: None,
        }
    }

    /// Crosses a step off. False if it was not left to take.
    #[inline]
    pub(super) fn take(&mut self, step: Steps) -> bool {
        let was_left = self.steps.contains(step);
        self.steps.remove(step);
        was_left
    }

    /// The time, without reading the clock again where that can be helped.
    #[inline]
    pub(super) fn now(&self, clock: Clock) -> Nanos {
        self.now.unwrap_or_else(|| clock.now())
    }

    /// The name of the calling service, if it has given one.
    pub(super) fn caller(&self) -> Option<&str> {
        match &self.claimed_caller {
            Some(name) => name.to_str().ok(),
            None => self.context.consumer(),
        }
    }

    pub(super) fn resume(&mut self, waited: Waited) -> Result<(), Refusal> {
        self.now = None;
        match waited {
            Waited::User(user) => self.looked_up_user = Some(user),
            Waited::Permit(permit) => self.hold.permits.push(permit),
            Waited::AdaptiveTicket(ticket) => self.hold.adaptive_tickets.add(ticket),
            Waited::Turn => {}
            #[cfg(feature = "redis")]
            Waited::SharedLimits(verdict, quota_headers) => {
                self.quota_headers = quota_headers;
                return verdict;
            }
        }
        Ok(())
    }
}

impl Hold {
    #[inline]
    pub(super) fn release(&mut self) {
        // The permits go back in the reverse of the order in which they were taken.
        while self.permits.pop().is_some() {}
        self.shared_permits = None;
        self.write = None;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.permits.is_empty()
            && self.shared_permits.is_none()
            && self.adaptive_tickets.is_empty()
            && self.write.is_none()
    }
}
