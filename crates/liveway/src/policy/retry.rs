//! Which failed calls are made again.

use std::time::Duration;

use serde_json::Value as Json;

use super::fields::Fields;
use crate::protocol::grpc;

const IDEMPOTENT_VERBS: [&str; 5] = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"];

/// Retries, each on an instance that has not been tried if there is one.
///
/// By default a `GET`, `HEAD`, `OPTIONS`, `PUT` or `DELETE` is retried if it gets no answer, 502, 503 or 504. A
/// `POST`, and so any gRPC call, may not be safe to repeat: name it in [`methods`](Self::methods). A request that
/// was never sent is sent again whatever its method.
///
/// ```
/// # use std::time::Duration;
/// # use liveway::policy::Retry;
/// let http = Retry::new(2).codes([429, 503]).interval(Duration::from_millis(250));
/// let grpc = Retry::new(2).methods(["GetOrder", "ListOrders"]);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Retry(pub(super) Fields);

impl Retry {
    /// Up to `retries` attempts after the first.
    pub fn new(retries: u16) -> Self {
        Self(Fields::default().with("retry", retries)).methods(IDEMPOTENT_VERBS).codes([
            502,
            503,
            504,
            grpc::UNAVAILABLE,
        ])
    }

    /// Replaces the HTTP verbs and gRPC method names that are safe to repeat. `POST` covers every gRPC method, and
    /// an empty list covers every method. Case counts.
    pub fn methods(self, methods: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let methods: Json = methods.into_iter().map(|method| method.as_ref().to_owned()).collect();
        Self(self.0.with("methods", methods))
    }

    /// Replaces the HTTP statuses and gRPC codes that are retried. The default for gRPC is 14, `UNAVAILABLE`.
    pub fn codes(self, codes: impl IntoIterator<Item = u16>) -> Self {
        Self(self.0.with("errorCodes", Json::from_iter(codes)))
    }

    /// Asks another instance as well whenever there has been no response for `delay`, and takes the first answer. Each
    /// such attempt uses one of the retries. The pause before a retry is then 0 by default.
    pub fn hedge_after(self, delay: Duration) -> Self {
        Self(self.0.with_time("hedgeDelay", delay))
    }

    /// Sets the pause before a retry, which gets 25% of jitter. It is 100 ms by default. A `Retry-After` replaces it.
    pub fn interval(self, interval: Duration) -> Self {
        // In a document, zero would mean the default.
        Self(self.0.with_time("interval", interval.max(Duration::from_nanos(1))))
    }
}
