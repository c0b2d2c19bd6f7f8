//! Policies in Rust: timeouts, retries, breakers, limits, balancing, health checks and credentials.
//!
//! ```
//! use std::time::Duration;
//! use liveway::policy::{Breaker, Key, Policy, RateLimit, Retry, Service};
//!
//! # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
//! let calls = Policy::new().timeout(Duration::from_secs(2)).retry(Retry::new(2)).breaker(Breaker::new());
//! let searches = Policy::new().rate_limit(RateLimit::per_minute(100).per(Key::client_ip()));
//!
//! let governance = liveway::Governance::builder("storefront")
//!     .service(Service::external("api.example.com").policy(calls))
//!     .service(Service::new("storefront").path("/search", searches))
//!     .build()
//!     .await?;
//! # assert!(governance.warnings().is_empty() && governance.notes().is_empty());
//! # Ok(()) }
//! ```
//!
//! A [`Service`] becomes a [`Document`](crate::Document), which is loaded with the files and checked like one of
//! them. So code and files can be mixed, but each service is in one or the other: a service in a file replaces one
//! of the same name in code, with a warning. Units, lanes, routes and permissions have no builders.
//!
//! Where a file's defaults are JoyLive's, these differ: a [`Retry`] and a [`Breaker`] know the usual error
//! statuses, a `Breaker` is for the whole service, and a [`RateLimit`] admits its whole number at once.

mod balance;
mod breaker;
mod credential;
mod fields;
mod health_check;
mod key;
mod limit;
mod load_limit;
mod retry;
mod rules;
mod service;

pub use self::balance::Balancer;
pub use self::breaker::{Breaker, BreakerLevel};
pub use self::credential::Credential;
pub use self::health_check::HealthCheck;
pub use self::key::Key;
pub use self::limit::{Algorithm, ConcurrencyLimit, RateLimit};
pub use self::load_limit::LoadLimit;
pub use self::retry::Retry;
pub use self::rules::Policy;
pub use self::service::Service;
