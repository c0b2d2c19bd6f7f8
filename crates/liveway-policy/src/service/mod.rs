//! Services: the group, path and method hierarchy, with inheritance resolved.
//!
//! A service may declare a policy on a group, on a path of a group, and on a method of a path.
//! Loading works out the chain of declared policies that each of those inherits from, and compiles
//! that chain into one [`EffectivePolicy`]. Exactly one effective policy governs a request.

mod algorithm;
mod auth;
mod balance;
mod breaker;
mod chain;
mod check;
mod cluster;
mod compile;
mod compiled;
mod concurrency_limit;
mod degrade;
mod effective;
mod external;
mod failure;
mod fault;
mod govern;
mod health_check;
mod hierarchy;
mod lane;
mod live;
mod load_limit;
mod methods;
mod per;
mod permission;
mod rate_limit;
mod readings;
mod redis;
mod scope;
mod services;
mod setting;
mod tag_rule;

pub use self::algorithm::Algorithm;
pub use self::auth::{
    Authentication, Credential, CredentialKind, Jwt, JwtKey, KeyFile, Proof, Signature, Token,
};
pub use self::balance::{Balance, Balancer};
pub use self::breaker::{Breaker, BreakerSettings, Span};
pub use self::cluster::{Cluster, Mode};
pub use self::compiled::{Group, Service};
pub use self::concurrency_limit::ConcurrencyLimit;
pub use self::degrade::Degrade;
pub use self::effective::EffectivePolicy;
pub use self::failure::{Answer, FailureTest};
pub use self::fault::Fault;
pub use self::govern::Governed;
pub use self::health_check::{HealthCheck, HealthRequest};
pub use self::live::Live;
pub use self::load_limit::{Load, LoadLimit};
pub use self::methods::Methods;
pub use self::per::Per;
pub use self::rate_limit::{RateLimit, Window};
pub use self::redis::{RedisServer, Sentinels, Topology};
pub use self::services::Services;
pub use crate::format::resilience::Level;
pub use crate::format::service::{Sticky, UnitPolicy};
