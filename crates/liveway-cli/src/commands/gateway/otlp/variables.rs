//! The `OTEL_*` variables that the SDK does not read by itself.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crate::error::Result;

const PROTOCOL: &str = "http/protobuf";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// What is exported.
#[derive(Clone, Copy, Debug)]
pub(super) enum Signal {
    Traces,
    Metrics,
}

/// How a signal's collector is reached. The SDK knows its URL.
pub(super) struct Collector {
    /// The file of an authority to trust, besides the system's.
    pub(super) certificate: Option<PathBuf>,
    pub(super) timeout: Duration,
}

/// A variable's value. An empty one counts as unset.
pub(super) fn get(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// `None` unless the signal is to be exported. Unlike an SDK, the gateway exports nothing by default.
pub(super) fn collector(signal: Signal) -> Result<Option<Collector>> {
    if !is_wanted(signal)? {
        return Ok(None);
    }

    if let Some((name, protocol)) = signal.setting("PROTOCOL")
        && !protocol.eq_ignore_ascii_case(PROTOCOL)
    {
        return Err(format!("{name} is `{protocol}`, and the gateway speaks only `{PROTOCOL}`").into());
    }
    if let Some((name, endpoint)) = signal.setting("ENDPOINT")
        && !endpoint.split_once("://").is_some_and(|(scheme, _)| ["http", "https"].contains(&scheme))
    {
        return Err(format!("{name} must begin with http:// or https://").into());
    }
    if let Some((name, _)) = signal.setting("CLIENT_CERTIFICATE") {
        return Err(
            format!("{name} is set, and the gateway cannot present a certificate to a collector").into()
        );
    }

    let timeout = match signal.setting("TIMEOUT") {
        Some((name, millis)) => match millis.parse() {
            Ok(0) => Duration::MAX,
            Ok(millis) => Duration::from_millis(millis),
            Err(_) => return Err(format!("{name} is `{millis}`, and not a number of milliseconds").into()),
        },
        None => DEFAULT_TIMEOUT,
    };
    Ok(Some(Collector { certificate: signal.setting("CERTIFICATE").map(|(_, path)| path.into()), timeout }))
}

fn is_wanted(signal: Signal) -> Result<bool> {
    if get("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return Ok(false);
    }

    let name = format!("OTEL_{}_EXPORTER", signal.in_variables());
    match get(&name) {
        None => Ok(signal.setting("ENDPOINT").is_some()),
        Some(list) if items(&list).any(|exporter| exporter == "otlp") => Ok(true),
        Some(list) if items(&list).all(|exporter| exporter == "none") => Ok(false),
        Some(list) => Err(format!("{name} is `{list}`, and the gateway has only `otlp` and `none`").into()),
    }
}

/// Whether `OTEL_PROPAGATORS` asks for W3C trace context. Baggage is passed on in any case, by Liveway itself.
pub(super) fn wants_trace_context() -> bool {
    let Some(list) = get("OTEL_PROPAGATORS") else { return true };
    for unknown in items(&list).filter(|name| !["tracecontext", "baggage", "none"].contains(&name.as_str())) {
        tracing::warn!("OTEL_PROPAGATORS has `{unknown}`, and the gateway speaks only `tracecontext`");
    }
    items(&list).any(|name| name == "tracecontext")
}

fn items(list: &str) -> impl Iterator<Item = String> {
    list.split(',').map(|item| item.trim().to_ascii_lowercase())
}

impl Signal {
    fn in_variables(self) -> &'static str {
        match self {
            Self::Traces => "TRACES",
            Self::Metrics => "METRICS",
        }
    }

    /// The name and the value of an exporter's variable: this signal's own, or else the one for all signals.
    fn setting(self, suffix: &str) -> Option<(String, String)> {
        let names = [
            format!("OTEL_EXPORTER_OTLP_{}_{suffix}", self.in_variables()),
            format!("OTEL_EXPORTER_OTLP_{suffix}"),
        ];
        names.into_iter().find_map(|name| get(&name).map(|value| (name, value)))
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.in_variables().to_ascii_lowercase())
    }
}
