//! Finding that a gateway's call belongs to another unit's gateway: when it arrives, or after its user has moved.

use std::sync::Arc;

use http::{Request, Response};
use liveway_policy::route::edge::Origin;
use liveway_policy::space::{Entry, Subdomain};

use super::Steps;
use super::call::Call;
use crate::protocol::body::Body;
use crate::protocol::error::CallError;
use crate::runtime::view::View;

/// How a gateway's call is settled.
pub(crate) enum GatewayCall {
    Made(Result<Response<Body>, CallError>),
    /// No instance has run the request, which is as the gateway gave it.
    Redirected(Box<Redirection>),
}

/// The gateway of the user's unit, which is not this one.
#[derive(Clone)]
pub(crate) struct Redirection {
    /// The view by which the user is in that unit.
    pub(crate) view: Arc<View>,
    pub(crate) subdomain: Subdomain,
}

impl Redirection {
    /// Where a call for this live domain must go, unless it is served here.
    #[inline]
    pub(crate) fn at(entry: &Entry<'_>, call: &Call<'_>, request: &Request<Body>) -> Option<Box<Self>> {
        // A user has one unit, so nothing is drawn.
        let mut draw = fastrand::Rng::with_seed(0);
        let subdomain =
            call.route_query(request, Steps::all()).correction(entry, &call.target.pool, &mut draw)?;
        Some(Box::new(Self { view: call.view.clone(), subdomain: subdomain.clone() }))
    }

    /// The same for a call that was held, and is now under a later view. The client stack can end only with a
    /// response, so this is one that [`GatewayCall::of`] unpacks.
    pub(super) fn after_hold(call: &Call<'_>, request: &Request<Body>) -> Option<Response<Body>> {
        if call.origin == Origin::Service {
            return None;
        }
        let entry = call.view.snapshot.policy.spaces.entry(&call.policy_request(request))?;
        let mut response = Response::new(Body::empty());
        response.extensions_mut().insert(Self::at(&entry, call, request)?);
        Some(response)
    }
}

impl GatewayCall {
    #[inline]
    pub(super) fn of(mut result: Result<Response<Body>, CallError>) -> Self {
        match result.as_mut().ok().and_then(|response| response.extensions_mut().remove()) {
            Some(redirection) => Self::Redirected(redirection),
            None => Self::Made(result),
        }
    }
}
