//! Limiters, breakers and balancers. Nothing here knows HTTP, and time is an argument.

pub(crate) mod balance;
pub(crate) mod breaker;
pub(crate) mod concurrency;
pub(crate) mod rate_limit;
