//! The client stack:
//!
//! ```text
//! context -> failover( service breaker -> call limit -> health -> unit -> tag route -> lane -> cell
//!                      -> instance breaker -> balance -> fault -> propagate -> credential ) -> transport
//! ```
//!
//! `stack.rs` takes these steps in this order. Each concern has a file or folder with its step and its
//! public layer. A public layer is a [`ClientLayer`] with one step, and the whole stack is one with all.
//!
//! The steps work on three values:
//!
//! - A [`Call`](call::Call) describes what is asked. It never changes.
//! - Its [`Retries`](failover::Retries) remember the earlier attempts, and plan the next.
//! - An [`Attempt`](attempt::Attempt) only borrows its call, so several can run at once.

mod attempt;
pub(crate) mod balance;
mod body;
pub(crate) mod breaker;
mod call;
pub(crate) mod call_limit;
mod channel;
mod content;
pub(crate) mod credential;
mod entry;
mod exchange;
pub(crate) mod failover;
mod failure;
pub(crate) mod fault;
pub(crate) mod health_check;
mod inner;
mod judge;
pub(crate) mod lane;
mod layer;
mod nesting;
pub(crate) mod propagate;
mod ready_made;
#[cfg(feature = "gateway")]
mod redirection;
mod report;
mod request_builder;
#[cfg(feature = "reqwest")]
pub(crate) mod reqwest;
mod reservation;
mod spans;
mod stack;
mod steps;
pub(crate) mod tag_route;
pub(crate) mod unit;

#[cfg(feature = "gateway")]
pub(crate) use self::call::Call;
pub use self::channel::Channel;
#[cfg(feature = "gateway")]
pub(crate) use self::entry::call_for_gateway;
pub use self::layer::{ClientFuture, ClientLayer, ClientService};
pub use self::ready_made::Client;
#[cfg(feature = "gateway")]
pub(crate) use self::redirection::{GatewayCall, Redirection};
#[cfg(feature = "gateway")]
pub(crate) use self::report::refusal_for;
pub use self::request_builder::RequestBuilder;
#[cfg(feature = "gateway")]
pub(crate) use self::spans::DirectSpan;
pub(crate) use self::steps::Steps;
