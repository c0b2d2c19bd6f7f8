//! What only an edge decides: which headers to disbelieve, which service to call, and when to forward
//! to another unit's gateway.

use std::borrow::Cow;

use http::HeaderMap;

pub use super::query::Origin;
use super::query::RouteQuery;
use crate::draw::{Draw, Step};
use crate::keys::{self, Forms, Keys};
use crate::pool::Pool;
use crate::refusal::{Reason, Refusal};
use crate::request::{Request, host_key};
use crate::service::UnitPolicy;
use crate::snapshot::Snapshot;
use crate::space::{Entry, Subdomain};

/// Removes the routing keys and the service group that a client sent.
///
/// The keys that are returned hold only the client's other baggage, which may be kept.
pub fn strip_client_keys(headers: &mut HeaderMap) -> Result<Keys, Refusal> {
    let mut kept = Keys::default();
    if headers.keys().any(|name| name == keys::GROUP || keys::is_carrier(name)) {
        kept.read(headers, Forms::NEITHER)?;
        keys::strip(headers, &kept.foreign);
        headers.remove(&keys::GROUP);
    }
    Ok(kept)
}

/// The service that a gateway calls: the forwarding tables' cluster or, with no tables, the request's host.
///
/// `now` gives seconds since 1970.
pub fn cluster<'a, S>(
    snapshot: &'a Snapshot<S>,
    product: Option<&str>,
    request: &Request<'a>,
    entry: Option<&Entry<'a>>,
    now: &dyn Fn() -> i64,
    draw: &mut impl Draw,
) -> Result<Cow<'a, str>, Refusal> {
    if let Some(product) = snapshot.policy.forwarding.product(product)? {
        let cluster = product.cluster(request, now, draw).ok_or(Reason::NoRoute)?;
        return Ok(cluster.into());
    }

    let mut host = request.host();
    // A unit's subdomain stands for its live domain, unless a service has the subdomain's name.
    if let Some(entry) = entry
        && entry.domain.host != host
        && snapshot.target(host).is_none()
    {
        host = &entry.domain.host;
    }

    let name = host_key(host);
    draw.note(Step::Cluster, format_args!("`{name}`, the request's host, as there are no forwarding tables"));
    Ok(name)
}

impl RouteQuery<'_> {
    /// The subdomain to forward to, if another unit's gateway serves the call.
    pub fn correction<'e>(
        &self,
        entry: &Entry<'e>,
        pool: &Pool,
        draw: &mut impl Draw,
    ) -> Option<&'e Subdomain> {
        let subdomains = &entry.domain.subdomains;
        if subdomains.is_empty() {
            return None;
        }
        let own_unit = self.here.unit()?;
        let unit_policy = self.unit_policy(pool);
        if !matches!(unit_policy, UnitPolicy::Unit | UnitPolicy::Center) {
            return None;
        }

        // A call that no unit will serve is not forwarded. Routing it here gives the refusal.
        let route = self.required_unit(unit_policy, entry.space, entry.rule?, draw).ok()?;
        // A write that a shift has stopped is held here, unless only the other gateway knows the service.
        let is_held_there = self.policy.spaces.units[route.unit].stop.is_some() && pool.members.is_empty();
        if route.unit == own_unit || !(self.is_admitted_by(route.unit) || is_held_there) {
            return None;
        }

        let subdomain = subdomains.iter().rfind(|subdomain| subdomain.unit == route.unit)?;
        draw.chose(Step::Unit, self.unit_code(route));
        draw.note(Step::Unit, format_args!("forwarded to that unit's gateway at {}", subdomain.backend));
        Some(subdomain)
    }
}
