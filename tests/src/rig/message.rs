//! Making requests and responses, and reading them.

use std::fmt::Debug;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use liveway::Body;
use tokio::sync::mpsc;
use tower::{BoxError, Service, ServiceExt};

/// A request from `METHOD url`, or from a path of `svc` for a GET. `GRPC` is a gRPC call.
pub(crate) fn request(line: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let (method, target) = line.split_once(' ').unwrap_or(("GET", line));
    let request = Request::builder().uri(if target.starts_with('/') {
        format!("http://svc{target}")
    } else {
        target.to_owned()
    });
    let request = if method == "GRPC" {
        request.method("POST").header("content-type", "application/grpc")
    } else {
        request.method(method)
    };
    headers
        .iter()
        .fold(request, |request, (name, value)| request.header(*name, value.as_bytes()))
        .body(Body::empty())
        .unwrap()
}

pub(crate) const PLACE: &str = "GRPC /shop.Orders/Place";

pub(crate) fn fields(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

pub(crate) fn response(status: u16, headers: &[(&str, &str)], body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::builder().status(status).body(body.into()).unwrap();
    *response.headers_mut() = fields(headers);
    response
}

/// A body of no known length that streams what is sent to it, and ends when the sender is dropped.
pub(crate) fn piped() -> (mpsc::UnboundedSender<Result<Frame<Bytes>, BoxError>>, Body) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    (sender, Body::new(StreamBody::new(futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx)))))
}

pub(crate) fn data(bytes: impl Into<Bytes>) -> Result<Frame<Bytes>, BoxError> {
    Ok(Frame::data(bytes.into()))
}

pub(crate) fn trailers(pairs: &[(&str, &str)]) -> Result<Frame<Bytes>, BoxError> {
    Ok(Frame::trailers(fields(pairs)))
}

pub(crate) fn streamed(frames: impl IntoIterator<Item = Result<Frame<Bytes>, BoxError>>) -> Body {
    let (sender, body) = piped();
    frames.into_iter().for_each(|frame| sender.send(frame).unwrap());
    body
}

/// A gRPC response with an empty message and its status in the trailers.
pub(crate) fn grpc_response(code: &str) -> Response<Body> {
    response(
        200,
        &[("content-type", "application/grpc")],
        streamed([data(vec![0; 5]), trailers(&[("grpc-status", code)])]),
    )
}

pub(crate) fn trailers_only(code: &str, more: &[(&str, &str)]) -> Response<Body> {
    response(200, &[&[("content-type", "application/grpc"), ("grpc-status", code)], more].concat(), "")
}

/// A response that has been read to its end.
#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) trailers: HeaderMap,
    pub(crate) body: Bytes,
    pub(crate) text: String,
}

impl Reply {
    pub(crate) async fn of(response: Response<impl http_body::Body<Error: Debug>>) -> Self {
        let (head, body) = response.into_parts();
        let collected = body.collect().await.unwrap();
        let (trailers, body) = (collected.trailers().cloned().unwrap_or_default(), collected.to_bytes());
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            trailers,
            text: String::from_utf8_lossy(&body).into(),
            body,
        }
    }

    /// A header or trailer; empty if it is absent.
    pub(crate) fn field(&self, name: &str) -> &str {
        self.headers.get(name).or(self.trailers.get(name)).map_or("", |value| value.to_str().unwrap())
    }

    /// The reason of a refusal, the body of a success, or else the status.
    pub(crate) fn outcome(&self) -> String {
        match (self.field("x-liveway-refusal"), self.status) {
            ("", 200) => self.text.clone(),
            ("", status) => status.to_string(),
            (reason, _) => reason.to_owned(),
        }
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

pub(crate) async fn send<S, R>(service: &S, request: Request<Body>) -> Reply
where
    S: Service<Request<Body>, Response = Response<R>, Error: Debug> + Clone,
    R: http_body::Body<Error: Debug>,
{
    Reply::of(service.clone().oneshot(request).await.unwrap()).await
}

/// The [outcome](Reply::outcome) of a [request].
pub(crate) async fn ask<S, R>(service: &S, line: &str, headers: &[(&str, &str)]) -> String
where
    S: Service<Request<Body>, Response = Response<R>, Error: Debug> + Clone,
    R: http_body::Body<Error: Debug>,
{
    send(service, request(line, headers)).await.outcome()
}
