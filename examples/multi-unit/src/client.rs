//! The shop's customer: an HTTP client that knows nothing of Liveway.

use std::fmt;
use std::net::SocketAddr;

use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

use crate::error::{Result, ensure};

/// What the story needs of a response.
pub(crate) struct Answer {
    status: StatusCode,
    /// The reason, if Liveway refused the request.
    refusal: Option<String>,
    pub(crate) text: String,
}

impl Answer {
    pub(crate) fn is_ok(&self) -> bool {
        self.status == StatusCode::OK
    }

    /// Prints the answer, and fails the story unless it has this status and shows all these parts.
    pub(crate) fn shows(&self, status: StatusCode, parts: &[&str]) -> Result {
        let shown = self.to_string();
        println!("   {shown}");

        let is_expected = self.status == status && parts.iter().all(|part| shown.contains(part));
        ensure(is_expected, &format!("expected {} with {parts:?}", status.as_u16()))
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_ok() {
            return f.write_str(&self.text);
        }
        let status = self.status.as_u16();
        match &self.refusal {
            Some(reason) => write!(f, "{status} {reason}: {}", self.text),
            None => write!(f, "{status}: {}", self.text),
        }
    }
}

/// A client that keeps its connections open.
pub(crate) struct Customer(Client<HttpConnector, String>);

impl Customer {
    pub(crate) fn new() -> Self {
        Self(Client::builder(TokioExecutor::new()).build_http())
    }

    /// Sends a request for `shop.test` to an address.
    pub(crate) async fn send(
        &self,
        to: SocketAddr,
        method: Method,
        target: &str,
        headers: &[(&str, &str)],
        body: String,
    ) -> Result<Answer> {
        let mut request =
            Request::builder().method(method).uri(format!("http://{to}{target}")).header("host", "shop.test");
        for &(name, value) in headers {
            request = request.header(name, value);
        }

        let (head, body) = self.0.request(request.body(body)?).await?.into_parts();
        let body = body.collect().await?.to_bytes();

        let refusal = head.headers.get("x-liveway-refusal").and_then(|reason| reason.to_str().ok());
        Ok(Answer {
            status: head.status,
            refusal: refusal.map(str::to_owned),
            text: String::from_utf8_lossy(&body).trim().to_owned(),
        })
    }
}

/// Sends a request with no body, on a connection of its own.
pub(crate) async fn send(
    to: SocketAddr,
    method: Method,
    target: &str,
    headers: &[(&str, &str)],
) -> Result<Answer> {
    Customer::new().send(to, method, target, headers, String::new()).await
}

/// Sends a `GET` with no further headers.
pub(crate) async fn get(to: SocketAddr, target: &str) -> Result<Answer> {
    send(to, Method::GET, target, &[]).await
}
