//! Sending a client's request on, and its response back.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{self, Poll};

use http::header::HOST;
use http::uri::Scheme;
use http::{Request, Response, StatusCode, Uri, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use liveway_policy::request::{Connection, is_grpc, split_port};
use liveway_policy::route::edge::Origin;
use liveway_policy::space::Subdomain;
use liveway_policy::{Reason, Refusal, keys};
use tower::{BoxError, Service};

use super::trailers::Screened;
use super::{Cluster, ForwardLayer, headers};
use crate::BoxFuture;
use crate::client::{Job, Step};
use crate::context::Context;
use crate::error::explained;
use crate::governance::Governance;
use crate::protocol::body::{Body, Foreign};
use crate::protocol::error::{CallError, CallErrorKind};
use crate::runtime::callee::Callee;
use crate::runtime::callee::Target;
use crate::runtime::view::View;
use crate::server::{connection, policy_request, refuse, view_of};
use crate::transport::Transport;

/// How often gateways may pass a request to one another.
const MOST_HOPS: u32 = 2;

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
        let (tables, mut request) =
            (self.0.clone(), request.map(|inner| Body::new(Screened { inner: Foreign { inner } })));
        Box::pin(async move {
            let context = request.extensions_mut().remove::<Context>().unwrap_or_default();
            let view = view_of(&request, &tables.governance.0.runtime.store);
            let grpc = is_grpc(request.headers());
            let upgrade = headers::wants_websocket(&request)
                .then(|| request.extensions_mut().remove::<OnUpgrade>())
                .flatten();
            let forwarded = forward(&tables, &view, context, &mut request, upgrade.is_some()).await;
            Ok(forwarded
                .and_then(|response| relay(response, upgrade))
                .unwrap_or_else(|refusal| refuse(refusal, grpc, &view)))
        })
    }
}

async fn forward(
    tables: &ForwardLayer,
    view: &Arc<View>,
    context: Context,
    request: &mut Request<Body>,
    websocket: bool,
) -> Result<Response<Body>, Refusal> {
    headers::check(request)?;
    let (snapshot, connection) = (&view.snapshot, connection(request, &view.settings));
    let (entry, known, unknown, target_uri);
    {
        let seen = policy_request(request, &connection);
        entry = snapshot.policy.spaces.entry(&seen);
        let chosen = request.extensions().get::<Cluster>();
        let cluster = chosen.map_or_else(
            || tables.cluster(view, &seen, entry.as_ref()),
            |cluster| Ok(cluster.name().into()),
        )?;
        known = snapshot.target(&cluster);
        // A service that only another unit has can still be reached through that unit's gateway.
        let corrects = entry.is_some_and(|entry| !entry.domain.subdomains.is_empty());
        unknown = (known.is_none() && corrects).then(|| {
            Arc::new(Target::bare(&cluster, |service, pool| Callee::new(service, pool, None, &view.settings)))
        });
        target_uri = (!std::ptr::eq(seen.uri, request.uri())).then(|| seen.uri.clone());
    }
    let target = known.or(unknown.as_ref()).ok_or(Reason::UnknownService)?;
    target_uri.into_iter().for_each(|whole| *request.uri_mut() = whole);
    let key = std::mem::take(request.extensions_mut()).remove::<crate::StickyKey>();
    key.into_iter().for_each(|key| _ = request.extensions_mut().insert(key));
    let hops = headers::prepare_request(request, &connection)?;
    snapshot.policy.spaces.store(
        request.headers_mut(),
        entry.as_ref(),
        context.user().unwrap_or_default(),
        false,
    );
    if websocket {
        headers::ask_for_websocket(request.headers_mut());
    }
    let mut job = Job::new(view, target, context, request, Step::ALL);
    job.on_behalf(&connection, Origin::of_gateway(entry.as_ref()));
    let mut transport = &tables.governance.0.transport;
    match entry.and_then(|entry| {
        job.decision(request).correction(&entry, &target.pool, &mut fastrand::Rng::with_seed(0))
    }) {
        Some(_) if hops >= MOST_HOPS => Err(Reason::TooManyHops.into()),
        Some(subdomain) => {
            target.state.traffic.cross_unit.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            request.headers_mut().insert(&headers::HOPS, (hops + 1).into());
            Box::pin(job.in_time(correct(transport, subdomain, &connection, request))).await?
        }
        None if known.is_none() => Err(Reason::UnknownService.into()),
        None => {
            keys::strip(request.headers_mut(), "");
            job.run(&mut transport, request).await.map_err(unreachable)
        }
    }
}

/// Forwards to another unit's gateway, which finds the user again as any edge does.
async fn correct(
    transport: &Transport,
    subdomain: &Subdomain,
    connection: &Connection,
    request: &mut Request<Body>,
) -> Result<Response<Body>, Refusal> {
    let asked = request.headers_mut().insert(HOST, subdomain.host.clone());
    let port = asked
        .as_ref()
        .and_then(|asked| split_port(asked.to_str().ok()?).1)
        .filter(|_| subdomain.secure.is_none() && subdomain.backend.port().is_none());
    // A client must not choose the port that is dialled: only the one that it really reached is kept.
    let port = port.filter(|port| port.parse().ok() == connection.local_port);
    let authority =
        port.map_or_else(|| subdomain.backend.to_string(), |port| format!("{}:{port}", subdomain.backend));
    let scheme =
        if subdomain.secure.unwrap_or(connection.tls.is_some()) { Scheme::HTTPS } else { Scheme::HTTP };
    let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
    *request.uri_mut() = Uri::builder()
        .scheme(scheme)
        .authority(authority)
        .path_and_query(target)
        .build()
        .map_err(|_| Reason::BadRequest)?;
    transport.send(std::mem::take(request)).await.map_err(unreachable)
}

/// The client is not told the instance's address, or the error's text.
fn unreachable(error: CallError) -> Refusal {
    tracing::debug!(error = explained(&error), "a request could not be forwarded");
    if error.kind() == CallErrorKind::Request { Reason::BadRequest } else { Reason::Unreachable }.into()
}

fn relay(mut response: Response<Body>, client: Option<OnUpgrade>) -> Result<Response<Body>, Refusal> {
    if headers::has_other_coding(response.headers()) {
        return Err(Reason::Unreachable.into());
    }
    headers::strip_hop_by_hop(response.headers_mut());
    *response.version_mut() = Version::HTTP_11;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let (client, instance) = (client.ok_or(Reason::Unreachable)?, hyper::upgrade::on(&mut response));
        headers::ask_for_websocket(response.headers_mut());
        tokio::spawn(async {
            let (client, instance) = tokio::try_join!(client, instance).ok()?;
            tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(instance)).await.ok()
        });
    }
    Ok(response)
}
