//! Proving to a service who is calling.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use liveway_policy::keys::CONSUMER;
use liveway_policy::route::edge::Origin;
use liveway_policy::service::{Authentication, CredentialKind, Proof};
use liveway_policy::{Reason, Refusal};
use tower::Layer;

use super::call::Call;
use super::{ClientLayer, ClientService, Steps};
use crate::clock::wall;
use crate::runtime::view::View;

/// Adds the token or the JWT that the service called expects of this one, by that service's `authPolicies` or
/// `authPolicy`.
///
/// Of several credentials that are current, it sends the one that started last. A header that the request already has
/// is left as it is. [`AuthenticationLayer`](crate::layer::AuthenticationLayer) checks the credential at the other end.
///
/// ```
/// use liveway::{Body, Document, Governance, layer::CredentialLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// name: stock
/// authorized: true
/// authPolicies: [{ application: shop, type: token, tokenPolicies: [{ key: x-token, token: sesame }] }]
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let network = service_fn(async |request: http::Request<Body>| {
///     assert_eq!(request.headers()["x-token"], "sesame");
///     http::Response::builder().body(Body::empty())
/// });
///
/// let client = CredentialLayer::new(&governance).layer(network);
/// assert_eq!(client.oneshot(http::Request::get("http://stock/").body(Body::empty())?).await?.status(), 200);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct CredentialLayer(pub(crate) ClientLayer);

impl CredentialLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<CredentialLayer> for ClientLayer {
    fn from(layer: CredentialLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for CredentialLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Gives an attempt its credential.
#[inline]
pub(super) fn add(call: &Call<'_>, headers: &mut HeaderMap) -> Result<(), Refusal> {
    if !call.steps.contains(Steps::CREDENTIAL) {
        return Ok(());
    }
    if call.origin != Origin::Service {
        remove_clients_credentials(call, headers);
    }
    let Some(authentication) = &call.effective.authentication else { return Ok(()) };

    if !call.steps.contains(Steps::PROPAGATE) && !call.is_external() {
        name_caller(call.view, headers);
    }
    write(authentication, call.view, call.is_grpc, headers).map_err(|cause| {
        let service = &call.target.service.name;
        call.settings().failure_log.no_credential(service, &cause, call.started_at);
        Refusal::from(Reason::NoCredential)
            .because(format_args!("This process has no usable credential for `{service}`."))
    })
}

/// What has let a client into a gateway goes no further. Nor may the client fill a header that the service keeps for
/// its callers' credentials. `Authorization` is the exception, since it is also the end user's.
#[inline]
fn remove_clients_credentials(call: &Call<'_>, headers: &mut HeaderMap) {
    let of_service = call.effective.authentication.iter().flat_map(|authentication| &authentication.headers);
    for header in
        call.view.keyring.own_headers.iter().chain(of_service.filter(|&header| header != AUTHORIZATION))
    {
        headers.remove(header);
    }
}

/// Writes this process's name, by which the service finds its credential.
pub(super) fn name_caller(view: &View, headers: &mut HeaderMap) {
    if let Ok(name) = view.settings.name.as_str().try_into() {
        // A header map that is full goes without, and the service refuses the call.
        let _ = headers.try_insert(&CONSUMER, name);
    }
}

/// Writes this process's current credential, if the service has any for it. The error says why it cannot.
pub(super) fn write(
    authentication: &Authentication,
    view: &View,
    is_grpc: bool,
    headers: &mut HeaderMap,
) -> Result<(), String> {
    let Some(proof @ Proof::Credentials(all)) = authentication.proof_for(&view.settings.name) else {
        return Ok(());
    };
    let now = wall();
    let Some(credential) = proof.current(now.as_millis() as u64).next() else {
        let has_own = all.iter().any(|credential| headers.contains_key(&credential.header));
        return if has_own { Ok(()) } else { Err("none of its credentials is current".to_owned()) };
    };
    if headers.contains_key(&credential.header) {
        return Ok(());
    }

    let with_scheme = credential.is_sent_with_scheme(is_grpc);
    let value = match &credential.kind {
        CredentialKind::Token(token) => token.header_value(with_scheme).clone(),
        CredentialKind::Jwt(jwt) => view.keyring.sign(jwt, with_scheme, now)?,
    };
    headers.try_insert(&credential.header, value).map_err(|_| "the request has too many headers")?;
    Ok(())
}
