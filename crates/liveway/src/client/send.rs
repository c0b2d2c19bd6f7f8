//! The steps of an attempt around the pick: breakers, limits, faults, and the request as it is sent.

use std::cell::RefCell;
use std::future::poll_fn;
use std::mem::take;

use http::uri::{Parts, PathAndQuery, Scheme};
use http::{Request, Uri, Version};
use liveway_policy::keys::Writer;
use liveway_policy::route::outgoing;
use liveway_policy::service::Breaker;
use liveway_policy::{Instance, Reason, Refusal};

use super::attempt::Attempt;
use super::failover::Ended;
use super::job::Job;
use super::relay::Relay;
use super::{Inner, Step};
use crate::clock::{NEVER, within};
use crate::protocol::body::Body;
use crate::protocol::{deadline, reply};
use crate::runtime::rate_limits;

thread_local! {
    static WRITER: RefCell<Writer> = RefCell::default();
}

impl Job<'_> {
    /// Begins an attempt, or goes on with that of the layer around, and asks the SERVICE and API breakers.
    pub(super) fn pass_breakers(&mut self, request: &Request<Body>) -> Result<(), Box<Ended>> {
        if self.now >= self.deadline {
            return Err(Ended::refused(Reason::DeadlineExceeded));
        }
        if let Some(relay) = &self.relay {
            self.attempt = relay.attempt.lock().0.take();
        }
        let shown = self.shown(request);
        let attempt = self.attempt.get_or_insert_with(|| Attempt::new(self.target, self.effective));
        if !self.steps.contains(Step::BREAKER) {
            return Ok(());
        }
        attempt
            .pass_breakers(self.effective, &shown, self.now)
            .map_err(|open| self.degrade(open, request.uri().path()))
    }

    #[cold]
    fn degrade(&self, open: &Breaker, path: &str) -> Box<Ended> {
        let response = open.degrade.as_ref().and_then(|degrade| match self.grpc {
            false => Some(reply::degraded_http(degrade)),
            true => Some(reply::degraded_grpc(
                degrade,
                &self.view.settings.descriptors.encode_reply(path, &degrade.body)?,
            )),
        });
        let refusal = || {
            Refusal::from(Reason::CircuitOpen)
                .because(format_args!("The circuit breaker `{}` is open.", open.key))
        };
        response.map_or_else(|| Ended::refused(refusal()), |response| Box::new(Ended::Degraded(response)))
    }

    #[inline]
    pub(super) fn is_limited(&self) -> bool {
        self.view.settings.limits_calls
            && self.steps.contains(Step::RATE)
            && !self.effective.rate_limits.is_empty()
    }

    /// Waits for the rate limits, then for the inner service.
    pub(super) async fn wait_for_turn<S: Inner>(
        &mut self,
        inner: &mut S,
        request: &mut Request<Body>,
    ) -> Result<(), Box<Ended>> {
        let (clock, mut wait) = (self.view.settings.clock, std::time::Duration::ZERO);
        if self.is_limited() {
            let (limits, limiters) = (
                &self.effective.rate_limits,
                &self.target.state.effective_policies[self.effective.index].rate_limiters,
            );
            wait = rate_limits::admit(
                &rate_limits::matching(
                    limits,
                    limiters,
                    &self.shown(request),
                    self.keys(),
                    self.deadline - self.now,
                ),
                self.now,
                clock,
            )
            .map_err(Ended::refused)?;
        }
        let turn = async {
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
            poll_fn(|cx| inner.poll_ready(cx)).await
        };
        within(self.deadline, clock, turn)
            .await
            .ok_or_else(|| Ended::refused(Reason::DeadlineExceeded))?
            .map_err(Ended::failed)?;
        self.now = clock.now();
        Ok(())
    }

    pub(super) async fn inject_faults(&mut self, request: &mut Request<Body>) -> Result<(), Box<Ended>> {
        let clock = self.view.settings.clock;
        for fault in &self.effective.faults {
            if !fault.when.matches(&self.shown(request), self.keys()) || fastrand::f64() >= fault.chance {
                continue;
            } else if let Some(delay) = fault.delay {
                within(self.limit, clock, tokio::time::sleep(delay))
                    .await
                    .ok_or_else(|| self.expire(false))?;
                self.now = clock.now();
            } else if let Some((code, message)) = &fault.error {
                let refusal = Refusal::from(Reason::FaultInjected);
                return Err(Box::new(Ended::Refused(
                    if message.is_empty() { refusal } else { refusal.because(message) },
                    u16::try_from(*code).ok(),
                )));
            }
        }
        Ok(())
    }

    /// The request for this attempt: pointed at the instance, with the keys and the time that is left.
    /// Under failover `request` keeps its head for the next.
    #[inline]
    pub(super) fn address(&mut self, request: &mut Request<Body>) -> Result<Request<Body>, Box<Ended>> {
        let mut sent = Request::new(take(request.body_mut()));
        self.fill(&mut sent, request).map_err(Ended::refused)?;
        Ok(sent)
    }

    fn fill(&mut self, sent: &mut Request<Body>, request: &mut Request<Body>) -> Result<(), Refusal> {
        let (snapshot, full) = (&self.view.snapshot, |_| Refusal::from(Reason::BadRequest));
        let instance = self.member.map(|member| &*self.target.pool.members[member].instance);
        let is_h2 = self.grpc
            || instance.is_some_and(Instance::speaks_h2)
                && !request.headers().contains_key(http::header::UPGRADE);
        *sent.version_mut() = if is_h2 { Version::HTTP_2 } else { request.version() };
        *sent.method_mut() = request.method().clone();
        *sent.uri_mut() = instance
            .map_or_else(|| Ok(request.uri().clone()), |instance| at_instance(request.uri(), instance))?;
        if self.recording.is_none() {
            std::mem::swap(sent.headers_mut(), request.headers_mut());
            std::mem::swap(sent.extensions_mut(), request.extensions_mut());
        } else if !request.headers().is_empty() || !request.extensions().is_empty() {
            (*sent.headers_mut(), *sent.extensions_mut()) =
                (request.headers().clone(), request.extensions().clone());
        }
        if let Some(retries) = self.retries.as_ref().filter(|retries| self.grpc && retries.sent > 0) {
            sent.headers_mut()
                .try_insert(crate::protocol::grpc::PREVIOUS_ATTEMPTS, retries.sent.into())
                .map_err(full)?;
        }
        WRITER.with_borrow_mut(|writer| {
            if self.steps.contains(Step::PROPAGATE) {
                writer.write(
                    &outgoing(&snapshot.policy, &snapshot.here, self.keys(), self.scope),
                    sent.headers_mut(),
                    self.view.settings.forms,
                )?;
            }
            if self.limit != NEVER {
                let left = writer
                    .value(|out| deadline::write(self.limit.saturating_sub(self.now), out))
                    .ok_or(Reason::BadRequest)?;
                sent.headers_mut().try_insert(deadline::header(self.grpc), left).map_err(full)?;
            }
            Ok::<_, Refusal>(())
        })?;
        if let Some(shared) = &self.relay {
            let is_open = self.steps.contains(Step::OPEN);
            *shared.attempt.lock() = (self.attempt.take_if(|_| is_open), self.member);
            if is_open {
                sent.extensions_mut().insert(Relay {
                    shared: shared.clone(),
                    seen: self.seen,
                    tried: self.tried().into(),
                });
            }
        }
        Ok(())
    }
}

/// TLS is used if the instance's address or the request's URL asks for it.
#[inline]
fn at_instance(uri: &Uri, instance: &Instance) -> Result<Uri, Reason> {
    let ((scheme, authority), mut parts) = (instance.origin(), Parts::default());
    parts.scheme = Some(if uri.scheme() == Some(&Scheme::HTTPS) { Scheme::HTTPS } else { scheme });
    parts.authority = Some(authority.clone());
    parts.path_and_query =
        Some(uri.path_and_query().map_or_else(|| PathAndQuery::from_static("/"), Clone::clone));
    Uri::from_parts(parts).map_err(|_| Reason::BadRequest)
}
