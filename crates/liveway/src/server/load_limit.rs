//! Refusing a share of the requests while the machine is busy.

use liveway_policy::request::Request;
use liveway_policy::service::LoadLimit;
use liveway_policy::{Reason, Refusal};
use tower::Layer;

use super::admission::Admission;
use super::policies::Policies;
use super::{ServerLayer, ServerService, Steps};
use crate::runtime::view::View;

/// Applies this service's `loadLimitPolicies`. While the CPU or the load average is over a threshold, a share of the
/// requests get 429, or `RESOURCE_EXHAUSTED`.
///
/// It protects a service whose handlers compute. One whose handlers wait is better served by an adaptive
/// [`ConcurrencyLimitLayer`](crate::layer::ConcurrencyLimitLayer). In a container, the CPU is measured against the
/// container's quota. Only Linux is measured, and elsewhere nothing is refused.
///
/// ```
/// use liveway::{Document, Governance, layer::LoadLimitLayer};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: orders
/// servicePolicy:
///   loadLimitPolicies: [{ throttles: [{ cpuUsage: 80, ratio: 30 }, { cpuUsage: 95, ratio: 90 }] }]
/// ";
/// let governance = Governance::builder("orders").policy(Document::new("orders.yaml", policy)).build().await?;
/// let app: axum::Router = axum::Router::new().fallback(async || "hello").layer(LoadLimitLayer::new(&governance));
/// # assert!(governance.warnings().is_empty());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct LoadLimitLayer(pub(crate) ServerLayer);

impl LoadLimitLayer {
    /// One layer with the steps of both: see [`ServerLayer::and`].
    pub fn and(self, other: impl Into<ServerLayer>) -> ServerLayer {
        self.0.and(other)
    }
}

impl From<LoadLimitLayer> for ServerLayer {
    fn from(layer: LoadLimitLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for LoadLimitLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        self.0.layer(inner)
    }
}

/// Each limit that matches draws by itself, so two that each refuse half leave a quarter.
#[inline]
pub(super) fn check(
    admission: &mut Admission,
    policies: Policies<'_>,
    request: &Request<'_>,
    view: &View,
) -> Result<(), Refusal> {
    if !admission.take(Steps::LOAD_LIMIT) {
        return Ok(());
    }

    for limit in policies.iter().flat_map(|(policy, _)| &policy.load_limits) {
        let share = limit.refused_share(view.provided_services.load());
        let may_refuse = share > 0.0 && limit.when.matches(request, &admission.context.data().keys);
        if may_refuse && fastrand::f64() < share {
            return Err(refusal_by(limit));
        }
    }
    Ok(())
}

fn refusal_by(limit: &LoadLimit) -> Refusal {
    let refusal = Refusal::from(Reason::LoadLimited);
    if limit.name.is_empty() {
        refusal
    } else {
        refusal.because(format_args!("The load limit `{}` was reached.", limit.name))
    }
}
