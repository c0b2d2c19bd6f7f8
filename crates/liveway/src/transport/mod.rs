//! Sending an attempt: the user's attempt layers, and the connections beneath them.

mod connect;
mod dial;
mod endpoint;
mod external;
#[cfg(feature = "tls")]
mod handshake;
mod host;
mod http1;
mod http2;
mod pool;
#[cfg(feature = "redis")]
pub(crate) mod redis_tls;
#[cfg(feature = "tls")]
pub(crate) mod renewed;
mod service;
pub(crate) mod socket;
#[cfg(feature = "tls")]
pub(crate) mod tls;
mod upgraded;

pub(crate) use self::connect::{Connector, TimeLimit};
pub use self::endpoint::Endpoint;
pub(crate) use self::external::ExternalAttempt;
pub(crate) use self::pool::Pool;
pub use self::service::Transport;
pub(crate) use self::upgraded::UpgradedSocket;
