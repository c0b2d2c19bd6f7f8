//! The constructors of the single layers. Each layer's file has the rest of it, on a floor that does
//! not know `Governance`.

use super::Governance;
use crate::server::concurrency_limit::ConcurrencyLimitLayer;
use crate::server::context::ContextLayer;
use crate::server::permission::PermissionLayer;
use crate::server::rate_limit::RateLimitLayer;
use crate::server::tag::TagLayer;
use crate::server::unit_guard::UnitGuardLayer;
use crate::server::{ServerLayer, Steps as ServerSteps};

impl Governance {
    pub(super) fn server_steps(&self, steps: ServerSteps) -> ServerLayer {
        ServerLayer::new(&self.0.runtime, steps)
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

impl PermissionLayer {
    /// The layer, under this governance.
    pub fn new(governance: &Governance) -> Self {
        Self(governance.server_steps(ServerSteps::PERMISSION))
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
