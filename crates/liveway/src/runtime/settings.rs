//! What stays the same for as long as a `Governance` lives.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ipnet::IpNet;
use liveway_policy::keys::Forms;
use liveway_policy::lane::Tagging;
use liveway_policy::{Location, Map, Text};
use tower::BoxError;

use crate::BoxFuture;
use crate::clock::Clock;
use crate::protocol::descriptors::Descriptors;
use crate::runtime::counters::Counters;

pub(crate) type VariableFunction =
    Arc<dyn Fn(String) -> BoxFuture<Result<Option<String>, BoxError>> + Send + Sync>;

pub(crate) struct Settings {
    pub(crate) name: Text,
    pub(crate) location: Location,
    pub(crate) forms: Forms,
    pub(crate) tagging: Tagging,
    /// Whether routing keys and OpenTelemetry's baggage mirror each other.
    pub(crate) bridged: bool,
    pub(crate) limits_calls: bool,
    pub(crate) body_limit: usize,
    pub(crate) exempt: Vec<String>,
    pub(crate) proxies: Vec<IpNet>,
    pub(crate) variable_functions: Map<Text, VariableFunction>,
    pub(crate) descriptors: Descriptors,
    #[cfg(feature = "redis")]
    pub(crate) redis: crate::runtime::redis::Servers,
    pub(crate) clock: Clock,
    /// Keeps the calls that have no user to one instance under a sticky policy.
    pub(crate) sticky_key: u64,
    /// From when writes are refused, unless the policy is confirmed as current before.
    pub(crate) fenced_at: AtomicU64,
    pub(crate) counters: Counters,
}

impl Settings {
    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|proxies| proxies.contains(&address.to_canonical()))
    }
}
