//! How server layers that are stacked one by one act as one: they use one snapshot, count the
//! request once, and count it as refused whichever of them refuses it.

use std::sync::Arc;

use http::{Request, Response};
use liveway_policy::Refusal;

use crate::protocol::body::Body;
use crate::protocol::reply;
use crate::runtime::settings::GovernanceId;
use crate::runtime::view::View;

/// In a request's extensions, what the layers further out have settled.
#[derive(Clone)]
pub(super) struct OuterLayers {
    pub(super) view: Arc<View>,
    /// Whether one of them counts the request in the metrics.
    pub(super) is_counted: bool,
}

impl OuterLayers {
    /// What layers of this very governance have left in the request.
    #[inline]
    pub(super) fn of<B>(request: &Request<B>, governance: GovernanceId) -> Option<&Self> {
        request.extensions().get::<Self>().filter(|outer| outer.view.settings.id == governance)
    }
}

/// The view that serves a request: that of the layers further out, or else the current one.
#[cfg(feature = "gateway")]
pub(crate) fn view_of<B>(request: &Request<B>, store: &crate::runtime::store::Store) -> Arc<View> {
    let current = store.view.load();
    Arc::clone(OuterLayers::of(request, current.settings.id).map_or(&current, |outer| &outer.view))
}

/// In the extensions of a refusal, for the layer further out that counts the request.
///
/// The `Refusal` there would not do: a handler may pass on a response that one of its calls got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RefusedBy(pub(super) GovernanceId);

/// Counts a refusal of a request to this process, and makes its response.
pub(crate) fn refuse(refusal: Refusal, is_grpc: bool, view: &View) -> Response<Body> {
    tracing::debug!(reason = refusal.reason().as_str(), "a request is refused");
    view.settings.counters.served.refused(refusal.reason());

    let mut response = reply::refuse(refusal, is_grpc);
    response.extensions_mut().insert(RefusedBy(view.settings.id));
    response
}
