//! Keeping a request in its lane.
//!
//! The decision itself is `liveway_policy::route`'s, and is asked for when the instance is picked.

use std::sync::atomic::Ordering::Relaxed;

use tower::Layer;

use super::attempt::Attempt;
use super::{ClientLayer, ClientService, Steps};

/// Keeps a call to the instances of its lane. If the service has none there, the call goes to the lane's
/// fallback, which is the default lane unless the policy says otherwise.
///
/// A lane is a set of instances, such as a canary release, across many services. A request is given its
/// lane once, by [`TagLayer`](crate::layer::TagLayer) or an edge, and keeps it from hop to hop.
/// [`TagRouteLayer`](crate::layer::TagRouteLayer) instead decides anew at each call, for one service.
///
/// ```
/// use liveway::{Body, Context, Document, Governance, layer::LaneLayer};
/// use tower::{Layer, ServiceExt, service_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let policy = "
/// - id: releases
///   defaultSpace: true
///   lanes: [{ code: stable, defaultLane: true }, { code: beta }, { code: gray }]
/// - instances:
///     - { service: stock, address: 'stable-1:80', lane: stable }
///     - { service: stock, address: 'beta-1:80', lane: beta }
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("lanes.yaml", policy)).build().await?;
/// let network = service_fn(async |_| http::Response::builder().body(Body::empty()));
/// let client = LaneLayer::new(&governance).layer(network);
///
/// for (lane, address) in [("beta", "beta-1:80"), ("gray", "stable-1:80")] {
///     let request = http::Request::get("http://stock/").extension(Context::new().with_lane(lane));
///     let response = client.clone().oneshot(request.body(Body::empty())?).await?;
///     assert_eq!(response.extensions().get::<liveway::Endpoint>().unwrap().address(), address);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct LaneLayer(pub(crate) ClientLayer);

impl LaneLayer {
    /// One layer with the steps of both: see [`ClientLayer::and`].
    pub fn and(self, other: impl Into<ClientLayer>) -> ClientLayer {
        self.0.and(other)
    }
}

impl From<LaneLayer> for ClientLayer {
    fn from(layer: LaneLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for LaneLayer {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> ClientService<S> {
        self.0.layer(inner)
    }
}

/// Counts an attempt whose lane had no instance.
#[inline]
pub(super) fn count_fallback(attempt: &Attempt<'_>, fell_back: bool) {
    if fell_back && attempt.has_yet_to_take(Steps::LANE) {
        attempt.call.target.state.traffic.lane_fallbacks.fetch_add(1, Relaxed);
    }
}
