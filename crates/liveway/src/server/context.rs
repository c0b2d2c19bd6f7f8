//! Reading a request's routing keys, baggage and deadline.

use http::Request;
use liveway_policy::Refusal;
use liveway_policy::keys::OutgoingKeys;
use tower::Layer;

use super::admission::Admission;
use super::{ServerLayer, ServerService};
use crate::context::{Context, ContextData, Provenance};
use crate::protocol::deadline;
use crate::runtime::settings::Settings;

/// Gives each request its [`Context`], and counts it in the metrics.
///
/// It reads the routing keys, the baggage and the deadline that the caller sent, and believes them.
/// The context is in the request's extensions, and is current while the handler runs. A request that
/// a layer of ours further in refuses is counted as `refused`.
///
/// It follows no policy. [`TagLayer`](crate::layer::TagLayer) also finds the user and the lane of a
/// request that came with none.
///
/// ```
/// use liveway::{Context, layer::ContextLayer};
/// # use http_body_util::BodyExt;
/// # use tower::ServiceExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let governance = liveway::Governance::builder("orders").build().await?;
/// let app = axum::Router::new()
///     .fallback(async |context: Context| format!("{:?} in {:?}", context.user(), context.lane()))
///     .layer(ContextLayer::new(&governance));
///
/// let request = http::Request::get("/").header("x-live-uid", "alice").header("baggage", "x-lane-code=beta");
/// let response = app.oneshot(request.body(String::new())?).await?;
/// assert_eq!(response.collect().await?.to_bytes(), r#"Some("alice") in Some("beta")"#);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct ContextLayer(pub(crate) ServerLayer);

impl ContextLayer {
    /// One layer with the steps of both: see [`ServerLayer::and`].
    pub fn and(self, other: impl Into<ServerLayer>) -> ServerLayer {
        self.0.and(other)
    }
}

impl From<ContextLayer> for ServerLayer {
    fn from(layer: ContextLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for ContextLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        self.0.layer(inner)
    }
}

/// The context that a layer further out has read, or else one from the request's headers.
#[inline]
pub(super) fn read<B>(
    admission: &Admission,
    request: &Request<B>,
    settings: &Settings,
) -> Result<Context, Refusal> {
    if let Some(outer) = request.extensions().get::<Context>()
        && outer.is_of_request()
    {
        return Ok(outer.clone());
    }

    let mut data = ContextData::of_request(Provenance::InnerRequest, settings.bridged);
    data.keys.read(request.headers(), settings.forms)?;
    complete(&mut data, admission, request, settings);
    Ok(Context::of(data))
}

/// Adds the caller's deadline, and whatever the application has given. The application wins.
#[inline]
pub(super) fn complete<B>(
    data: &mut ContextData,
    admission: &Admission,
    request: &Request<B>,
    settings: &Settings,
) {
    let clock = settings.clock;
    if let Some(left) = deadline::read(request.headers(), admission.is_grpc) {
        data.deadline = Some(clock.instant(admission.now(clock)) + left);
    }

    if let Some(given) = given(request) {
        let keys = OutgoingKeys { default_lane: true, ..OutgoingKeys::of(&given.keys) };
        keys.for_each(|name, value| data.keys.set(name, value));
        data.keys.inherit_foreign(&given.keys.foreign);
        data.limit_to(given.deadline);
    }
}

/// The context that the application has put in the request's extensions, such as a signed-in user's.
#[inline]
pub(super) fn given<B>(request: &Request<B>) -> Option<&ContextData> {
    request.extensions().get::<Context>().filter(|context| !context.is_of_request()).map(Context::data)
}
