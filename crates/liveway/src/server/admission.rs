//! The steps between a request's arrival and its handler. Most requests take them all at once; one
//! that must wait leaves off, and goes on where it was.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use http::Response;
use liveway_policy::keys::{Keys, Wire};
use liveway_policy::path::has_dot_segment;
use liveway_policy::request::{Connection, Request, is_grpc, remove_where};
use liveway_policy::route::{edge, guard};
use liveway_policy::service::{EffectivePolicy, Governed};
use liveway_policy::{Reason, Refusal};
use smallvec::SmallVec;

use super::{Step, connection, seen};
use crate::BoxFuture;
use crate::clock::{NEVER, Nanos};
use crate::context::{Context, ContextData};
use crate::protocol::body::Body;
use crate::protocol::{deadline, reply};
use crate::runtime::counters::{Outcome, Timer};
use crate::runtime::rate_limits;
use crate::runtime::store::Store;
use crate::runtime::view::{Limits, RunningWrite, View};
use crate::state::concurrency::Permit;

/// How long a variable function may take.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) type Wait = BoxFuture<Result<Waited, Refusal>>;

pub(super) enum Waited {
    User(String),
    Permit(Permit),
    Turn,
}

/// What a request holds until its response body ends or is dropped.
#[derive(Default)]
pub(super) struct Hold {
    permits: SmallVec<[Permit; 2]>,
    write: Option<RunningWrite>,
    pub(super) timer: Option<Timer>,
}

pub(super) struct Admission {
    /// The steps that are left.
    steps: Step,
    pub(super) grpc: bool,
    pub(super) hold: Hold,
    pub(super) context: Context,
    /// Whether the context was made here, and is to be made current.
    pub(super) entered: bool,
    /// When it arrived or last went on, if the clock has been read.
    now: Option<Nanos>,
    /// What a variable function has found.
    user: Option<String>,
    /// How many concurrency limits have been passed.
    gates: usize,
}

impl Hold {
    #[inline]
    pub(super) fn release(&mut self) {
        while self.permits.pop().is_some() {}
        self.write = None;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.permits.is_empty() && self.write.is_none() && self.timer.is_none()
    }
}

impl Admission {
    #[inline]
    pub(super) fn new<B>(steps: Step, head: &http::Request<B>, view: &View) -> Self {
        let (settings, mut hold) = (&view.settings, Hold::default());
        let now = steps.contains(Step::CONTEXT).then(|| settings.clock.now());
        hold.timer = now.map(|now| settings.counters.served.start(now));
        Self {
            steps,
            grpc: !head.headers().is_empty() && is_grpc(head.headers()),
            hold,
            context: Context::new(),
            entered: false,
            now,
            user: None,
            gates: 0,
        }
    }

    pub(super) fn resume(&mut self, waited: Waited) {
        self.now = None;
        match waited {
            Waited::User(user) => self.user = Some(user),
            Waited::Permit(permit) => self.hold.permits.push(permit),
            Waited::Turn => {}
        }
    }

    pub(super) fn refuse<B>(self, refusal: Refusal, head: &http::Request<B>, view: &View) -> Response<Body> {
        tracing::debug!(reason = refusal.reason().as_str(), "a request is refused");
        view.settings.counters.served.refused(refusal.reason());
        self.hold.timer.into_iter().for_each(|timer| timer.stop(Outcome::Refused));
        reply::to_method(reply::refuse(refusal, self.grpc), reply::is_bodiless(head))
    }

    /// Whether this step is still to be taken, which it then is not any more.
    #[inline]
    fn take(&mut self, step: Step) -> bool {
        let left = self.steps.intersects(step);
        self.steps -= step;
        left
    }

    /// Takes steps until the request is admitted, is refused or must wait.
    #[inline]
    pub(super) fn advance<B>(
        &mut self,
        head: &mut http::Request<B>,
        view: &Arc<View>,
        store: &Store,
    ) -> Result<Option<Wait>, Refusal> {
        let connection = connection(head, &view.settings);
        if self.steps.intersects(Step::CONTEXT | Step::TAG) {
            if let Some(lookup) = self.enter(head, &connection, view)? {
                return Ok(Some(lookup));
            }
            self.steps -= Step::CONTEXT | Step::TAG;
        }
        let request = seen(head, &connection);
        if !self.steps.intersects(Step::ALL | Step::WRITES)
            || view.settings.exempt.iter().any(|path| path == request.uri.path())
        {
            return Ok(None);
        }
        let provided = view.provided(&request);
        let group = provided.service.group(view.snapshot.here.group());
        // The application may resolve dot segments, or not: no policy could be sure to be the right one.
        if group.has_paths && has_dot_segment(request.uri.path()) {
            return Err(Reason::BadPath.into());
        }
        let governed = provided.service.govern(group, &request, self.grpc);
        let (effective, limits) = (governed.effective, &provided.limits[governed.effective.index]);
        if self.context.is_empty() && (self.steps.contains(Step::GUARD) || effective.has_inbound_conditions) {
            self.context = match head.extensions().get::<Context>() {
                Some(given) if given.data().entered => given.clone(),
                given => Context::of(self.read(head, given.map(Context::data), view)?),
            };
        }
        // Permissions come first, so that a caller who is not allowed uses up no limit.
        if self.take(Step::PERMISSION) {
            effective.permit(&request, &self.context.data().keys)?;
        }
        if let Some(wait) = self.limit_concurrency(effective, limits, &request)? {
            return Ok(Some(wait));
        }
        if let Some(wait) = self.limit_rate(effective, limits, &request, view)? {
            return Ok(Some(wait));
        }
        // The guard comes after every wait, so that a write starts as soon as it is admitted.
        if self.take(Step::GUARD) || governed.write && self.take(Step::WRITES) {
            self.guard(governed, &request, view, store)?;
        }
        Ok(None)
    }

    /// The keys and the deadline in the request's headers, under what the application has `given`.
    #[inline]
    fn read<B>(
        &self,
        head: &http::Request<B>,
        given: Option<&ContextData>,
        view: &View,
    ) -> Result<ContextData, Refusal> {
        let mut carried = ContextData::default();
        carried.keys.read(head.headers(), view.settings.forms)?;
        Ok(self.complete(carried, head, given, view))
    }

    #[inline]
    fn complete<B>(
        &self,
        mut carried: ContextData,
        head: &http::Request<B>,
        given: Option<&ContextData>,
        view: &View,
    ) -> ContextData {
        let clock = view.settings.clock;
        carried.deadline = deadline::read(head.headers(), self.grpc)
            .map(|left| clock.instant(self.now.unwrap_or_else(|| clock.now())) + left);
        if let Some(given) = given {
            Wire { default_lane: true, ..Wire::of(&given.keys) }
                .for_each(|name, value| carried.keys.set(name, value));
            carried.keys.inherit_foreign(&given.keys.foreign);
            carried.deadline = carried.deadline.into_iter().chain(given.deadline).min();
        }
        (carried.entered, carried.unbridged) = (true, !view.settings.bridged);
        carried
    }

    /// Makes the request's context.
    #[inline]
    fn enter<B>(
        &mut self,
        head: &mut http::Request<B>,
        connection: &Connection,
        view: &Arc<View>,
    ) -> Result<Option<Wait>, Refusal> {
        let (edge, outer) = (
            self.steps.contains(Step::EDGE),
            head.extensions().get::<Context>().cloned().unwrap_or_default(),
        );
        let given = Some(outer.data()).filter(|given| !outer.is_empty() && !given.entered);
        let mut carried = if edge {
            let keys = edge::distrust(head.headers_mut())?;
            remove_where(head.headers_mut(), |name| name == deadline::TIMEOUT);
            self.complete(ContextData { keys, ..ContextData::default() }, head, given, view)
        } else if outer.data().entered {
            outer.data().clone()
        } else {
            self.read(head, given, view)?
        };
        if self.steps.contains(Step::TAG) {
            let resolved = given.map_or("", |given| &given.keys.user);
            if let Some(lookup) = self.find_user(head, connection, &mut carried.keys, resolved, view)? {
                return Ok(Some(lookup));
            }
            let (snapshot, keys) = (&view.snapshot, &mut carried.keys);
            let chosen = given.map(|given| &given.keys).filter(|given| !given.lane.is_empty());
            if chosen.is_none() {
                snapshot.policy.lanes.tag(
                    &seen(head, connection),
                    keys,
                    &snapshot.here,
                    edge,
                    &mut fastrand::Rng::new(),
                );
            }
        }
        carried.view = self.steps.contains(Step::GATEWAY).then(|| view.clone());
        (self.context, self.entered) = (Context::of(carried), true);
        head.extensions_mut().insert(self.context.clone());
        Ok(None)
    }

    /// On a live domain, finds the user of a request that has not passed an edge yet.
    #[inline]
    fn find_user<B>(
        &mut self,
        head: &mut http::Request<B>,
        connection: &Connection,
        keys: &mut Keys,
        resolved: &str,
        view: &View,
    ) -> Result<Option<Wait>, Refusal> {
        let edge = self.steps.contains(Step::EDGE);
        if !edge && (!keys.space.is_empty() || keys.user != resolved) {
            return Ok(None);
        }
        let (spaces, request) = (&view.snapshot.policy.spaces, seen(head, connection));
        let entry = spaces.entry(&request);
        if let Some(entry) = &entry {
            let value = entry.source.and_then(|source| {
                Some((source.read(&request)?, view.settings.variable_functions.get(&source.function)))
            });
            match (self.user.take(), value) {
                _ if !resolved.is_empty() => entry.apply(keys, resolved),
                (Some(user), _) => entry.apply(keys, &user),
                (None, Some((value, Some(function)))) => {
                    return Ok(Some(look_up(function(value.into_owned()))));
                }
                (None, value) => entry.apply(keys, value.as_ref().map_or("", |(value, _)| value)),
            }
            Wire::of(keys).check_lengths()?;
        }
        spaces.store(head.headers_mut(), entry.as_ref(), &keys.user, edge);
        Ok(None)
    }

    #[inline]
    fn limit_concurrency(
        &mut self,
        effective: &EffectivePolicy,
        limits: &Limits,
        request: &Request<'_>,
    ) -> Result<Option<Wait>, Refusal> {
        if !self.steps.contains(Step::CONCURRENCY) {
            return Ok(None);
        }
        for (limit, gate) in effective.concurrency_limits.iter().zip(&limits.gates).skip(self.gates) {
            self.gates += 1;
            if !limit.when.matches(request, &self.context.data().keys) {
                continue;
            }
            match gate.try_enter() {
                Some(permit) => self.hold.permits.push(permit),
                None if limit.max_wait.is_zero() => return Err(Reason::ConcurrencyLimited.into()),
                None => {
                    let entering = gate.clone().enter(
                        self.context.time_left().map_or(limit.max_wait, |left| left.min(limit.max_wait)),
                    );
                    return Ok(Some(Box::pin(async { entering.await.map(Waited::Permit) })));
                }
            }
        }
        Ok(None)
    }

    #[inline]
    fn limit_rate(
        &mut self,
        effective: &EffectivePolicy,
        limits: &Limits,
        request: &Request<'_>,
        view: &View,
    ) -> Result<Option<Wait>, Refusal> {
        if !self.take(Step::RATE) || limits.rates.is_empty() {
            return Ok(None);
        }
        let (clock, carried) = (view.settings.clock, self.context.data());
        let now = self.now.unwrap_or_else(|| clock.now());
        let left = carried.deadline.map_or(NEVER, |deadline| clock.at(deadline).saturating_sub(now));
        let matching =
            rate_limits::matching(&effective.rate_limits, &limits.rates, request, &carried.keys, left);
        #[cfg(feature = "redis")]
        if matching.iter().any(|(limiter, _)| limiter.is_shared()) {
            let owned = matching.into_iter().map(|(limiter, max_wait)| (limiter.clone(), max_wait));
            let waiting = crate::runtime::redis::wait(owned.collect(), view.settings.clone());
            return Ok(Some(Box::pin(async { waiting.await.map(|()| Waited::Turn) })));
        }
        let wait = rate_limits::admit(&matching, now, clock)?;
        Ok((!wait.is_zero()).then(|| {
            let turn = tokio::time::sleep(wait);
            Box::pin(async {
                turn.await;
                Ok(Waited::Turn)
            }) as Wait
        }))
    }

    /// A write counts towards its policy's era, so that a shift can wait for it. If that era ended
    /// while the request waited, the policy now in force decides.
    #[inline]
    fn guard(
        &mut self,
        governed: Governed<'_, '_>,
        request: &Request<'_>,
        view: &View,
        store: &Store,
    ) -> Result<(), Refusal> {
        let (write, settings) = (governed.write, &view.settings);
        if write {
            self.hold.write = view.write_epoch.begin_write();
            if self.hold.write.is_none() {
                let current = store.view.load();
                let service = &current.provided(request).service;
                return self.guard(
                    service.govern(service.group(current.snapshot.here.group()), request, self.grpc),
                    request,
                    &current,
                    store,
                );
            }
            let fenced_at = settings.fenced_at.load(SeqCst);
            if fenced_at != NEVER && settings.clock.now() >= fenced_at {
                return Err(Reason::Fenced.into());
            }
        }
        guard(
            &view.snapshot.policy,
            &view.snapshot.here,
            governed.effective,
            &self.context.data().keys,
            write,
        )
    }
}

fn look_up(lookup: BoxFuture<Result<Option<String>, tower::BoxError>>) -> Wait {
    Box::pin(async {
        match tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(user) => Ok(Waited::User(user.unwrap_or_default())),
            Err(error) => {
                tracing::warn!(error = ?error.to_string(), "a variable function failed");
                Err(Reason::UserLookupFailed.into())
            }
        }
    })
}
