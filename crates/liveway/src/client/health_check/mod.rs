//! Asking instances whether they are healthy, and keeping calls from those that are not.
//!
//! The first call to a service starts a task for it. That task marks instances, and routing reads the marks.

mod checker;
mod history;
mod request;

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc::UnboundedReceiver;
use tower::Layer;

use self::checker::Checker;
use super::call::Call;
use super::{ClientLayer, ClientService, Steps};
use crate::runtime::settings::ServiceToCheck;
use crate::runtime::store::Store;
use crate::transport::Transport;

/// Applies the `healthPolicy.check` of the service called. From the first call on, each instance is asked at intervals
/// whether it is healthy, and one that is not gets no calls.
///
/// It can take an instance out before a call has failed there, where [`BreakerLayer`](crate::layer::BreakerLayer)
/// learns from calls that fail. The checks go through [`Governance::transport`](crate::Governance::transport),
/// whatever this layer wraps.
///
/// ```
/// use liveway::{Document, Governance, layer::{BalanceLayer, HealthCheckLayer}};
/// use tower::Layer;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: stock
/// servicePolicy:
///   healthPolicy: { check: { path: /healthz, interval: 2s } }
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let client = HealthCheckLayer::new(&governance).and(BalanceLayer::new(&governance)).layer(governance.transport());
/// # assert!(governance.warnings().is_empty());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct HealthCheckLayer(pub(crate) ClientLayer);

impl HealthCheckLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<HealthCheckLayer> for ClientLayer {
    fn from(layer: HealthCheckLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for HealthCheckLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Has the instances of the call's service checked from now on, if its policy asks for that.
#[inline]
pub(super) fn ensure_started(call: &Call<'_>) {
    let is_checked = &call.target.state.is_checked;
    let is_wanted = call.steps.contains(Steps::HEALTH_CHECK) && call.target.service.has_health_checks();
    if !is_wanted || is_checked.load(Relaxed) {
        return;
    }

    let is_first = !is_checked.swap(true, Relaxed);
    if is_first && let Some(services_to_check) = &call.settings().services_to_check {
        let service =
            ServiceToCheck { name: call.target.service.name.clone(), is_checked: is_checked.clone() };
        // Sending fails only once the runtime is shutting down.
        let _ = services_to_check.send(service);
    }
}

/// Starts a checker for each service that is named. It ends when the governance is dropped.
pub(crate) async fn run(
    mut services: UnboundedReceiver<ServiceToCheck>,
    store: Weak<Store>,
    transport: Transport,
) {
    while let Some(service) = services.recv().await {
        tokio::spawn(Checker::new(service, transport.clone()).run(store.clone()));
    }
}
