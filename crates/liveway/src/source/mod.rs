//! Where policies and instances come from.
//!
//! Files ([`Builder::policy_dir`](crate::Builder::policy_dir)) and code are always there, `Dns` and
//! `Etcd` are behind their features, and [`Source`] adds others.

#[cfg(feature = "dns")]
mod dns;
#[cfg(feature = "etcd")]
mod etcd;
mod feed;
pub(crate) mod files;
mod interface;
mod running;
pub(crate) mod storage;
mod writable;

#[cfg(feature = "dns")]
pub use self::dns::Dns;
#[cfg(feature = "etcd")]
pub use self::etcd::Etcd;
pub use self::feed::Feed;
pub use self::interface::Source;
pub(crate) use self::running::{Opening, run_blocking};
pub(crate) use self::writable::WritableSources;
