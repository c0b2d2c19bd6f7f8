//! What stays the same for as long as a `Governance` lives.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Once, Weak};

use ipnet::IpNet;
use liveway_policy::keys::Forms;
use liveway_policy::lane::Tagging;
use liveway_policy::{Location, Map, Text};
use tokio::sync::mpsc::UnboundedSender;
use tower::BoxError;

use crate::BoxFuture;
use crate::clock::{Clock, NEVER};
use crate::context::outside::OutsideKeys;
use crate::context::{self, Context};
use crate::protocol::descriptors::Descriptors;
use crate::runtime::counters::Counters;
use crate::runtime::failure_log::FailureLog;
use crate::runtime::hold_room::HoldRoom;
use crate::runtime::store::Store;

/// Turns a value of a request, such as a session id, into the user.
pub(crate) type VariableFunction =
    Arc<dyn Fn(String) -> BoxFuture<Result<Option<String>, BoxError>> + Send + Sync>;

/// Tells one governance from the others in a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GovernanceId(u64);

impl GovernanceId {
    fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// What the builder was told, and the few facts that outlive every reload.
pub(crate) struct Settings {
    pub(crate) id: GovernanceId,
    /// The name of this service.
    pub(crate) name: Text,
    pub(crate) location: Location,
    /// The forms in which routing keys are read and written.
    pub(crate) forms: Forms,
    pub(crate) tagging: Tagging,
    /// Whether routing keys and OpenTelemetry's baggage mirror each other.
    pub(crate) bridged: bool,
    /// Whether the server stack starts a span for a request that it finds in none of the application's.
    pub(crate) starts_server_spans: bool,
    /// The routing keys that clients have sent to an edge of this process.
    pub(crate) outside_keys: Arc<OutsideKeys>,
    /// Whether calls obey the rate limits of the service called.
    pub(crate) limits_calls: bool,
    /// How many bytes of a body are kept for a retry, or read for a user or a code.
    pub(crate) body_limit: usize,
    /// The paths that pass authentication, permissions, limits and the unit guard.
    pub(crate) exempt: Vec<String>,
    /// The folders of the policy files, in which key files are looked for.
    pub(crate) policy_folders: Vec<PathBuf>,
    /// The peers whose `X-Forwarded-*` headers are believed.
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
    /// Where a call that is on hold finds the next view.
    pub(crate) store: Weak<Store>,
    /// Takes each service whose health checks are to begin. It is sent once, at the first call.
    pub(crate) services_to_check: Option<UnboundedSender<ServiceToCheck>>,
    pub(crate) hold_room: HoldRoom,
    /// The warning that a limit is for each client address and a request has none is logged once.
    pub(crate) unknown_client_warning: Once,
    pub(crate) counters: Counters,
    pub(crate) failure_log: Arc<FailureLog>,
    #[cfg(feature = "opentelemetry")]
    pub(crate) tracer: crate::runtime::tracer::TracerDetector,
}

impl Settings {
    /// The defaults, for the service `name`.
    pub(crate) fn new(name: &str) -> Self {
        let clock = Clock::new();
        Self {
            id: GovernanceId::next(),
            name: name.into(),
            location: Location::new(),
            forms: Forms::BOTH,
            tagging: Tagging::default(),
            bridged: true,
            starts_server_spans: true,
            outside_keys: Arc::default(),
            limits_calls: false,
            body_limit: 64 << 10,
            exempt: Vec::new(),
            policy_folders: Vec::new(),
            proxies: Vec::new(),
            variable_functions: Map::default(),
            descriptors: Descriptors::default(),
            #[cfg(feature = "redis")]
            redis: Default::default(),
            clock,
            sticky_key: fastrand::u64(..),
            fenced_at: NEVER.into(),
            store: Weak::new(),
            services_to_check: None,
            hold_room: HoldRoom::default(),
            unknown_client_warning: Once::new(),
            counters: Counters::new(name, clock),
            failure_log: Arc::default(),
            #[cfg(feature = "opentelemetry")]
            tracer: Default::default(),
        }
    }

    /// `context` with what the application has set as OpenTelemetry baggage, if the bridge is on.
    #[inline]
    pub(crate) fn with_otel_baggage(&self, context: Context) -> Context {
        context::with_otel_baggage(context, self.bridged, &self.outside_keys)
    }

    /// Whether a peer is a trusted proxy.
    pub(crate) fn trusts(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|proxies| proxies.contains(&address.to_canonical()))
    }
}

pub(crate) struct ServiceToCheck {
    pub(crate) name: Text,
    /// The flag in its state. After a reload the name may lead to another service, which has another flag.
    pub(crate) is_checked: Arc<AtomicBool>,
}
