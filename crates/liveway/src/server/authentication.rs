//! Refusing the requests that do not prove who their caller is.

use liveway_policy::Refusal;
use liveway_policy::request::Request;
use liveway_policy::service::EffectivePolicy;
use tower::Layer;

use super::admission::Admission;
use super::policies::Policies;
use super::{ServerLayer, ServerService, Steps};
use crate::clock::wall;
use crate::runtime::view::View;

/// Applies this service's `authPolicies` and `authPolicy`. A request without a current token or JWT of the caller
/// that it names gets 401, or `UNAUTHENTICATED`.
///
/// It proves who is calling, and [`PermissionLayer`](crate::layer::PermissionLayer) then decides what that caller
/// may do. [`CredentialLayer`](crate::layer::CredentialLayer) is the caller's side. JWTs need the `jwt` feature.
///
/// ```
/// use liveway::{Document, Governance, layer::AuthenticationLayer};
/// # use tower::ServiceExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: orders
/// authorized: true
/// authPolicies: [{ application: shop, type: token, tokenPolicies: [{ token: sesame }] }]
/// ";
/// let governance = Governance::builder("orders").policy(Document::new("orders.yaml", policy)).build().await?;
/// let app = axum::Router::new().fallback(async || "hello").layer(AuthenticationLayer::new(&governance));
///
/// for (token, status) in [("sesame", 200), ("barley", 401)] {
///     let request = http::Request::get("/").header("x-service-consumer", "shop").header("authorization", token);
///     assert_eq!(app.clone().oneshot(request.body(String::new())?).await?.status(), status);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct AuthenticationLayer(pub(crate) ServerLayer);

impl AuthenticationLayer {
    /// One layer with the steps of both: see [`ServerLayer::and`].
    pub fn and(self, other: impl Into<ServerLayer>) -> ServerLayer {
        self.0.and(other)
    }
}

impl From<AuthenticationLayer> for ServerLayer {
    fn from(layer: AuthenticationLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for AuthenticationLayer {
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
    view: &View,
) -> Result<(), Refusal> {
    if !admission.take(Steps::AUTHENTICATION) {
        return Ok(());
    }

    let own = &view.provided_services.own.service;
    let service = &policies.provided.service;
    // A gRPC path may name an interface that has a policy of its own. That must be no way past this process's
    // authentication, which therefore applies in two cases.
    let names_interface = service.name != own.name;
    let interface_has_none = policies.governing.authentication.is_none();
    // An interface's authentication is for those who provide it, not for a proxy in front of them.
    let is_proxy = admission.steps.contains(Steps::PROXY);
    if names_interface && (interface_has_none || is_proxy) {
        let governed = own.govern(own.group(view.snapshot.here.group()), request, admission.is_grpc);
        return verify(admission, governed.effective, request, view);
    }
    policies.iter().try_for_each(|(policy, _)| verify(admission, policy, request, view))
}

#[inline]
fn verify(
    admission: &mut Admission,
    policy: &EffectivePolicy,
    request: &Request<'_>,
    view: &View,
) -> Result<(), Refusal> {
    let Some(authentication) = &policy.authentication else { return Ok(()) };
    let caller = admission.caller().unwrap_or_default();
    let now = wall();
    let verify_jwt = |jwt: &_, token: &_| view.keyring.verify(jwt, token, caller, now);
    let credential = authentication.verify(caller, request.headers, now.as_millis() as u64, verify_jwt)?;

    // An edge has removed the caller's name. It is put back once a credential has proved it.
    if credential.is_some() && admission.claimed_caller.is_some() {
        let caller = caller.into();
        admission.context.data_mut().keys.consumer = caller;
        admission.has_changed_context = true;
    }
    Ok(())
}
