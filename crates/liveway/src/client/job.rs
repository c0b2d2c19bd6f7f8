//! From a request to the service, policy and context that its attempts share.

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use http_body::Body as _;
use liveway_policy::Text;
use liveway_policy::keys::{self, Forms, Keys};
use liveway_policy::property::BodyPath;
use liveway_policy::request::{self as seen, Connection, header_text, is_grpc};
use liveway_policy::route::edge::Origin;
use liveway_policy::service::{Mode, Node};
use tracing::field::Empty;
use tracing::{Instrument, Span};

use super::failover::{Tried, within};
use super::relay::{Relay, Shared};
use super::send::Ended;
use super::{Inner, Step};
use crate::body::Peeked;
use crate::clock::{NEVER, Nanos, nanos};
use crate::descriptors::{Direction, PREFIX, framed_length};
use crate::view::{Target, View};
use crate::{Body, CallError, Context, Reason, Refusal, context, deadline};

/// A call to a known service.
pub(crate) struct Job<'a> {
    pub(super) view: &'a Arc<View>,
    pub(super) target: &'a Arc<Target>,
    pub(super) node: &'a Node,
    pub(super) context: Context,
    pub(super) connection: &'a Connection,
    pub(super) origin: Origin,
    /// This layer's steps, and those together with the steps of the layers around it.
    pub(super) steps: Step,
    pub(super) seen: Step,
    pub(super) relay: Option<Arc<Shared>>,
    /// Whether no other layer is around this one. The outermost counts the call.
    pub(super) outermost: bool,
    pub(super) tried: Tried,
    pub(super) attempts: u32,
    pub(super) group: Text,
    pub(super) grpc: bool,
    pub(super) write: bool,
    /// Whether the policy allows the method to be retried, and whether it is safe to run twice.
    pub(super) retryable: bool,
    pub(super) repeatable: bool,
    pub(super) started: Nanos,
    pub(super) deadline: Nanos,
    /// Whether the deadline is the policy's and not the caller's.
    pub(super) own_deadline: bool,
    pub(super) span: Span,
}

pub(super) async fn call<S: Inner>(
    view: Arc<View>,
    steps: Step,
    context: Context,
    mut inner: S,
    mut request: Request<Body>,
) -> Result<Response<Body>, CallError> {
    let relay =
        if request.extensions().is_empty() { None } else { request.extensions_mut().remove::<Relay>() };
    let (view, target) = match &relay {
        Some(relay) => (&relay.shared.view, Some(&relay.shared.target)),
        None => (&view, request.uri().host().and_then(|host| view.snapshot.target(host))),
    };
    let Some(target) = target else { return Box::pin(call_outside(steps, inner, request)).await };
    // Behind a `Buffer`, `call` runs in the worker's task and the future in the caller's.
    let context = match &relay {
        Some(relay) => relay.shared.context.clone(),
        None if context.is_empty() => context::for_call(None, view.process.bridged),
        None => context,
    };
    let (mut head, body) = request.into_parts();
    let mut job = Job::new(view, target, context, &head, steps);
    if let Some(relay) = &relay {
        (job.seen, job.tried, job.outermost, job.relay) =
            (steps | relay.seen, relay.tried.clone(), false, Some(relay.shared.clone()));
    }
    if head.headers.keys().any(keys::is_carrier)
        && let Err(refusal) = job.take_keys(&mut head)
    {
        let timer = job.timer();
        return job.finish(Ended::refused(refusal), timer);
    }
    job.run(&mut inner, head, body).await
}

/// A host that is no known service gets no routing keys, not even those that a propagator has added.
async fn call_outside<S: Inner>(
    steps: Step,
    mut inner: S,
    mut request: Request<Body>,
) -> Result<Response<Body>, CallError> {
    if steps.contains(Step::PROPAGATE) && request.headers().keys().any(keys::is_carrier) {
        let mut own = Keys::default();
        let _ = own.read(request.headers(), Forms::NEITHER);
        keys::strip(request.headers_mut(), &own.foreign);
    }
    std::future::poll_fn(|cx| inner.poll_ready(cx)).await?;
    inner.call(request).await
}

impl<'a> Job<'a> {
    #[inline]
    pub(crate) fn new(
        view: &'a Arc<View>,
        target: &'a Arc<Target>,
        context: Context,
        head: &Parts,
        steps: Step,
    ) -> Self {
        let (service, clock, grpc) = (&target.service, view.process.clock, is_grpc(&head.headers));
        let group =
            head.headers.get(keys::GROUP).map(|group| Text::from(header_text(group))).unwrap_or_default();
        let governed =
            service.govern(service.group(&group), &seen::Request::new(head, Connection::UNKNOWN), grpc);
        let (node, started, governs_time) = (governed.node, clock.now(), steps.contains(Step::FAILOVER));
        let (cluster, verb) = (&node.cluster, head.method.as_str());
        let retryable = governs_time && cluster.mode == Mode::Failover && cluster.retries > 0;
        let retryable = retryable && (cluster.methods.allows(governed.method) || cluster.methods.names(verb));
        let after = |timeout: Option<_>| {
            timeout.filter(|_| governs_time).map_or(NEVER, |timeout| started + nanos(timeout))
        };
        let inherited =
            context.carried().deadline.filter(|_| governs_time).map_or(NEVER, |deadline| clock.at(deadline));
        let (policys, callers) =
            (after(cluster.timeout), inherited.min(after(deadline::read(&head.headers, grpc))));
        Self {
            view,
            target,
            node,
            context,
            connection: Connection::UNKNOWN,
            origin: Origin::Service,
            steps,
            seen: steps,
            relay: None,
            outermost: true,
            tried: Tried::new(),
            attempts: 0,
            group,
            grpc,
            write: governed.is_write(),
            retryable,
            repeatable: retryable
                && (head.method.is_idempotent()
                    || cluster.methods.names(governed.method)
                    || cluster.methods.names(verb)),
            started,
            deadline: policys.min(callers),
            own_deadline: policys <= callers,
            span: Span::none(),
        }
    }

    /// For a call that a gateway makes for a client.
    #[cfg(feature = "gateway")]
    pub(crate) fn on_behalf(self, connection: &'a Connection, origin: Origin) -> Self {
        Self { connection, origin, ..self }
    }

    /// For a gateway that hands the call to another: the future's output, unless the deadline passes.
    #[cfg(feature = "gateway")]
    pub(crate) async fn in_time<T>(&self, future: impl Future<Output = T>) -> Result<T, Refusal> {
        within(self.deadline, self.view.process.clock, std::pin::pin!(future))
            .await
            .ok_or(Reason::DeadlineExceeded.into())
    }

    /// The request as conditions see it.
    #[inline]
    pub(super) fn request<'r>(&'r self, head: &'r Parts) -> seen::Request<'r> {
        seen::Request { caller: Some(&self.view.process.name), ..seen::Request::new(head, self.connection) }
    }

    pub(super) fn keys(&self) -> &Keys {
        &self.context.carried().keys
    }

    /// Routing keys and baggage that are on the request already win over the context's.
    fn take_keys(&mut self, head: &mut Parts) -> Result<(), Refusal> {
        let (forms, mut read) = (if self.outermost { Forms::BOTH } else { Forms::NEITHER }, Ok(()));
        self.context =
            std::mem::take(&mut self.context).edit(|carried| read = carried.keys.read(&head.headers, forms));
        if self.steps.contains(Step::PROPAGATE) {
            keys::strip(&mut head.headers, "");
        }
        read
    }

    /// Makes the call. `head` must hold no routing keys if this layer writes them.
    #[inline]
    pub(crate) async fn run<S: Inner>(
        &mut self,
        inner: &mut S,
        head: Parts,
        mut body: Body,
    ) -> Result<Response<Body>, CallError> {
        let timer = self.timer();
        if self.outermost {
            let (service, policy) = (self.target.service.name.as_str(), self.node.name.as_str());
            self.span = tracing::info_span!(
                "liveway.call",
                service,
                policy,
                write = self.write,
                attempts = Empty,
                refusal = Empty,
                otel.kind = "client"
            );
            if let Some(expression) = &self.node.live.expression {
                match Box::pin(self.find_user(expression, &head, body)).await {
                    Ok(whole) => body = whole,
                    Err(ended) => return self.finish(ended, timer),
                }
            }
        }
        if self.steps.contains(Step::OPEN) && self.relay.is_none() {
            let (view, target, context) = (self.view.clone(), self.target.clone(), self.context.clone());
            self.relay = Some(Arc::new(Shared { view, target, context, attempt: Default::default() }));
        }
        let span = self.span.clone();
        let ended = self.failover(inner, head, body).instrument(span).await;
        self.finish(ended, timer)
    }

    /// Reads the user from a JSON body or the first gRPC message. Any other body leaves it as it is.
    async fn find_user(&mut self, expression: &BodyPath, head: &Parts, body: Body) -> Result<Body, Ended> {
        let (process, path, grpc) = (&self.view.process, head.uri.path(), self.grpc);
        let is_json = head
            .headers
            .get(http::header::CONTENT_TYPE)
            .is_none_or(|kind| header_text(kind).to_ascii_lowercase().contains("json"));
        if body.is_end_stream()
            || !if grpc { process.descriptors.reads(path, Direction::Request) } else { is_json }
        {
            return Ok(body);
        }
        let mut peeked = Peeked::new(body);
        let read = async {
            if !grpc {
                peeked.fill(process.body_limit).await;
                return peeked.data().len();
            }
            peeked.fill(PREFIX - 1).await;
            let length = framed_length(&peeked.data()).unwrap_or(PREFIX);
            peeked.fill(if length <= process.body_limit { length - 1 } else { 0 }).await;
            length
        };
        match within(self.deadline, process.clock, std::pin::pin!(read)).await {
            None => return Err(Ended::refused(Reason::DeadlineExceeded.into())),
            Some(length) if length > process.body_limit => {
                return Err(Ended::refused(Reason::BodyTooLarge.into()));
            }
            Some(_) => {}
        }
        let data = peeked.data();
        if let Some(json) = if grpc {
            process.descriptors.decode(path, Direction::Request, &data)
        } else {
            serde_json::from_slice(&data).ok()
        } {
            self.context =
                std::mem::take(&mut self.context).with_user(expression.find(&json).unwrap_or_default());
        }
        Ok(peeked.into_body())
    }
}
