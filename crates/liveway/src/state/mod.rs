//! Limiters, breakers and balancers. Nothing here knows HTTP, and time is an argument.
//!
//! The benchmarks compile `breaker` and `rate_limit` as modules of their own, so those two may import
//! nothing of this crate but `clock`.

pub(crate) mod balance;
pub(crate) mod breaker;
pub(crate) mod concurrency;
pub(crate) mod rate_limit;
pub(crate) mod throttle;
