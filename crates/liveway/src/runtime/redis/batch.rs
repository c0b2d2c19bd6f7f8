//! A request's claims on shared limits, in one batch for each Redis server.

use std::ops::Range;
use std::sync::Arc;

use liveway_policy::keys::Keys;
use liveway_policy::request::Request;
use liveway_policy::service::{Algorithm, RedisServer};

use super::script::{Invocation, ScriptLimit};
use crate::clock::Nanos;
use crate::runtime::rate_limits::Claims;
use crate::state::key_table::KeyHash;
use crate::state::rate_limit::{Claim, RateLimiter};

/// The claims on one server. A range of them is asked for in one run of the script.
pub(super) struct Batch {
    pub(super) server: RedisServer,
    /// There is at least one.
    claims: Vec<OwnedClaim>,
    /// One for each claim.
    limits: Vec<ScriptLimit>,
}

/// A [`Claim`] that can be kept while Redis is asked.
struct OwnedClaim {
    limiter: Arc<RateLimiter>,
    key: Option<KeyHash>,
    max_wait: Nanos,
    name_in_headers: Option<Arc<str>>,
}

/// A permit in Redis is not given back when a later batch refuses. So limits are asked in this order, and a client
/// is held to its own limit before it can make up keys, or spend of what is everyone's.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    ByAddress,
    ByOtherKey,
    ForAll,
}

impl Precedence {
    fn of(claim: &Claim<'_>) -> Self {
        match &claim.limiter.by_key {
            Some(table) if table.per.is_only_client_ip() => Self::ByAddress,
            Some(_) => Self::ByOtherKey,
            None => Self::ForAll,
        }
    }
}

impl Batch {
    /// The batches of some claims on shared limits, in the order in which they are to be asked.
    pub(super) fn all(mut claims: Claims<'_>, request: &Request<'_>, keys: &Keys) -> Vec<Self> {
        claims.sort_by_key(Precedence::of);

        let mut by_server: Vec<(&RedisServer, Claims<'_>)> = Vec::new();
        for claim in claims {
            let Algorithm::Redis(server) = &claim.limiter.algorithm else { continue };
            match by_server.iter_mut().find(|(known, _)| *known == server) {
                Some((_, claims)) => claims.push(claim),
                None => by_server.push((server, Claims::from_iter([claim]))),
            }
        }

        let batch = |(server, claims): (&RedisServer, Claims<'_>)| Self {
            server: server.clone(),
            limits: claims.iter().map(|claim| ScriptLimit::of(claim, request, keys)).collect(),
            claims: claims.iter().map(OwnedClaim::of).collect(),
        };
        by_server.into_iter().map(batch).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.claims.len()
    }

    /// The key of the first limit.
    pub(super) fn name(&self) -> &str {
        &self.claims[0].limiter.key
    }

    /// Some of the claims, as they are made in Redis.
    pub(super) fn invocation(&self, range: Range<usize>) -> Invocation {
        Invocation::new(&self.limits[range])
    }

    /// Some of the claims, as they are made on this process's own limiters.
    pub(super) fn claims(&self, range: Range<usize>) -> Claims<'_> {
        self.claims[range].iter().map(OwnedClaim::borrow).collect()
    }
}

impl OwnedClaim {
    fn of(claim: &Claim<'_>) -> Self {
        Self {
            limiter: claim.limiter.clone(),
            key: claim.key,
            max_wait: claim.max_wait,
            name_in_headers: claim.name_in_headers.cloned(),
        }
    }

    fn borrow(&self) -> Claim<'_> {
        Claim {
            limiter: &self.limiter,
            key: self.key,
            max_wait: self.max_wait,
            name_in_headers: self.name_in_headers.as_ref(),
            turn: 0,
        }
    }
}
