//! Each concern as a layer of its own.
//!
//! [`Governance::server_layer`](crate::Governance::server_layer) and
//! [`Governance::client_layer`](crate::Governance::client_layer) take all the steps of their side. A layer
//! here takes one, by the same policy and with the same state. Stack them with anyone's layers between, or
//! join them into one with `and`, which is cheaper.
//!
//! | Server | Client |
//! |---|---|
//! | [`ContextLayer`] | [`FailoverLayer`] |
//! | [`TagLayer`] | [`BreakerLayer`] |
//! | [`AuthenticationLayer`] | [`CallLimitLayer`] |
//! | [`PermissionLayer`] | [`HealthCheckLayer`] |
//! | [`LoadLimitLayer`] | [`UnitLayer`] |
//! | [`ConcurrencyLimitLayer`] | [`TagRouteLayer`] |
//! | [`RateLimitLayer`] | [`LaneLayer`] |
//! | [`UnitGuardLayer`] | [`BalanceLayer`] |
//! | | [`FaultLayer`] |
//! | | [`PropagateLayer`] |
//! | | [`CredentialLayer`] |
//!
//! # Stacking server layers
//!
//! Each takes its step where it stands, so stack them in the order above. They use one snapshot for a request.
//!
//! # Stacking client layers
//!
//! In any order, they have the outcome of one layer with all their steps. A layer of yours sees:
//!
//! | If it stands | It runs | The host in the URL is |
//! |---|---|---|
//! | outside [`FailoverLayer`] | once for a call | the service's name |
//! | inside that, and outside another of ours | for each attempt | the service's name |
//! | inside all of ours | for each attempt | the instance, and there is an [`Endpoint`](crate::Endpoint) |
//!
//! Once the layers further out have every step, as the whole stack has, the instance is picked there, and
//! any of ours further in pass the request on.
//!
//! A layer between ours must keep the extensions of the request and of the response, and must not send the
//! request past the inner ones. If its `poll_ready` does not reach them, as with a `Buffer` or a `service_fn`,
//! the outer layers act alone until one call has reached the inner ones. Until then that layer sees an
//! instance, which is the one called unless the inner layers' steps rule it out.

pub use crate::client::balance::BalanceLayer;
pub use crate::client::breaker::BreakerLayer;
pub use crate::client::call_limit::CallLimitLayer;
pub use crate::client::credential::CredentialLayer;
pub use crate::client::failover::FailoverLayer;
pub use crate::client::fault::FaultLayer;
pub use crate::client::health_check::HealthCheckLayer;
pub use crate::client::lane::LaneLayer;
pub use crate::client::propagate::PropagateLayer;
pub use crate::client::tag_route::TagRouteLayer;
pub use crate::client::unit::UnitLayer;
pub use crate::server::authentication::AuthenticationLayer;
pub use crate::server::concurrency_limit::ConcurrencyLimitLayer;
pub use crate::server::context::ContextLayer;
pub use crate::server::load_limit::LoadLimitLayer;
pub use crate::server::permission::PermissionLayer;
pub use crate::server::rate_limit::RateLimitLayer;
pub use crate::server::tag::TagLayer;
pub use crate::server::unit_guard::UnitGuardLayer;
