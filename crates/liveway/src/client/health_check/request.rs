//! One health check: its request, and what its answer means. It passes no routing, limit or breaker.

use std::sync::Arc;

use bytes::BufMut;
use http::header::{CONTENT_TYPE, TE, USER_AGENT};
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, Response, Uri, Version};
use liveway_policy::Instance;
use liveway_policy::request::{Connection, Request as PolicyRequest};
use liveway_policy::service::{HealthCheck, HealthRequest, Service};
use tower::ServiceExt;

use crate::client::credential;
use crate::protocol::body::{Body, Peeked};
use crate::protocol::grpc;
use crate::runtime::view::View;
use crate::transport::{Endpoint, TimeLimit, Transport};

const AGENT: HeaderValue = HeaderValue::from_static("liveway-health-check");
const GRPC_PATH: &str = "/grpc.health.v1.Health/Check";
/// How much of an answer is read.
const MAX_BODY_BYTES: usize = 4 << 10;

/// A gRPC message follows a flag and its length.
const MESSAGE_PREFIX_BYTES: usize = 5;
/// Protobuf's tag of field 1, as text in the request and as a number in the reply.
const SERVICE_FIELD: u8 = 0x0a;
const STATUS_FIELD: u8 = 0x08;
const SERVING: u8 = 1;

/// Checks an instance. The error says why it has failed.
pub(super) fn send(
    check: &HealthCheck,
    instance: &Arc<Instance>,
    service: &Service,
    view: &View,
    transport: &Transport,
) -> impl Future<Output = Result<(), String>> + use<> {
    let is_grpc = matches!(check.request, HealthRequest::Grpc { .. });
    let request = request_for(check, instance).and_then(|mut request| {
        identify(&mut request, is_grpc, instance, service, view)?;
        Ok(request)
    });
    let transport = transport.clone();
    let timeout = check.timeout;

    async move {
        let asking = async {
            let response = transport.oneshot(request?).await.map_err(|error| error.with_causes())?;
            if is_grpc { judge_grpc(response).await } else { judge_http(response).await }
        };
        let answer = tokio::time::timeout(timeout, asking).await;
        answer.unwrap_or_else(|_| Err(format!("no answer within {timeout:?}")))
    }
}

fn request_for(check: &HealthCheck, instance: &Arc<Instance>) -> Result<Request<Body>, String> {
    let (scheme, authority) = instance.origin();
    let uri = |path: PathAndQuery| {
        Uri::builder().scheme(scheme).authority(authority.clone()).path_and_query(path).build()
    };
    let request = Request::builder().header(USER_AGENT, AGENT).extension(Endpoint::new(
        instance.clone(),
        1,
        TimeLimit::NONE,
    ));

    let built = match &check.request {
        HealthRequest::Get(path) => uri(path.clone()).and_then(|uri| request.uri(uri).body(Body::empty())),
        HealthRequest::Grpc { service } => uri(PathAndQuery::from_static(GRPC_PATH)).and_then(|uri| {
            let request = request.method(Method::POST).uri(uri).version(Version::HTTP_2);
            request
                .header(CONTENT_TYPE, grpc::CONTENT_TYPE)
                .header(TE, "trailers")
                .body(grpc_question(service).into())
        }),
    };
    built.map_err(|error| error.to_string())
}

/// A `HealthCheckRequest` with its prefix.
fn grpc_question(service: &str) -> Vec<u8> {
    let mut message = vec![SERVICE_FIELD];
    // A length is written seven bits at a time, with the top bit set on all but the last byte.
    let mut length = service.len();
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend_from_slice(service.as_bytes());

    let mut framed = vec![0];
    framed.put_u32(message.len() as u32);
    framed.extend(message);
    framed
}

/// A service's authentication covers its health checks too.
fn identify(
    request: &mut Request<Body>,
    is_grpc: bool,
    instance: &Instance,
    service: &Service,
    view: &View,
) -> Result<(), String> {
    credential::name_caller(view, request.headers_mut());
    let governed =
        service.govern(service.group_of(instance), &PolicyRequest::of(request, Connection::UNKNOWN), is_grpc);
    match &governed.effective.authentication {
        Some(authentication) => credential::write(authentication, view, is_grpc, request.headers_mut()),
        None => Ok(()),
    }
}

async fn judge_http(response: Response<Body>) -> Result<(), String> {
    let status = response.status();
    // Reading the body frees the connection for the next check.
    Peeked::new(response.into_body()).fill(MAX_BODY_BYTES).await;
    if status.is_success() { Ok(()) } else { Err(format!("the answer is {status}")) }
}

async fn judge_grpc(response: Response<Body>) -> Result<(), String> {
    let (head, body) = response.into_parts();
    if !head.status.is_success() {
        return Err(format!("the answer is {}", head.status));
    }
    let mut body = Peeked::new(body);
    body.fill(MAX_BODY_BYTES).await;

    let data = body.data();
    let is_serving =
        data.get(MESSAGE_PREFIX_BYTES..).is_some_and(|reply| reply.starts_with(&[STATUS_FIELD, SERVING]));
    match grpc::status(body.trailers().unwrap_or(&head.headers)) {
        Some(grpc::OK) if is_serving => Ok(()),
        Some(grpc::OK) => Err("the answer is not SERVING".to_owned()),
        // By gRPC's rules, a server without the health service is healthy.
        Some(grpc::UNIMPLEMENTED) => Ok(()),
        Some(code) => Err(format!("the answer is {}", grpc::code_name(code))),
        None => Err("the answer has no gRPC status".to_owned()),
    }
}
