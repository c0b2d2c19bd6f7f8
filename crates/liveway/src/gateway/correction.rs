//! Handing a request to the gateway of its user's unit, which finds the user again as any edge does.

use std::sync::atomic::Ordering::Relaxed;

use http::header::HOST;
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Response, Uri};
use liveway_policy::request::{Connection, split_port};
use liveway_policy::space::Subdomain;
use liveway_policy::{Reason, Refusal};
use tower::ServiceExt;

use super::headers::HOPS;
use crate::client::{Call, DirectSpan, Redirection};
use crate::protocol::body::Body;
use crate::protocol::error::{CallError, CallErrorKind};
use crate::runtime::callee::Target;
use crate::transport::Transport;

/// How often gateways may pass a request to one another.
const MOST_HOPS: u32 = 2;

/// Points a request at the other gateway. `hops` is how often gateways have passed it on before.
pub(super) fn readdress(
    request: &mut Request<Body>,
    subdomain: &Subdomain,
    target: &Target,
    connection: &Connection,
    hops: u32,
) -> Result<(), Refusal> {
    if hops >= MOST_HOPS {
        return Err(Reason::TooManyHops.into());
    }
    target.state.traffic.cross_unit.fetch_add(1, Relaxed);
    request.headers_mut().insert(&HOPS, (hops + 1).into());

    let asked_host = request.headers_mut().insert(HOST, subdomain.host.clone());
    let names_no_port = subdomain.secure.is_none() && subdomain.backend.port().is_none();
    let authority = match asked_host.as_ref().and_then(|host| reached_port(host, connection)) {
        Some(port) if names_no_port => format!("{}:{port}", subdomain.backend),
        _ => subdomain.backend.to_string(),
    };
    let scheme =
        if subdomain.secure.unwrap_or(connection.tls.is_some()) { Scheme::HTTPS } else { Scheme::HTTP };
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str());

    let uri = Uri::builder().scheme(scheme).authority(authority).path_and_query(path).build();
    *request.uri_mut() = uri.map_err(|_| Reason::BadRequest)?;
    Ok(())
}

/// The port in a client's `Host`, if it is the one that the client really reached. A client must not choose
/// the port that is dialled.
fn reached_port<'h>(host: &'h HeaderValue, connection: &Connection) -> Option<&'h str> {
    let (_, port) = split_port(host.to_str().ok()?);
    port.filter(|port| port.parse().ok() == connection.local_port)
}

/// Sends the request once, under no policy but the call's deadline.
pub(super) async fn send(
    call: &Call<'_>,
    redirection: &Redirection,
    transport: &Transport,
    mut request: Request<Body>,
) -> Result<Response<Body>, CallError> {
    let Redirection { view, subdomain } = redirection;
    if let Some(log_entry) = call.log_entry {
        let address = request.uri().authority().map_or("", Authority::as_str);
        log_entry.note_forward(&view.snapshot.policy.spaces.units[subdomain.unit].code, address);
    }

    let span = DirectSpan::start(&mut request, &call.context, call.origin, &view.settings);
    let sending = async {
        let answer = call.within_deadline(transport.clone().oneshot(request)).await;
        answer.unwrap_or_else(|| {
            Err(CallError::new(CallErrorKind::Timeout, Refusal::from(Reason::DeadlineExceeded)))
        })
    };
    DirectSpan::around(span, sending).await
}
