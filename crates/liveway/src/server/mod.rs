//! The server stack:
//!
//! ```text
//! context -> [edge: strip] -> find user, tag lane -> authentication -> permission
//!         -> load limit -> concurrency limit -> rate limit -> unit guard -> app
//! ```
//!
//! `stack.rs` takes these steps in this order. Each concern has a file with its step and its public
//! layer. A public layer is a [`ServerLayer`] with one step, and the whole stack is one with all.

mod adaptive_limit;
mod admission;
pub(crate) mod authentication;
pub(crate) mod concurrency_limit;
mod connection;
pub(crate) mod context;
mod edge;
mod future;
mod layer;
pub(crate) mod load_limit;
pub(crate) mod permission;
mod policies;
pub(crate) mod rate_limit;
mod response;
mod session;
mod shared;
mod span;
mod stack;
mod steps;
pub(crate) mod tag;
pub(crate) mod unit_guard;

pub(crate) use self::connection::{connection, policy_request};
pub use self::future::ServerFuture;
pub use self::layer::{ServerLayer, ServerService};
pub use self::session::Session;
#[cfg(feature = "gateway")]
pub(crate) use self::shared::{refuse, view_of};
pub(crate) use self::steps::Steps;
