//! What only an edge decides: what to disbelieve, which service to call and when another unit's
//! gateway should do it.

use std::borrow::Cow;

use http::HeaderMap;

use super::RouteQuery;
use crate::draw::{Draw, Step};
use crate::keys::{self, Forms, Keys};
use crate::pool::Pool;
use crate::refusal::{Reason, Refusal};
use crate::request::Request;
use crate::service::UnitPolicy;
use crate::snapshot::Snapshot;
use crate::space::{Entry, Subdomain};

/// Who makes a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Service,
    Edge,
    /// A gateway, on a live domain with a cross-region rule.
    CrossRegionEdge,
}

impl Origin {
    pub fn of_gateway(entry: Option<&Entry<'_>>) -> Self {
        if entry.is_some_and(Entry::sends_home) { Self::CrossRegionEdge } else { Self::Edge }
    }
}

/// Removes the routing keys that a client sent, and returns what may be kept of its baggage.
pub fn distrust(headers: &mut HeaderMap) -> Result<Keys, Refusal> {
    let mut kept = Keys::default();
    if headers.keys().any(|name| name == keys::GROUP || keys::is_carrier(name)) {
        kept.read(headers, Forms::NEITHER)?;
        keys::strip(headers, &kept.foreign);
        headers.remove(&keys::GROUP);
    }
    Ok(kept)
}

/// The service that a gateway calls: the forwarding tables' cluster or else the request's host.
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
        return product.cluster(request, now, draw).map(Cow::from).ok_or_else(|| Reason::NoRoute.into());
    }
    let host = request.host();
    let parent = entry
        .filter(|entry| entry.domain.host != host && snapshot.target(host).is_none())
        .map(|entry| entry.domain.host.as_str());
    let name = crate::request::host_key(parent.unwrap_or(host));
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
        let own = self.here.unit().filter(|_| !entry.domain.subdomains.is_empty())?;
        let policy = Some(self.unit_policy(pool))
            .filter(|policy| matches!(policy, UnitPolicy::Unit | UnitPolicy::Center))?;
        let index = self.only_unit(policy, entry.space, entry.rule?, draw).ok()?.unit;
        let unit = Some(&self.policy.spaces.units[index])
            .filter(|unit| index != own && unit.access.admits(self.write))?;
        let subdomain = entry.domain.subdomains.iter().rfind(|subdomain| subdomain.unit == index)?;
        draw.chose(Step::Unit, &unit.code);
        draw.note(Step::Unit, format_args!("forwarded to that unit's gateway at {}", subdomain.backend));
        Some(subdomain)
    }
}
