//! One attempt, from the breakers to the response's head.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use bytes::BytesMut;
use http::request::Parts;
use http::uri::{PathAndQuery, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use liveway_policy::route::{Scope, outgoing};
use liveway_policy::service::Breaker;
use liveway_policy::{Instance, keys};
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::answer::Answered;
use super::attempt::Attempt;
use super::failover::within;
use super::job::Job;
use super::relay::{Local, Relay};
use super::{Inner, Step};
use crate::clock::{NEVER, Nanos, nanos};
use crate::{Body, CallError, Reason, Refusal, deadline, rate_limit, reply};

/// How an attempt ended.
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(super) enum Ended {
    Answered(Answered),
    Failed(CallError),
    /// The attempt's own limit passed, and not the deadline.
    TimedOut,
    /// With the status or code of an injected fault.
    Refused(Refusal, Option<u16>),
    Degraded(Box<Response<Body>>),
}

impl Ended {
    pub(super) fn refused(refusal: Refusal) -> Self {
        Self::Refused(refusal, None)
    }

    /// Whether no policy would try again after this.
    pub(super) fn is_final(&self) -> bool {
        matches!(self, Self::Answered(Answered { listed: false, .. }) | Self::Refused(..) | Self::Degraded(_))
    }
}

thread_local! {
    /// Header values are cut from here, so that many requests share one allocation.
    static ARENA: RefCell<BytesMut> = RefCell::default();
}

impl Job<'_> {
    /// Makes attempt `number`, counted from 0, and says in `member` which instance it went to.
    #[inline]
    pub(super) async fn send<S: Inner>(
        &self,
        inner: &mut S,
        mut head: Parts,
        body: Body,
        number: u32,
        mut now: Nanos,
        member: &mut Option<usize>,
    ) -> Ended {
        let (clock, late) = (self.view.process.clock, || Ended::refused(Reason::DeadlineExceeded.into()));
        if now >= self.deadline {
            return late();
        }
        let outer = self.relay.as_ref().and_then(|relay| relay.attempt.lock().0.take());
        let mut attempt = outer.unwrap_or_else(|| Attempt::new(self.target, self.node, now));
        // An open breaker answers before anything is waited for or spent.
        if self.steps.contains(Step::BREAKER)
            && let Err(open) = attempt.pass_breakers(self.node, &self.request(&head), now)
        {
            return self.degrade(open, head.uri.path());
        }
        // The instance is picked after every wait but a fault's, so that it is picked on fresh knowledge.
        let is_limited =
            self.steps.contains(Step::RATE) && !self.target.state.nodes[self.node.index].rates.is_empty();
        let at_once =
            if is_limited { Poll::Pending } else { poll_fn(|cx| Poll::Ready(inner.poll_ready(cx))).await };
        match at_once {
            Poll::Ready(Ok(())) => {}
            Poll::Ready(Err(error)) => return Ended::Failed(error),
            Poll::Pending => match within(
                self.deadline,
                clock,
                Box::pin(self.wait_for_turn(inner, &head, is_limited)).as_mut(),
            )
            .await
            {
                Some(Ok(())) => now = clock.now(),
                Some(Err(ended)) => return ended,
                None => return late(),
            },
        }
        let span = if self.span.is_none() {
            Span::none()
        } else {
            tracing::info_span!(
                "liveway.attempt",
                number,
                instance = Empty,
                unit = Empty,
                cell = Empty,
                lane = Empty,
                lane_fallback = Empty
            )
        };
        let scope = Scope::of(&self.view.snapshot.policy, &self.view.snapshot.here, self.keys());
        if let Err(refusal) = self.pick(&mut attempt, &head, scope, now, &span) {
            return Ended::refused(refusal);
        }
        attempt.sent_at = now;
        let own_limit = self.node.cluster.attempt_timeout.filter(|_| self.steps.contains(Step::FAILOVER));
        let limit = own_limit.map_or(NEVER, |timeout| now + nanos(timeout)).min(self.deadline);
        *member = attempt.member;
        if self.steps.contains(Step::FAULT) && !self.node.faults.is_empty() {
            match within(limit, clock, Box::pin(self.inject_faults(&head)).as_mut()).await {
                Some(None) => now = clock.now(),
                Some(Some(injected)) => return injected,
                None => return self.expire(Some(attempt), limit),
            }
        }
        let path = self.grpc.then(|| head.uri.path_and_query().cloned()).flatten();
        if let Err(refusal) = self.address(
            &mut head,
            attempt.member,
            scope,
            number,
            (limit != NEVER).then(|| limit.saturating_sub(now)),
        ) {
            return Ended::refused(refusal);
        }
        let mut attempt = Some(attempt);
        let relay = self.relay.as_ref().filter(|_| self.steps.contains(Step::OPEN));
        if let Some(shared) = relay {
            *shared.attempt.lock() = (attempt.take(), *member);
            head.extensions.insert(Relay {
                shared: shared.clone(),
                seen: self.seen,
                tried: self.tried.clone(),
            });
        } else if let Some(shared) = &self.relay {
            shared.attempt.lock().1 = *member;
        }
        let response = span.in_scope(|| inner.call(Request::from_parts(head, body)));
        let result = within(limit, clock, pin!(response.instrument(span))).await;
        if let Some(shared) = relay {
            let slot = &mut *shared.attempt.lock();
            (attempt, *member) = (slot.0.take(), slot.1);
        }
        match result {
            None => self.expire(attempt, limit),
            Some(Err(error)) => self.fail(attempt, error),
            Some(Ok(response)) if relay.is_some() && response.extensions().get::<Local>().is_some() => {
                from_inner_layer(response)
            }
            Some(Ok(response)) => self.receive(response, attempt, path, limit).await,
        }
    }

    pub(super) fn fail(&self, attempt: Option<Attempt>, error: CallError) -> Ended {
        attempt.into_iter().for_each(|mut attempt| attempt.failed(&error, self.view.process.clock.now()));
        Ended::Failed(error)
    }

    fn expire(&self, attempt: Option<Attempt>, limit: Nanos) -> Ended {
        let is_own = limit < self.deadline;
        attempt.into_iter().for_each(|mut attempt| {
            attempt.timed_out(is_own || self.own_deadline, self.view.process.clock.now())
        });
        if is_own { Ended::TimedOut } else { Ended::refused(Reason::DeadlineExceeded.into()) }
    }

    fn degrade(&self, open: &Breaker, path: &str) -> Ended {
        let response = open.degrade.as_ref().and_then(|degrade| match self.grpc {
            false => Some(reply::degraded(degrade, None)),
            true => Some(reply::degraded(
                degrade,
                Some(&self.view.process.descriptors.encode_reply(path, &degrade.body)?),
            )),
        });
        let refusal = || {
            Refusal::from(Reason::CircuitOpen)
                .because(format_args!("The circuit breaker `{}` is open.", open.key))
        };
        response.map_or_else(|| Ended::refused(refusal()), |response| Ended::Degraded(Box::new(response)))
    }

    /// Waits for the rate limits, then for the inner service.
    async fn wait_for_turn<S: Inner>(
        &self,
        inner: &mut S,
        head: &Parts,
        is_limited: bool,
    ) -> Result<(), Ended> {
        if is_limited {
            let (clock, limiters) =
                (self.view.process.clock, &self.target.state.nodes[self.node.index].rates);
            let matching =
                rate_limit::matching(&self.node.rate_limits, limiters, &self.request(head), self.keys());
            let wait = rate_limit::admit(&matching, clock.now(), clock).map_err(Ended::refused)?;
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
        }
        poll_fn(|cx| inner.poll_ready(cx)).await.map_err(Ended::Failed)
    }

    async fn inject_faults(&self, head: &Parts) -> Option<Ended> {
        for fault in &self.node.faults {
            if !fault.when.matches(&self.request(head), self.keys()) || fastrand::f64() >= fault.chance {
                continue;
            } else if let Some(delay) = fault.delay {
                tokio::time::sleep(delay).await;
            } else if let Some((code, message)) = &fault.error {
                let refusal = Refusal::from(Reason::FaultInjected);
                return Some(Ended::Refused(
                    if message.is_empty() { refusal } else { refusal.because(message) },
                    u16::try_from(*code).ok(),
                ));
            }
        }
        None
    }

    /// Points the request at the instance, and adds the keys and the time that is `left`.
    #[inline]
    fn address(
        &self,
        head: &mut Parts,
        member: Option<usize>,
        scope: Scope<'_>,
        number: u32,
        left: Option<Nanos>,
    ) -> Result<(), Refusal> {
        let (snapshot, full) = (&self.view.snapshot, |_| Refusal::from(Reason::BadRequest));
        if let Some(member) = member {
            point_at(head, &self.target.pool.members[member].instance)?;
        }
        if self.grpc {
            head.version = Version::HTTP_2;
            if number > 0 {
                head.headers.try_insert("grpc-previous-rpc-attempts", number.into()).map_err(full)?;
            }
        }
        if !self.steps.contains(Step::PROPAGATE) && left.is_none() {
            return Ok(());
        }
        ARENA.with_borrow_mut(|arena| {
            if self.steps.contains(Step::PROPAGATE) {
                outgoing(&snapshot.policy, &snapshot.here, self.keys(), scope).write(
                    &mut head.headers,
                    self.view.process.forms,
                    arena,
                )?;
            }
            if let Some(left) = left {
                keys::make_room(arena);
                deadline::write(left, arena);
                let value =
                    HeaderValue::from_maybe_shared(arena.split().freeze()).map_err(|_| Reason::BadRequest)?;
                head.headers.try_insert(deadline::header(self.grpc), value).map_err(full)?;
            }
            Ok(())
        })
    }
}

/// TLS is used if the instance's address or the request's URL asks for it.
#[inline]
fn point_at(head: &mut Parts, instance: &Instance) -> Result<(), Refusal> {
    let ((scheme, authority), mut parts) = (instance.origin(), std::mem::take(&mut head.uri).into_parts());
    parts.scheme = parts.scheme.filter(|asked| *asked == Scheme::HTTPS).or(Some(scheme));
    parts.authority = Some(authority.clone());
    parts.path_and_query.get_or_insert_with(|| PathAndQuery::from_static("/"));
    head.uri = Uri::from_parts(parts).map_err(|_| Reason::BadRequest)?;
    if instance.speaks_h2() && !head.headers.contains_key(http::header::UPGRADE) {
        head.version = Version::HTTP_2;
    }
    Ok(())
}

fn from_inner_layer(mut response: Response<Body>) -> Ended {
    let extensions = response.extensions_mut();
    match (extensions.remove(), extensions.get::<Refusal>()) {
        (Some(Local::Refused(code)), Some(refusal)) => Ended::Refused(refusal.clone(), code),
        _ => Ended::Degraded(Box::new(response)),
    }
}
