//! The constructors of the single layers. Each layer's file has the rest of it, on a floor that does
//! not know `Governance`.

use super::Governance;
use crate::client::balance::BalanceLayer;
use crate::client::breaker::BreakerLayer;
use crate::client::call_limit::CallLimitLayer;
use crate::client::credential::CredentialLayer;
use crate::client::failover::FailoverLayer;
use crate::client::fault::FaultLayer;
use crate::client::health_check::HealthCheckLayer;
use crate::client::lane::LaneLayer;
use crate::client::propagate::PropagateLayer;
use crate::client::tag_route::TagRouteLayer;
use crate::client::unit::UnitLayer;
use crate::client::{ClientLayer, Steps as ClientSteps};
use crate::server::authentication::AuthenticationLayer;
use crate::server::concurrency_limit::ConcurrencyLimitLayer;
use crate::server::context::ContextLayer;
use crate::server::load_limit::LoadLimitLayer;
use crate::server::permission::PermissionLayer;
use crate::server::rate_limit::RateLimitLayer;
use crate::server::tag::TagLayer;
use crate::server::unit_guard::UnitGuardLayer;
use crate::server::{ServerLayer, Steps as ServerSteps};

impl Governance {
    pub(super) fn server_steps(&self, steps: ServerSteps) -> ServerLayer {
        ServerLayer::new(&self.0.runtime, steps)
    }

    pub(super) fn client_steps(&self, steps: ClientSteps) -> ClientLayer {
        ClientLayer::new(&self.0.runtime, steps)
    }
}

impl ContextLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::CONTEXT))
    }
}

impl TagLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::TAG))
    }
}

impl AuthenticationLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::AUTHENTICATION))
    }
}

impl PermissionLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::PERMISSION))
    }
}

impl LoadLimitLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::LOAD_LIMIT))
    }
}

impl ConcurrencyLimitLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::CONCURRENCY_LIMIT))
    }
}

impl RateLimitLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::RATE_LIMIT))
    }
}

impl UnitGuardLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::UNIT_GUARD))
    }
}

impl FailoverLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::FAILOVER))
    }
}

impl BreakerLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::BREAKER))
    }
}

impl CallLimitLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::CALL_LIMIT))
    }
}

impl HealthCheckLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::HEALTH_CHECK))
    }
}

impl UnitLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::UNIT))
    }
}

impl TagRouteLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::TAG_ROUTE))
    }
}

impl LaneLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::LANE))
    }
}

impl BalanceLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::BALANCE))
    }
}

impl FaultLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::FAULT))
    }
}

impl CredentialLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::CREDENTIAL))
    }
}

impl PropagateLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.client_steps(ClientSteps::PROPAGATE))
    }
}

#[cfg(feature = "reqwest")]
impl crate::client::reqwest::ReqwestMiddleware {
    /// The stack of this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.0.runtime.clone())
    }
}
