//! A snapshot together with the state that lives beside it.

use std::sync::Arc;

use liveway_policy::request::Request;
use liveway_policy::snapshot::Snapshot;
use liveway_policy::space::{Spaces, Unit};

use super::callee::Callee;
use super::keyring::Keyring;
use super::provided::{ProvidedService, ProvidedServices};
use super::settings::Settings;
use super::write_epoch::WriteEpoch;
use crate::clock::{NEVER, Nanos, SECOND};

/// How long after users have moved some processes may still have the policy from before.
const SHIFT_SETTLING_TIME: Nanos = 30 * SECOND;

/// Everything that a request is decided by. A request uses one view from start to end.
#[derive(Clone)]
pub(crate) struct View {
    /// The policy, and each service that can be called with its instances and its state.
    pub(crate) snapshot: Snapshot<Callee>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) provided_services: Arc<ProvidedServices>,
    pub(crate) keyring: Arc<Keyring>,
    /// Shared by all the views of one policy. A change of instances alone does not start a new epoch.
    pub(crate) write_epoch: Arc<WriteEpoch>,
    /// Until when other processes may have another unit for a user, because a shift is under way or just over.
    pub(super) shift_settles_at: Nanos,
    /// Counts the views that have been published.
    pub(crate) version: u64,
}

impl View {
    /// The service whose policy governs an incoming request.
    #[inline]
    pub(crate) fn provided(&self, request: &Request<'_>) -> &ProvidedService {
        self.provided_services.for_request(&self.snapshot.policy, request)
    }

    /// The unit that this process is in.
    pub(crate) fn own_unit(&self) -> Option<&Unit> {
        self.snapshot.here.unit().map(|unit| &self.snapshot.policy.spaces.units[unit])
    }

    /// Whether a shift is under way, or is so recent that some processes may not have heard of its end.
    pub(crate) fn is_near_shift(&self) -> bool {
        self.settings.clock.now() < self.shift_settles_at
    }

    /// A copy with the next version number, to be changed and then published.
    pub(super) fn successor(&self) -> Self {
        Self { version: self.version + 1, ..self.clone() }
    }
}

/// The [`View::shift_settles_at`] of a policy with these `spaces`, which takes the place of `earlier` at `now`.
pub(super) fn shift_settles_at(spaces: &Spaces, earlier: &View, now: Nanos) -> Nanos {
    let earlier_spaces = &earlier.snapshot.policy.spaces;
    if spaces.has_stop() {
        NEVER
    } else if earlier_spaces.has_stop() || spaces.moves_users_from(earlier_spaces) {
        now + SHIFT_SETTLING_TIME
    } else {
        earlier.shift_settles_at
    }
}
