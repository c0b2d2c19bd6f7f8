//! What the attempts of one call share: its service, policy, context and deadline.

use std::sync::Arc;

use http::Request;
use http::header::CONTENT_TYPE;
use http::uri::PathAndQuery;
use http_body::Body as _;
use liveway_policy::keys::{self, Forms, Keys};
use liveway_policy::property::BodyPath;
use liveway_policy::request::{self as seen, Connection, field, header_text, is_grpc};
use liveway_policy::route::Scope;
use liveway_policy::route::edge::Origin;
use liveway_policy::service::{EffectivePolicy, Mode};
use liveway_policy::{Reason, Text};
use tracing::Span;
use tracing::field::Empty;

use super::Step;
use super::attempt::Attempt;
use super::failover::{Ended, Retries};
use super::relay::{Relay, Shared};
use crate::clock::{Alarm, NEVER, Nanos, nanos, within};
use crate::context::Context;
use crate::protocol::body::{Body, Peeked, Recording, Upload};
use crate::protocol::deadline;
use crate::protocol::descriptors::{Direction, PREFIX_LENGTH, framed_length};
use crate::runtime::callee::Target;
use crate::runtime::counters::Timer;
use crate::runtime::view::View;

/// A call to a known service.
pub(crate) struct Job<'a> {
    pub(super) view: &'a Arc<View>,
    pub(super) target: &'a Arc<Target>,
    pub(super) effective: &'a EffectivePolicy,
    pub(super) context: Context,
    pub(super) scope: Scope<'a>,
    pub(super) connection: &'a Connection,
    pub(super) origin: Origin,
    /// This layer's steps, and those together with the steps of the layers around it.
    pub(super) steps: Step,
    pub(super) seen: Step,
    pub(super) relay: Option<Arc<Shared>>,
    /// Whether no other layer is around this one. The outermost counts the call.
    pub(super) outermost: bool,
    pub(super) group: Text,
    pub(super) grpc: bool,
    /// The method's path, if descriptors may be needed to read the reply.
    pub(super) rpc: Option<Box<PathAndQuery>>,
    pub(super) write: bool,
    /// Whether the policy allows the method to be retried, and whether it is safe to run twice.
    pub(super) retryable: bool,
    pub(super) repeatable: bool,
    pub(super) deadline: Nanos,
    /// Whether the deadline is the policy's and not the caller's.
    pub(super) own_deadline: bool,
    pub(super) timer: Option<Timer>,
    pub(super) span: Span,
    /// The body, under failover.
    pub(super) recording: Option<Recording>,
    /// The body, under breakers.
    pub(super) upload: Option<Upload>,
    pub(super) retries: Option<Box<Retries>>,

    /// When the clock was last read.
    pub(super) now: Nanos,
    /// The attempt under way, the instance that it went to and when it is given up.
    pub(super) attempt: Option<Attempt>,
    pub(super) member: Option<usize>,
    pub(super) limit: Nanos,
    pub(super) alarm: Alarm,
    pub(super) attempt_span: Span,
    /// Whether the response is a success. `None` while a gRPC status is still to come.
    pub(super) ok: Option<bool>,
}

impl<'a> Job<'a> {
    #[inline(always)]
    pub(crate) fn new(
        view: &'a Arc<View>,
        target: &'a Arc<Target>,
        context: Context,
        request: &Request<Body>,
        steps: Step,
    ) -> Self {
        let (service, clock, headers) = (&target.service, view.settings.clock, request.headers());
        let (mut grpc, mut group, mut asked) = (false, Text::default(), None);
        if !headers.is_empty() {
            grpc = is_grpc(headers);
            group =
                field(headers, &keys::GROUP).map(|group| Text::from(header_text(group))).unwrap_or_default();
            asked = deadline::read(headers, grpc);
        }
        let governed =
            service.govern(service.group(&group), &seen::Request::of(request, Connection::UNKNOWN), grpc);
        let (effective, now, governs_time) =
            (governed.effective, clock.now(), steps.contains(Step::FAILOVER));
        let (cluster, verb) = (&effective.cluster, request.method());
        let is_named = || cluster.methods.names(governed.method) || cluster.methods.names(verb.as_str());
        let retryable = governs_time
            && cluster.mode == Mode::Failover
            && cluster.retries > 0
            && (cluster.methods.names_none() || is_named());
        let after = |timeout: Option<_>| {
            timeout.filter(|_| governs_time).map_or(NEVER, |timeout| now + nanos(timeout))
        };
        let inherited =
            context.data().deadline.filter(|_| governs_time).map_or(NEVER, |deadline| clock.at(deadline));
        let (policys, callers) = (after(cluster.timeout), inherited.min(after(asked)));
        Self {
            view,
            target,
            effective,
            scope: Scope::of(&view.snapshot.policy, &view.snapshot.here, &context.data().keys),
            context,
            connection: Connection::UNKNOWN,
            origin: Origin::Service,
            steps,
            seen: steps,
            relay: None,
            outermost: true,
            group,
            grpc,
            rpc: None,
            write: governed.write,
            retryable,
            repeatable: retryable && (verb.is_idempotent() || is_named()),
            deadline: policys.min(callers),
            own_deadline: policys <= callers,
            timer: None,
            span: Span::none(),
            recording: None,
            upload: None,
            retries: None,
            now,
            attempt: None,
            member: None,
            limit: NEVER,
            alarm: Alarm::default(),
            attempt_span: Span::none(),
            ok: None,
        }
    }

    /// Takes its place inside other client layers.
    pub(super) fn join(&mut self, relay: &Relay) {
        (self.seen, self.outermost, self.relay) =
            (self.steps | relay.seen, false, Some(relay.shared.clone()));
        self.retries = (!relay.tried.is_empty()).then(|| Retries::after(relay.tried.clone()));
        self.set_context(relay.shared.context.clone());
    }

    fn set_context(&mut self, context: Context) {
        self.scope = Scope::of(&self.view.snapshot.policy, &self.view.snapshot.here, &context.data().keys);
        self.context = context;
    }

    /// For a call that a gateway makes for a client.
    #[cfg(feature = "gateway")]
    pub(crate) fn on_behalf(&mut self, connection: &'a Connection, origin: Origin) {
        (self.connection, self.origin) = (connection, origin);
    }

    /// For a gateway that hands the call to another: the future's output, unless the deadline passes.
    #[cfg(feature = "gateway")]
    pub(crate) async fn in_time<T>(&mut self, future: impl Future<Output = T>) -> Result<T, Reason> {
        within(self.deadline, self.view.settings.clock, future).await.ok_or(Reason::DeadlineExceeded)
    }

    /// The request as conditions see it.
    #[inline]
    pub(super) fn shown<'r>(&self, request: &'r Request<Body>) -> seen::Request<'r>
    where
        'a: 'r,
    {
        seen::Request {
            caller: Some(&self.view.settings.name),
            ..seen::Request::of(request, self.connection)
        }
    }

    #[inline]
    pub(super) fn keys(&self) -> &Keys {
        &self.context.data().keys
    }

    /// Starts to count the call. Routing keys and baggage that are on the request win over the context's.
    pub(super) fn start(&mut self, request: &mut Request<Body>) -> Result<(), Box<Ended>> {
        if self.outermost {
            self.timer = Some(self.target.state.traffic.start(self.now));
            if tracing::span_enabled!(tracing::Level::INFO) {
                let (service, policy) = (self.target.service.name.as_str(), self.effective.name.as_str());
                self.span = tracing::info_span!(
                    "liveway.call",
                    service,
                    policy,
                    write = self.write,
                    attempts = Empty,
                    refusal = Empty,
                    otel.kind = "client"
                );
            }
        }
        if self.grpc && self.view.settings.descriptors.reads(request.uri().path(), Direction::Reply) {
            self.rpc = request.uri().path_and_query().cloned().map(Box::new);
        }
        if self.origin != Origin::Service || !request.headers().keys().any(keys::is_carrier) {
            return Ok(());
        }
        if let Some(screen) =
            crate::context::BaggageScreen::of(&self.context, &self.view.settings.outside_keys)
        {
            screen.apply(request.headers_mut());
        }
        let (forms, mut read) = (if self.outermost { Forms::BOTH } else { Forms::NEITHER }, Ok(()));
        let context = std::mem::take(&mut self.context)
            .edit(|carried| read = carried.keys.read(request.headers(), forms));
        self.set_context(context);
        if self.steps.contains(Step::PROPAGATE) {
            keys::strip(request.headers_mut(), "");
        }
        read.map_err(Ended::refused)
    }

    /// Reads the user from a JSON body or the first gRPC message. Any other body leaves it as it is.
    pub(super) async fn find_user(
        &mut self,
        expression: &BodyPath,
        request: &mut Request<Body>,
    ) -> Result<(), Box<Ended>> {
        let (settings, grpc) = (&self.view.settings, self.grpc);
        let is_json = request
            .headers()
            .get(CONTENT_TYPE)
            .is_none_or(|kind| header_text(kind).to_ascii_lowercase().contains("json"));
        if request.body().is_end_stream()
            || !if grpc {
                settings.descriptors.reads(request.uri().path(), Direction::Request)
            } else {
                is_json
            }
        {
            return Ok(());
        }
        let mut peeked = Peeked::new(std::mem::take(request.body_mut()));
        let read = async {
            if !grpc {
                peeked.fill(settings.body_limit).await;
                return peeked.data().len();
            }
            peeked.fill(PREFIX_LENGTH - 1).await;
            let length = framed_length(&peeked.data()).unwrap_or(PREFIX_LENGTH);
            peeked.fill(if length <= settings.body_limit { length - 1 } else { 0 }).await;
            length
        };
        if within(self.deadline, settings.clock, read)
            .await
            .ok_or_else(|| Ended::refused(Reason::DeadlineExceeded))?
            > settings.body_limit
        {
            return Err(Ended::refused(Reason::BodyTooLarge));
        }
        let data = peeked.data();
        if let Some(json) = if grpc {
            settings.descriptors.decode(request.uri().path(), Direction::Request, &data)
        } else {
            serde_json::from_slice(&data).ok()
        } {
            self.context =
                std::mem::take(&mut self.context).with_user(expression.find(&json).unwrap_or_default());
        }
        (*request.body_mut(), self.now) = (peeked.into_body(), settings.clock.now());
        Ok(())
    }
}
