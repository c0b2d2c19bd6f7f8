//! A request under an adaptive concurrency limit: its permit, and what the limit learns from it.
//!
//! The permit is given back when the response begins. So streams and WebSockets count only towards the limit's
//! ceiling, and cannot take up all of a limit that has been lowered.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Response, StatusCode};
use liveway_policy::{Reason, Refusal};

use super::admission::{Verdict, Waited};
use crate::clock::{Clock, Nanos, SECOND};
use crate::protocol::grpc;
use crate::state::concurrency::{AdaptiveLimit, Permit, Sample};

/// A body of unknown length that goes on for longer than this is a stream. Its head says nothing of the service's load.
const LONGEST_BODY: Nanos = SECOND / 10;

/// The adaptive limits that one request is under. Dropping it before the request has ended counts it as given up.
#[derive(Default)]
pub(super) struct AdaptiveTickets(Vec<Ticket>);

pub(super) struct Ticket {
    limit: Arc<AdaptiveLimit>,
    clock: Clock,
    /// `None` once the response has begun.
    permit: Option<Permit>,
    /// Both are `None` until they come about.
    started_at: Option<Nanos>,
    answered_at: Option<Nanos>,
    concurrency: u32,
}

/// What a request's end says about the service.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Served,
    /// The service failed, or the caller gave up.
    Failed,
    /// The request was at fault, or was of a kind that is not measured.
    Unmeasured,
}

impl Ending {
    /// `None` if that depends on how the body goes on.
    fn of_head<R: http_body::Body>(response: &Response<R>, is_grpc: bool) -> Option<Self> {
        let status = response.status();
        if is_grpc {
            response.body().is_end_stream().then(|| Self::of_grpc(response.headers()))
        } else if status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT {
            Some(Self::Failed)
        } else if status.is_client_error() || status.is_informational() {
            Some(Self::Unmeasured)
        } else {
            response.body().size_hint().exact().map(|_| Self::Served)
        }
    }

    pub(super) fn of_grpc(fields: &HeaderMap) -> Self {
        match grpc::status(fields) {
            Some(grpc::OK) => Self::Served,
            Some(code) if code != grpc::CANCELLED && !grpc::is_server_failure(code) => Self::Unmeasured,
            _ => Self::Failed,
        }
    }
}

impl Ticket {
    fn new(limit: Arc<AdaptiveLimit>, permit: Permit, clock: Clock) -> Self {
        let concurrency = limit.usage().in_use;
        Self { limit, clock, permit: Some(permit), started_at: None, answered_at: None, concurrency }
    }

    fn end(mut self, ending: Ending) {
        self.permit = None;
        let now = self.clock.now();
        let Some(started_at) = self.started_at else { return };
        let answered_at = self.answered_at.unwrap_or(now);

        let is_stream = now - answered_at > LONGEST_BODY;
        if ending != Ending::Unmeasured && !is_stream {
            let took = answered_at.saturating_sub(started_at);
            let has_failed = ending == Ending::Failed;
            self.limit.record(Sample { started_at, took, concurrency: self.concurrency, has_failed }, now);
        }
    }
}

impl AdaptiveTickets {
    /// Takes a permit of `limit`, unless the request has one. It waits for up to `max_wait`, or for longer if the
    /// limit asks for that and there is the `time_left`.
    pub(super) fn acquire(
        &mut self,
        limit: &Arc<AdaptiveLimit>,
        max_wait: Duration,
        time_left: Duration,
        clock: Clock,
    ) -> Result<Verdict, Refusal> {
        if self.0.iter().any(|ticket| Arc::ptr_eq(&ticket.limit, limit)) {
            return Ok(Verdict::Pass);
        }

        let mut permit = limit.permits.try_acquire();
        let mut max_wait = max_wait;
        if permit.is_none() {
            // Hearing that it is full may raise the limit.
            max_wait = max_wait.max(limit.note_full(clock.now())).min(time_left);
            permit = limit.permits.try_acquire();
        }

        let limit = limit.clone();
        match permit {
            Some(permit) => {
                self.add(Ticket::new(limit, permit, clock));
                Ok(Verdict::Pass)
            }
            None if max_wait.is_zero() => Err(Reason::ConcurrencyLimited.into()),
            None => Ok(Verdict::Wait(Box::pin(async move {
                let permit = limit.permits.clone().acquire(max_wait).await?;
                Ok(Waited::AdaptiveTicket(Ticket::new(limit, permit, clock)))
            }))),
        }
    }

    pub(super) fn add(&mut self, ticket: Ticket) {
        self.0.push(ticket);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes that the handler starts. What the request has waited for before is not the service's latency.
    #[inline]
    pub(super) fn start(&mut self) {
        for ticket in &mut self.0 {
            ticket.started_at = Some(ticket.clock.now());
        }
    }

    /// Gives the permits back, and ends the request if its head says how it has gone.
    pub(super) fn answered<R: http_body::Body>(&mut self, response: &Response<R>, is_grpc: bool) {
        for ticket in &mut self.0 {
            ticket.answered_at = Some(ticket.clock.now());
            ticket.permit = None;
        }
        if let Some(ending) = Ending::of_head(response, is_grpc) {
            self.end(ending);
        }
    }

    #[inline]
    pub(super) fn end(&mut self, ending: Ending) {
        while let Some(ticket) = self.0.pop() {
            ticket.end(ending);
        }
    }
}

impl Drop for AdaptiveTickets {
    #[inline]
    fn drop(&mut self) {
        self.end(Ending::Failed);
    }
}
