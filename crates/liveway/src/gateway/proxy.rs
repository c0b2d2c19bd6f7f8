//! Sending a client's request on, and its response back.

use std::convert::Infallible;
use std::mem::take;
use std::sync::Arc;
use std::task::{self, Poll};

use http::uri::Authority;
use http::{Request, Response, StatusCode, Version};
use http_body::Body as _;
use liveway_policy::path::AmbiguousPath;
use liveway_policy::request::{Connection, is_grpc};
use liveway_policy::route::edge::Origin;
use liveway_policy::space::Entry;
use liveway_policy::{Reason, Refusal};
use tower::{BoxError, Service};

use super::trailers::screened;
use super::websocket::WebSocket;
use super::{Cluster, ForwardLayer, correction, headers};
use crate::BoxFuture;
use crate::client::{Call, GatewayCall, Redirection, Steps, call_for_gateway, refusal_for};
use crate::context::Context;
use crate::governance::Governance;
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::runtime::callee::{Callee, Target};
use crate::runtime::view::View;
use crate::server::{connection, policy_request, refuse, view_of};
use crate::state::balance::StickyKey;
use crate::telemetry::access_log::LogEntry;
use crate::transport::{Endpoint, Transport};

/// Sends each request through the client stack to its [`Cluster`], and streams the response back.
///
/// It calls only the services that the policy knows. The routing keys that it sends are those of the
/// request's [`Context`], so put the [edge layer](crate::ServerLayer::edge) around it, or use a
/// [`Gateway`](super::Gateway).
#[derive(Clone, Debug)]
pub struct Proxy(ForwardLayer);

impl Proxy {
    /// A proxy for a policy with at most one product.
    pub fn new(governance: &Governance) -> Self {
        Self(ForwardLayer::new(governance))
    }

    /// Forwards by this product's tables.
    #[must_use]
    pub fn product(self, name: &str) -> Self {
        Self(self.0.product(name))
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> Service<Request<B>> for Proxy {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let tables = self.0.clone();
        let mut request = screened(request);
        Box::pin(async move {
            let view = view_of(&request, &tables.governance.0.runtime.store);
            let is_grpc = is_grpc(request.headers());
            let log_entry = LogEntry::of(&request, &view.settings);
            let websocket = WebSocket::asked_by(&mut request, log_entry.as_ref());
            let relayed = forward(&tables, &view, &mut request, websocket, log_entry.as_deref()).await;
            Ok(relayed.unwrap_or_else(|refusal| refuse(refusal, is_grpc, &view)))
        })
    }
}

/// Where the forwarding tables and the live domains send a request.
struct Destination<'v> {
    /// The live domain and path that the request is for.
    entry: Option<Entry<'v>>,
    /// `None` if this process knows no such service.
    known: Option<&'v Arc<Target>>,
    /// Stands in for a service that is not known here, if another unit's gateway may know it.
    stand_in: Option<Arc<Target>>,
}

impl<'v> Destination<'v> {
    #[inline]
    fn of(
        request: &Request<Body>,
        connection: &Connection,
        tables: &ForwardLayer,
        view: &'v View,
    ) -> Result<Self, Refusal> {
        let policy_request = policy_request(request, connection);
        let entry = view.snapshot.policy.spaces.entry(&policy_request);
        let cluster = match request.extensions().get::<Cluster>() {
            Some(chosen) => chosen.name().into(),
            None => tables.cluster(view, &policy_request, entry.as_ref())?,
        };

        let known = view.snapshot.target(&cluster);
        // A call to an external service goes to its URL, and here a client has written that.
        if known.is_some_and(|target| target.service.is_external) {
            return Err(Reason::UnknownService.into());
        }
        let has_other_gateways = entry.is_some_and(|entry| !entry.domain.subdomains.is_empty());
        let stand_in = (known.is_none() && has_other_gateways).then(|| {
            Arc::new(Target::bare(&cluster, |service, pool| Callee::new(service, pool, None, &view.settings)))
        });
        Ok(Self { entry, known, stand_in })
    }
}

async fn forward(
    tables: &ForwardLayer,
    view: &Arc<View>,
    request: &mut Request<Body>,
    websocket: Option<Box<WebSocket>>,
    log_entry: Option<&LogEntry>,
) -> Result<Response<Body>, Refusal> {
    if let Some(log_entry) = log_entry {
        log_entry.note_service(None);
    }
    headers::check(request)?;
    let transport = &tables.governance.0.transport;
    let connection = connection(request, &view.settings);
    let Destination { entry, known, stand_in } = Destination::of(request, &connection, tables, view)?;
    let target = known.or(stand_in.as_ref()).ok_or(Reason::UnknownService)?;
    if let Some(log_entry) = log_entry {
        log_entry.note_service(Some(&target.service.name));
    }

    let context: Context = request.extensions_mut().remove().unwrap_or_default();
    restore_whole_path(request, &connection);
    drop_unread_extensions(request, transport);
    let hops = headers::prepare_request(request, &connection)?;
    let user = context.user().unwrap_or_default();
    view.snapshot.policy.spaces.store_user(request.headers_mut(), entry.as_ref(), user, false);
    if websocket.is_some() {
        headers::ask_for_websocket(request.headers_mut());
    }

    let call = Call::new(view, target, context, request, Steps::all()).on_behalf_of(
        &connection,
        Origin::of_gateway(entry.as_ref()),
        log_entry,
    );
    if call.has_ambiguous_path {
        return Err(AmbiguousPath.into());
    }

    let service = &target.service.name;
    let log_failure = |peer: Option<&str>, error: &CallError| {
        view.settings.failure_log.attempt_failed(service, peer, error, view.settings.clock.now());
        if let Some(log_entry) = log_entry {
            log_entry.note_error(&error.with_causes());
        }
    };

    let outcome = match entry.and_then(|entry| Redirection::at(&entry, &call, request)) {
        Some(redirection) => GatewayCall::Redirected(redirection),
        None if known.is_some() => call_for_gateway(&call, transport, request).await,
        None => return Err(Reason::UnknownService.into()),
    };
    let (answer, other_gateway) = match outcome {
        GatewayCall::Made(answer) => (answer, None),
        GatewayCall::Redirected(redirection) => {
            let backend = redirection.subdomain.backend.clone();
            correction::readdress(request, &redirection.subdomain, target, &connection, hops)?;
            let answer = Box::pin(correction::send(&call, &redirection, transport, take(request))).await;
            if answer.as_ref().is_err_and(|error| error.kind() == CallErrorKind::Timeout) {
                return Err(Reason::DeadlineExceeded.into());
            }
            (answer.inspect_err(|error| log_failure(Some(backend.as_str()), error)), Some(backend))
        }
    };
    let other_gateway = other_gateway.as_ref().map(Authority::as_str);

    let response = answer.map_err(|error| refusal_of_error(service, &error))?;
    if let Some(fault) = fault_of(&response, websocket.is_some()) {
        let instance = response.extensions().get().map(Endpoint::address);
        log_failure(instance.or(other_gateway), &CallError::new(CallErrorKind::NoAnswer, fault));
        return Err(Refusal::from(Reason::Unreachable).because(format_args!("`{service}`: {fault}.")));
    }
    Ok(relay(response, websocket))
}

/// Under an axum `nest`, a request's own URI has lost the start of its path.
fn restore_whole_path(request: &mut Request<Body>, connection: &Connection) {
    let whole = policy_request(request, connection).uri;
    if !std::ptr::eq(whole, request.uri()) {
        *request.uri_mut() = whole.clone();
    }
}

/// Failover would copy the extensions for each attempt. Unless an attempt layer may read them, only a sticky
/// key is kept.
fn drop_unread_extensions(request: &mut Request<Body>, transport: &Transport) {
    if transport.as_pool().is_some()
        && let Some(key) = take(request.extensions_mut()).remove::<StickyKey>()
    {
        request.extensions_mut().insert(key);
    }
}

fn refusal_of_error(service: &str, error: &CallError) -> Refusal {
    match error.kind() {
        CallErrorKind::Request => error.refusal().cloned().unwrap_or_else(|| Reason::BadRequest.into()),
        _ => refusal_for(service, error),
    }
}

/// Why a response cannot be passed on, if it cannot.
fn fault_of(response: &Response<Body>, is_websocket: bool) -> Option<&'static str> {
    if headers::has_other_coding(response.headers()) {
        Some("the answer has a transfer coding other than chunked")
    } else if response.status() == StatusCode::SWITCHING_PROTOCOLS && !is_websocket {
        Some("the answer switches protocols unasked")
    } else {
        None
    }
}

/// Turns an instance's response into the client's. If it opens a WebSocket, the two are joined.
fn relay(mut response: Response<Body>, websocket: Option<Box<WebSocket>>) -> Response<Body> {
    headers::strip_hop_by_hop(response.headers_mut());
    if response.version() == Version::HTTP_2 && !response.body().is_end_stream() {
        headers::make_room_for_trailers(response.headers_mut());
    }
    *response.version_mut() = Version::HTTP_11;

    if let Some(websocket) = websocket.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
        websocket.join(&mut response);
    }
    response
}
