//! The description of one call, which all its attempts share.

use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{Method, Request};
use liveway_policy::Text;
use liveway_policy::keys::{self, Keys};
use liveway_policy::request::{self, Connection, Request as PolicyRequest, field, header_text};
use liveway_policy::route::edge::Origin;
use liveway_policy::route::{Narrowing, RouteQuery, Scope};
use liveway_policy::service::{Cluster, EffectivePolicy, Mode};

use super::Steps;
use crate::clock::{Clock, NEVER, Nanos, nanos};
use crate::context::Context;
use crate::protocol::body::Body;
use crate::protocol::deadline;
use crate::protocol::descriptors::Direction;
use crate::runtime::callee::{PolicyState, Target};
use crate::runtime::settings::Settings;
use crate::runtime::view::View;
use crate::telemetry::access_log::LogEntry;

/// A call to a known service. The steps only ever see it behind a shared reference.
#[derive(Clone)]
pub(crate) struct Call<'a> {
    pub(super) view: &'a Arc<View>,
    pub(super) target: &'a Arc<Target>,
    /// The service's policy for this call's group, path and method.
    pub(super) effective: &'a EffectivePolicy,
    /// The steps of this layer and of the client layers around it.
    pub(super) steps: Steps,

    pub(crate) context: Context,
    /// The live space and the unit rule that the context names.
    pub(super) scope: Scope<'a>,
    /// The service group that is asked for. It may be empty.
    group: Text,
    /// For a gateway's call, the connection of its client.
    connection: &'a Connection,
    pub(crate) origin: Origin,
    /// For a gateway's call, its request's entry in the access log.
    pub(crate) log_entry: Option<&'a LogEntry>,

    pub(super) is_grpc: bool,
    pub(super) is_write: bool,
    /// Whether the service may read the path as one with other rules. Only a gateway refuses such a call,
    /// since only its paths come from outside.
    #[cfg(feature = "gateway")]
    pub(crate) has_ambiguous_path: bool,
    /// The path of the gRPC method, if the registered descriptors can read its reply.
    pub(super) readable_method: Option<Box<PathAndQuery>>,

    pub(super) started_at: Nanos,
    pub(super) deadline: Deadline,
    pub(super) retry: RetryRule,
}

/// In a request's extensions, a limit that the application sets on the whole call. It counts as the policy's
/// `timeout` does, so an instance that misses it has failed.
#[cfg(feature = "reqwest")]
#[derive(Clone, Copy)]
pub(super) struct CallTimeout(pub(super) Duration);

/// When a call must have ended, with its waits, its attempts and its response body.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    pub(super) at: Nanos,
    /// Whether the policy has set it. A caller's deadline may be as short as the caller likes, so
    /// missing that one is not the instance's failure.
    pub(super) is_by_policy: bool,
}

/// What the `clusterPolicy` lets this layer do when an attempt fails.
#[derive(Clone, Copy)]
pub(super) struct RetryRule {
    pub(super) mode: Mode,
    /// Whether a request that never ran is sent again. Under any `mode` it is, by the outermost failover layer.
    pub(super) resends: bool,
    /// Whether a response that the policy lists is retried.
    pub(super) retries_responses: bool,
    /// Whether the request is sent again although it may have run.
    pub(super) may_run_twice: bool,
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub(crate) fn new(
        view: &'a Arc<View>,
        target: &'a Arc<Target>,
        context: Context,
        request: &Request<Body>,
        steps: Steps,
    ) -> Self {
        let headers = request.headers();
        let mut is_grpc = false;
        let mut group = Text::default();
        let mut asked_timeout = None;
        if !headers.is_empty() {
            is_grpc = request::is_grpc(headers);
            group =
                field(headers, &keys::GROUP).map(|group| Text::from(header_text(group))).unwrap_or_default();
            asked_timeout = deadline::read(headers, is_grpc);
        }
        let service = &target.service;
        let governed =
            service.govern(service.group(&group), &PolicyRequest::of(request, Connection::UNKNOWN), is_grpc);

        let clock = view.settings.clock;
        let now = clock.now();
        let cluster = &governed.effective.cluster;
        let mut deadline = Deadline::NONE;
        let mut retry = RetryRule::NONE;
        if steps.contains(Steps::FAILOVER) {
            let inherited = context.data().deadline.map_or(NEVER, |deadline| clock.at(deadline));
            let by_caller = inherited.min(after(now, asked_timeout));
            let by_policy = after(now, cluster.timeout);
            #[cfg(feature = "reqwest")]
            let by_policy =
                by_policy.min(after(now, request.extensions().get().map(|CallTimeout(time)| *time)));
            deadline = Deadline::earlier(by_policy, by_caller);
            retry = RetryRule::new(cluster, governed.method, request.method());
        }

        let is_readable = is_grpc && view.settings.descriptors.reads(request.uri().path(), Direction::Reply);
        Self {
            view,
            target,
            effective: governed.effective,
            steps,
            scope: scope_of(view, &context),
            context,
            group,
            connection: Connection::UNKNOWN,
            origin: Origin::Service,
            log_entry: None,
            is_grpc,
            is_write: governed.write,
            #[cfg(feature = "gateway")]
            has_ambiguous_path: governed.is_ambiguous,
            readable_method: if is_readable {
                request.uri().path_and_query().cloned().map(Box::new)
            } else {
                None
            },
            started_at: now,
            deadline,
            retry,
        }
    }

    /// The call as a gateway makes it for the client on `connection`.
    #[cfg(feature = "gateway")]
    #[inline]
    pub(crate) fn on_behalf_of(
        self,
        connection: &'a Connection,
        origin: Origin,
        log_entry: Option<&'a LogEntry>,
    ) -> Self {
        Self { connection, origin, log_entry, ..self }
    }

    /// The same call for another user.
    pub(super) fn for_user(&self, user: &str) -> Self {
        Self { context: self.context.clone().with_user(user), ..self.clone() }
    }

    /// The same call under a later policy. It keeps its deadline.
    pub(super) fn under<'v>(&'v self, view: &'v Arc<View>, request: &Request<Body>) -> Option<Call<'v>> {
        let target = view.snapshot.target(&self.target.service.name)?;
        let Self { connection, origin, log_entry, started_at, deadline, .. } = *self;
        let anew = Call::new(view, target, self.context.clone(), request, self.steps);
        Some(Call { connection, origin, log_entry, started_at, deadline, ..anew })
    }

    /// The call as a layer inside a failover layer makes it: only once, and under that layer's deadline.
    /// A layer between the two may have given the context an earlier one.
    pub(super) fn under_outer_failover(self, outer: Deadline) -> Self {
        let deadline = match self.context.data().deadline.map(|deadline| self.clock().at(deadline)) {
            Some(at) if at < outer.at => Deadline { at, is_by_policy: false },
            _ => outer,
        };
        Self { deadline, retry: RetryRule::NONE, ..self }
    }

    /// The output of `future`, or `None` if the deadline passes first.
    pub(crate) async fn within_deadline<F: Future>(&self, future: F) -> Option<F::Output> {
        crate::clock::within(self.deadline.at, self.clock(), future).await
    }

    #[inline]
    pub(super) fn is_external(&self) -> bool {
        self.target.service.is_external
    }

    #[inline]
    pub(super) fn settings(&self) -> &'a Settings {
        &self.view.settings
    }

    #[inline]
    pub(super) fn clock(&self) -> Clock {
        self.view.settings.clock
    }

    #[inline]
    pub(super) fn keys(&self) -> &Keys {
        &self.context.data().keys
    }

    /// The limiters, breakers and bindings of the effective policy.
    #[inline]
    pub(super) fn policy_state(&self) -> &'a PolicyState {
        &self.target.state.effective_policies[self.effective.index]
    }

    /// The request as conditions see it.
    #[inline]
    pub(super) fn policy_request<'r>(&'r self, request: &'r Request<Body>) -> PolicyRequest<'r> {
        PolicyRequest { caller: Some(&self.settings().name), ..PolicyRequest::of(request, self.connection) }
    }

    /// The question of which instances may serve the call, as the routing steps among `steps` answer it.
    #[inline]
    pub(crate) fn route_query<'r>(&'r self, request: &'r Request<Body>, steps: Steps) -> RouteQuery<'r> {
        RouteQuery {
            policy: &self.view.snapshot.policy,
            here: &self.view.snapshot.here,
            service: &self.target.service,
            effective: self.effective,
            request: self.policy_request(request),
            keys: self.keys(),
            scope: self.scope,
            group: &self.group,
            write: self.is_write,
            is_in_own_write: self.context.is_of_write(),
            origin: self.origin,
            narrowing: Narrowing {
                units: steps.contains(Steps::UNIT),
                destinations: steps.contains(Steps::TAG_ROUTE),
                lanes: steps.contains(Steps::LANE),
            },
        }
    }
}

#[inline]
fn scope_of<'a>(view: &'a View, context: &Context) -> Scope<'a> {
    Scope::of(&view.snapshot.policy, &view.snapshot.here, &context.data().keys)
}

/// When a timeout that starts `now` ends.
#[inline]
pub(super) fn after(now: Nanos, timeout: Option<Duration>) -> Nanos {
    timeout.map_or(NEVER, |timeout| now.saturating_add(nanos(timeout)))
}

impl Deadline {
    const NONE: Self = Self { at: NEVER, is_by_policy: true };

    fn earlier(by_policy: Nanos, by_caller: Nanos) -> Self {
        Self { at: by_policy.min(by_caller), is_by_policy: by_policy <= by_caller }
    }
}

impl RetryRule {
    const NONE: Self =
        Self { mode: Mode::Failfast, resends: false, retries_responses: false, may_run_twice: false };

    /// A policy may name a call by its HTTP `verb` or by its `method`. For gRPC that is the RPC's name.
    #[inline]
    fn new(cluster: &Cluster, method: &str, verb: &Method) -> Self {
        let is_named = || cluster.methods.contains(method) || cluster.methods.contains(verb.as_str());
        let has_retries = cluster.mode == Mode::Failover && cluster.retries > 0;
        let retries_responses = has_retries && (cluster.methods.is_empty() || is_named());
        let may_run_twice = retries_responses && (verb.is_idempotent() || is_named());
        Self { mode: cluster.mode, resends: true, retries_responses, may_run_twice }
    }
}
