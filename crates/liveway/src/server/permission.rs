//! Refusing the requests that a permission policy does not allow.

use liveway_policy::Refusal;
use liveway_policy::request::Request;
use tower::Layer;

use super::admission::Admission;
use super::policies::Policies;
use super::{ServerLayer, ServerService, Steps};

/// Applies this service's `permissionPolicies`. A request that they do not allow gets 401, or
/// `PERMISSION_DENIED`.
///
/// It judges a request by what it says of itself, such as its path, its headers and its caller's name,
/// and leaves proving that name to [`AuthenticationLayer`](crate::layer::AuthenticationLayer).
/// [`UnitGuardLayer`](crate::layer::UnitGuardLayer) refuses by where the user lives. Put this layer outside
/// the limits, so that a caller who is not allowed uses none of them up.
///
/// ```
/// use liveway::{Document, Governance, layer::PermissionLayer};
/// # use tower::ServiceExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: orders
/// groups:
///   - defaultGroup: true
///     servicePolicy:
///       permissionPolicies:
///         - { type: DENY, conditions: [{ type: system, key: consumer, values: [reports] }] }
/// ";
/// let governance = Governance::builder("orders").policy(Document::new("orders.yaml", policy)).build().await?;
/// let app = axum::Router::new().fallback(async || "hello").layer(PermissionLayer::new(&governance));
///
/// for (caller, status) in [("storefront", 200), ("reports", 401)] {
///     let request = http::Request::get("/").header("x-service-consumer", caller).body(String::new())?;
///     assert_eq!(app.clone().oneshot(request).await?.status(), status);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct PermissionLayer(pub(crate) ServerLayer);

impl PermissionLayer {
    /// One layer with the steps of both: see [`ServerLayer::and`].
    pub fn and(self, other: impl Into<ServerLayer>) -> ServerLayer {
        self.0.and(other)
    }
}

impl From<PermissionLayer> for ServerLayer {
    fn from(layer: PermissionLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for PermissionLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        self.0.layer(inner)
    }
}

#[inline]
pub(super) fn check(
    admission: &mut Admission,
    policies: Policies<'_>,
    request: &Request<'_>,
) -> Result<(), Refusal> {
    if !admission.take(Steps::PERMISSION) {
        return Ok(());
    }
    policies.iter().try_for_each(|(policy, _)| policy.permit(request, &admission.context.data().keys))
}
