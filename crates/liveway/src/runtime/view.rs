//! A snapshot together with the state that lives beside it.

use std::sync::Arc;

use liveway_policy::request::Request;
use liveway_policy::snapshot::Snapshot;

use super::callee::Callee;
use super::provided::{ProvidedService, ProvidedServices};
use super::settings::Settings;
use super::write_epoch::WriteEpoch;

/// Everything that a request is decided by. A request uses one view from start to end.
#[derive(Clone)]
pub(crate) struct View {
    /// The policy, and each service that can be called with its instances and its state.
    pub(crate) snapshot: Snapshot<Callee>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) provided_services: Arc<ProvidedServices>,
    /// Shared by all the views of one policy. A change of instances alone does not start a new epoch.
    pub(crate) write_epoch: Arc<WriteEpoch>,
    /// Counts the views that have been published.
    pub(crate) version: u64,
}

impl View {
    /// The service whose policy governs an incoming request.
    #[inline]
    pub(crate) fn provided(&self, request: &Request<'_>) -> &ProvidedService {
        self.provided_services.for_request(&self.snapshot.policy, request)
    }

    /// A copy with the next version number, to be changed and then published.
    pub(super) fn successor(&self) -> Self {
        Self { version: self.version + 1, ..self.clone() }
    }
}
