//! Sending calls to the instances that have certain labels.
//!
//! The whole step is `liveway_policy::route`'s, and is asked for when the instance is picked.

use tower::Layer;

use super::{ClientLayer, ClientService};

/// Applies the `routePolicies` of the service called. The first rule whose conditions match the request draws
/// one of its destinations by weight, and the call keeps to the instances with that destination's labels.
///
/// It decides anew at each call, and the next service knows nothing of it. To keep a request on one release
/// through many services, use [`LaneLayer`](crate::layer::LaneLayer).
///
/// ```
/// use liveway::{Body, Document, Governance, layer::TagRouteLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// - name: stock
///   groups:
///     - defaultGroup: true
///       servicePolicy:
///         routePolicies:
///           - tagRules:
///               - conditions: [{ type: header, key: x-client, values: [mobile] }]
///                 destinations: [{ conditions: [{ key: version, values: [v2] }] }]
/// - instances:
///     - { service: stock, address: 'old:80', labels: { version: v1 } }
///     - { service: stock, address: 'new:80', labels: { version: v2 } }
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("stock.yaml", policy)).build().await?;
/// let network = service_fn(async |_| http::Response::builder().body(Body::empty()));
/// let client = TagRouteLayer::new(&governance).layer(network);
///
/// for _ in 0..10 {
///     let request = http::Request::get("http://stock/").header("x-client", "mobile");
///     let response = client.clone().oneshot(request.body(Body::empty())?).await?;
///     assert_eq!(response.extensions().get::<liveway::Endpoint>().unwrap().address(), "new:80");
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct TagRouteLayer(pub(crate) ClientLayer);

impl TagRouteLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<TagRouteLayer> for ClientLayer {
    fn from(layer: TagRouteLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for TagRouteLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}
