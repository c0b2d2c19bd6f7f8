//! Each concern as a layer of its own.
//!
//! [`Governance::server_layer`] and [`Governance::client_layer`] take all the steps of their side.
//! A layer here takes one, by the same policy and with the same state. Stack them in the order in
//! which they are listed below, or join them into one with `and`, which is cheaper.
//!
//! | Server | Client |
//! |---|---|
//! | [`ContextLayer`] | [`FailoverLayer`] |
//! | [`TagLayer`] | [`BreakerLayer`] |
//! | [`PermissionLayer`] | [`CallLimitLayer`] |
//! | [`ConcurrencyLimitLayer`] | [`UnitLayer`] |
//! | [`RateLimitLayer`] | [`TagRouteLayer`] |
//! | [`UnitGuardLayer`] | [`LaneLayer`] |
//! | | [`BalanceLayer`] |
//! | | [`FaultLayer`] |
//! | | [`PropagateLayer`] |
//!
//! Without a [`BalanceLayer`], a client layer picks among the instances that it leaves by weight.

use tower::Layer;

use crate::client::Step as Client;
use crate::client::{ClientLayer, ClientService};
use crate::governance::Governance;
pub use crate::server::concurrency_limit::ConcurrencyLimitLayer;
pub use crate::server::context::ContextLayer;
pub use crate::server::permission::PermissionLayer;
pub use crate::server::rate_limit::RateLimitLayer;
pub use crate::server::tag::TagLayer;
pub use crate::server::unit_guard::UnitGuardLayer;

macro_rules! layers {
    ($stack:ident, $service:ident, $around:literal; $($(#[$doc:meta])* $name:ident = $steps:expr;)*) => {$(
        $(#[$doc])*
        ///
        /// ```
        /// # #[tokio::main] async fn main() -> Result<(), liveway::Error> {
        /// # let governance = liveway::Governance::builder("storefront").build().await?;
        #[doc = concat!("let layer = liveway::layer::", stringify!($name), "::new(&governance);")]
        #[doc = $around]
        /// # Ok(()) }
        /// ```
        #[derive(Clone, Debug)]
        pub struct $name($stack);

        impl $name {
            /// The layer, under this governance.
            pub fn new(governance: &Governance) -> Self {
                Self($stack::new(governance, $steps))
            }

            #[doc = concat!("One layer with the steps of both: see [`", stringify!($stack), "::and`].")]
            pub fn and(self, other: impl Into<$stack>) -> $stack {
                self.0.and(other)
            }
        }

        impl From<$name> for $stack {
            fn from(layer: $name) -> Self {
                layer.0
            }
        }

        impl<S> Layer<S> for $name {
            type Service = $service<S>;

            fn layer(&self, inner: S) -> Self::Service {
                self.0.layer(inner)
            }
        }
    )*};
}

layers! {
    ClientLayer, ClientService,
    "# let transport = tower::service_fn(async |_: http::Request<liveway::Body>| Ok::<_, liveway::CallError>(http::Response::new(String::new())));\nlet client = tower::ServiceBuilder::new().layer(layer).service(transport);";

    /// Applies `clusterPolicy`: one deadline, and retries on other instances within the budget.
    FailoverLayer = Client::FAILOVER | Client::OPEN;
    /// Applies `circuitBreakPolicies`, at all three levels, with their `degradeConfig`.
    BreakerLayer = Client::BREAKER | Client::OPEN;
    /// Applies the `rateLimitPolicies` of the service called, if
    /// [`limit_calls`](crate::Builder::limit_calls) is on.
    CallLimitLayer = Client::RATE | Client::OPEN;
    /// Keeps the instances of the unit and the cell that `livePolicy` and the unit rule choose.
    UnitLayer = Client::UNIT | Client::OPEN;
    /// Keeps the instances of the destination that `routePolicies` draw.
    TagRouteLayer = Client::ROUTE | Client::OPEN;
    /// Keeps the instances of the call's lane or, if it has none, of its fallback.
    LaneLayer = Client::LANE | Client::OPEN;
    /// Picks one instance by `loadBalancePolicy`.
    BalanceLayer = Client::BALANCE | Client::OPEN;
    /// Injects the delays and errors of `faultInjectionPolicies`.
    FaultLayer = Client::FAULT | Client::OPEN;
    /// Writes the context's routing keys to plain headers and `baggage`, for known services only.
    PropagateLayer = Client::PROPAGATE | Client::OPEN;
}
