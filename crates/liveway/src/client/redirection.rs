//! Giving a call back to the gateway, because its user has moved to a unit that has a gateway of its own.

use std::sync::Arc;

use http::{Request, Response};
use liveway_policy::route::edge::Origin;
use liveway_policy::space::{Entry, Subdomain};

use super::Steps;
use super::call::Call;
use crate::protocol::body::Body;
use crate::runtime::view::View;

/// In the extensions of a response that stands for no answer. The call's request is as the gateway gave it.
#[derive(Clone)]
pub(crate) struct Redirection {
    /// The view in which the user has moved.
    pub(crate) view: Arc<View>,
    pub(crate) subdomain: Subdomain,
}

impl Redirection {
    pub(super) fn of(call: &Call<'_>, request: &Request<Body>) -> Option<Self> {
        if call.origin == Origin::Service {
            return None;
        }
        let entry = call.view.snapshot.policy.spaces.entry(&call.policy_request(request))?;
        let subdomain = call.other_gateway(&entry, request)?;
        Some(Self { view: call.view.clone(), subdomain: subdomain.clone() })
    }

    pub(super) fn into_response(self) -> Response<Body> {
        let mut response = Response::new(Body::empty());
        response.extensions_mut().insert(self);
        response
    }
}

impl Call<'_> {
    /// The gateway of the user's unit, if that is not this one and the domain has one there.
    #[inline]
    pub(crate) fn other_gateway<'e>(
        &self,
        entry: &Entry<'e>,
        request: &Request<Body>,
    ) -> Option<&'e Subdomain> {
        // A user has one unit, so nothing is drawn.
        let mut draw = fastrand::Rng::with_seed(0);
        self.route_query(request, Steps::all()).correction(entry, &self.target.pool, &mut draw)
    }
}
