//! Tower middleware for multi-region routing, lanes, failover, load balancing, rate and concurrency
//! limits and circuit breaking, for HTTP and gRPC, driven by policy files.
//!
//! ```no_run
//! use axum::{Router, routing::get};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let governance = liveway::Governance::builder("storefront")
//!     .location(liveway::Location::from_env()?)
//!     .policy_dir("policy")
//!     .build()
//!     .await?;
//!
//! let client = governance.client();
//! let cart = async move || {
//!     // The call carries the user and the lane of the request that is being handled.
//!     client.get("http://stock/items/7").send().await.map_err(|_| http::StatusCode::BAD_GATEWAY)
//! };
//! let app: Router = Router::new().route("/cart", get(cart)).layer(governance.server_layer());
//! # Ok(()) }
//! ```
//!
//! Start at [`Governance`], or at [`policy`] for timeouts, retries, breakers and limits with no files.
//! [`Context`] is what follows a request, a [`Refusal`] says why Liveway
//! answered one itself, and [`layer`] has each concern by itself. [`Builder::attempt_layer`] puts a
//! layer of your own around each attempt, and [`access_log`] writes a line for each request.
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `axum` | yes | `Context` and `Session` as extractors; whole paths under `nest`; the peer from `ConnectInfo` |
//! | `opentelemetry` | yes | routing keys as OpenTelemetry baggage; spans and trace context; metrics |
//! | `tls` | yes | `https` instances and client certificates, with rustls |
//! | `tonic` | | the peer and its certificate from tonic's server; the server layer around a single tonic service |
//! | `descriptors` | | reading and writing gRPC messages for policies |
//! | `jwt` | | authentication by JWT; tokens need no feature |
//! | `reqwest` | | `ReqwestMiddleware` |
//! | `gateway` | | the edge proxy and its admin API |
//! | `dns`, `etcd` | | those sources; building `etcd` needs `protoc` and its standard `.proto` files (on Debian, `protobuf-compiler` and `libprotobuf-dev`) |
//! | `redis` | | rate limits shared by all processes; it turns `tls` on |
//!
//! These work with axum 0.8, opentelemetry 0.33, rustls 0.23, tonic 0.14, and reqwest 0.13 with reqwest-middleware 0.5.
//! Use the same versions: with another, a program may compile and not see the peer's address, the baggage or
//! the metrics. A later version of one of them will get a feature of its own.

mod client;
mod clock;
mod context;
mod error;
mod governance;
mod protocol;
mod runtime;
mod server;
mod state;
mod status;
mod telemetry;
mod transport;

pub mod access_log;
#[cfg(feature = "gateway")]
pub mod gateway;
#[doc(hidden)]
pub mod internal;
pub mod layer;
pub mod policy;
pub mod source;

pub use liveway_policy::{
    Diagnostic, Diagnostics, Document, Instance, InvalidAddress, InvalidLocation, Location, Reason, Refusal,
    Severity,
};

#[cfg(feature = "reqwest")]
pub use self::client::reqwest::ReqwestMiddleware;
pub use self::client::{Channel, Client, ClientFuture, ClientLayer, ClientService, RequestBuilder};
pub use self::context::{Context, Scoped};
pub use self::error::Error;
pub use self::governance::{Builder, Governance};
pub use self::protocol::body::{Body, ReadError};
pub use self::protocol::error::{CallError, CallErrorKind};
pub use self::server::{ServerFuture, ServerLayer, ServerService, Session};
pub use self::state::balance::StickyKey;
pub use self::status::StatusPage;
pub use self::transport::{Endpoint, Transport};

type BoxFuture<T> = std::pin::Pin<Box<dyn Future<Output = T> + Send>>;
