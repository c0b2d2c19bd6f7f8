//! What one governance runs on: its settings, and the published snapshot with its state.

pub(crate) mod callee;
pub(crate) mod counters;
mod documents;
pub(crate) mod failure_log;
mod handover;
pub(crate) mod hold_room;
mod inputs;
mod instance_list;
pub(crate) mod keyring;
#[cfg(feature = "opentelemetry")]
mod latency;
pub(crate) mod load;
pub(crate) mod outage;
pub(crate) mod provided;
pub(crate) mod quota_headers;
pub(crate) mod rate_limits;
#[cfg(feature = "redis")]
pub(crate) mod redis;
mod retired;
mod retry_budget;
pub(crate) mod settings;
pub(crate) mod source_control;
pub(crate) mod store;
#[cfg(feature = "opentelemetry")]
pub(crate) mod tracer;
pub(crate) mod view;
pub(crate) mod write_epoch;

use std::fmt;
use std::sync::Arc;

use liveway_policy::load::Loader;

use self::settings::Settings;
use self::source_control::SourceControl;
use self::store::Store;

/// What every layer of one governance holds. The sources are watched for as long as it lives.
pub(crate) struct Runtime {
    pub(crate) store: Arc<Store>,
    /// The sources end when this is dropped.
    _sources: SourceControl,
}

impl Runtime {
    pub(crate) fn new(store: Arc<Store>, sources: SourceControl) -> Self {
        Self { store, _sources: sources }
    }

    /// One that knows no service, and never will.
    pub(crate) fn without_policy() -> Self {
        let store = Store::new(Settings::new(""), Loader::default(), 0);
        Self::new(store, SourceControl::default())
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let view = self.store.view.load();
        f.debug_struct("Governance")
            .field("name", &view.settings.name)
            .field("version", &view.version)
            .finish_non_exhaustive()
    }
}
