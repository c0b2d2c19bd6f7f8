//! Rate limits that all processes share through Redis.
//!
//! While Redis cannot be asked, each process applies such a limit alone, with its local limiter.
//!
//! A request's claims form a `Batch` for each `Server`. The server's `Directory` knows which `Node` is the primary
//! for a limit, and the node keeps one `Connection` for all requests.

mod address;
mod batch;
mod connection;
mod dial;
mod directory;
mod discovery;
mod layout;
mod log;
mod node;
mod script;
mod server;
mod servers;
mod shared_task;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use liveway_policy::Refusal;
use liveway_policy::keys::Keys;
use liveway_policy::request::Request;

pub(crate) use self::address::Address;
use self::batch::Batch;
use self::script::Decision;
use self::server::NoDecision;
pub(crate) use self::servers::Servers;
use super::quota_headers::QuotaHeaders;
use super::rate_limits::{Claims, admit, refusal};
use super::settings::Settings;
use crate::clock::{Nanos, nanos};
use crate::state::key_table::KeyHash;
use crate::state::rate_limit::{Claim, RateLimiter};

/// A permit that a request has of a limiter in this process. It is given back if a shared limit refuses.
struct LocalPermit {
    limiter: Arc<RateLimiter>,
    key: Option<KeyHash>,
    turn: Nanos,
    /// Whether the limiter has given the key its place for this request. That is then given back too.
    is_new_key: bool,
}

/// One request's way through its local and its shared limits.
struct Reservation {
    permits: Vec<LocalPermit>,
    /// The latest of the turns that the request has been given.
    last_turn: Nanos,
    quota_headers: QuotaHeaders,
    settings: Arc<Settings>,
}

/// Takes a permit of every local limit now. The future takes one of every shared limit, and ends at the
/// request's turn or with its refusal.
pub(crate) fn reserve(
    claims: Claims<'_>,
    request: &Request<'_>,
    keys: &Keys,
    now: Nanos,
    settings: &Arc<Settings>,
) -> impl Future<Output = (Result<(), Refusal>, QuotaHeaders)> + use<> {
    let (shared, mut local): (Claims<'_>, Claims<'_>) =
        claims.into_iter().partition(|claim| claim.limiter.is_shared());
    let batches = Batch::all(shared, request, keys);

    let mut reservation = Reservation {
        permits: Vec::new(),
        last_turn: now,
        quota_headers: QuotaHeaders::default(),
        settings: settings.clone(),
    };
    let local_verdict = reservation.reserve_locally(&mut local, now);

    async move {
        let verdict = match local_verdict {
            Ok(()) => reservation.wait_for_turn(&batches).await,
            Err(refusal) => Err(refusal),
        };
        (verdict, reservation.quota_headers)
    }
}

impl Reservation {
    async fn wait_for_turn(&mut self, batches: &[Batch]) -> Result<(), Refusal> {
        for batch in batches {
            if let Err(refusal) = self.reserve_shared(batch).await {
                self.give_back_local_permits();
                return Err(refusal);
            }
        }

        let clock = self.settings.clock;
        if self.last_turn > clock.now() {
            tokio::time::sleep_until(clock.instant(self.last_turn)).await;
        }
        Ok(())
    }

    /// Asks Redis for a batch's permits: for all at once or, in a Cluster, limit after limit.
    async fn reserve_shared(&mut self, batch: &Batch) -> Result<(), Refusal> {
        let Some(server) = self.settings.redis.get(&batch.server, batch.name()) else {
            return self.fall_back(batch.claims(0..batch.len()));
        };

        let mut start = 0;
        while start < batch.len() {
            let end = if server.takes_several_limits() { batch.len() } else { start + 1 };
            match server.reserve(&batch.invocation(start..end)).await {
                Ok(decision) => self.follow(&decision, &batch.claims(start..end))?,
                Err(NoDecision::Unavailable) => self.fall_back(batch.claims(start..end))?,
                // The server has turned out to be a Cluster, and now takes one limit at a time.
                Err(NoDecision::TooManyLimits) => continue,
            }
            start = end;
        }
        Ok(())
    }

    /// Asks the local limiters in place of Redis.
    fn fall_back(&mut self, mut claims: Claims<'_>) -> Result<(), Refusal> {
        self.settings.counters.redis_fallbacks.fetch_add(claims.len() as u64, Relaxed);
        self.reserve_locally(&mut claims, self.settings.clock.now())
    }

    /// Acts on what Redis has decided about some claims.
    fn follow(&mut self, decision: &Decision, claims: &[Claim<'_>]) -> Result<(), Refusal> {
        let now = self.settings.clock.now();
        for (claim, remaining) in claims.iter().zip(&decision.remaining) {
            if let Some(name) = claim.name_in_headers {
                self.quota_headers.add(name, &claim.limiter.windows, remaining);
            }
        }
        if !decision.is_admitted {
            return Err(refusal(decision.wait));
        }

        self.last_turn = self.last_turn.max(now + decision.wait);
        // If Redis fails, this process goes on from what it has admitted itself.
        for claim in claims {
            let _ = claim.limiter.reserve(claim.key, now, 0);
        }
        Ok(())
    }

    fn reserve_locally(&mut self, claims: &mut [Claim<'_>], now: Nanos) -> Result<(), Refusal> {
        let are_new_keys: Vec<_> =
            claims.iter().map(|claim| claim.limiter.is_new_key(claim.key, now)).collect();
        let wait = admit(claims, now, self.settings.clock).map(nanos);
        self.quota_headers.add_claims(claims, now + wait.as_ref().copied().unwrap_or(0));
        self.last_turn = self.last_turn.max(now + wait?);

        for (claim, is_new_key) in claims.iter().zip(are_new_keys) {
            let limiter = claim.limiter.clone();
            self.permits.push(LocalPermit { limiter, key: claim.key, turn: claim.turn, is_new_key });
        }
        Ok(())
    }

    fn give_back_local_permits(&self) {
        let now = self.settings.clock.now();
        for permit in &self.permits {
            permit.limiter.refund(permit.key, permit.turn, now);
            if permit.is_new_key {
                permit.limiter.forget_if_unspent(permit.key, now);
            }
        }
    }
}
