//! Reading and checking the `OTEL_*` variables.
//!
//! The SDK reads most of them again. But it passes over a bad value, often in silence, and would then sample every
//! request or leave out a credential.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, Uri};

use crate::error::Result;

const PROTOCOL: &str = "http/protobuf";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The SDK allocates its queue whole at the start.
const MAX_SPANS: u64 = 1_000_000;
/// A day.
const MAX_MILLIS: u64 = 86_400_000;

/// What is exported.
#[derive(Clone, Copy, Debug)]
pub(super) enum Telemetry {
    Traces,
    Metrics,
}

/// How the collector of traces or of metrics is reached. The SDK knows its URL.
pub(super) struct Collector {
    /// The file of an authority to trust, besides the system's.
    pub(super) certificate: Option<PathBuf>,
    pub(super) timeout: Duration,
}

/// A variable's value. An empty one counts as unset.
pub(super) fn get(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// `None` unless this telemetry is to be exported. Unlike an SDK, the gateway exports nothing by default.
pub(super) fn collector(telemetry: Telemetry) -> Result<Option<Collector>> {
    if !is_wanted(telemetry)? {
        return Ok(None);
    }

    check_connection(telemetry)?;
    match telemetry {
        Telemetry::Traces => {
            check_sampler()?;
            check_number("OTEL_BSP_MAX_QUEUE_SIZE", MAX_SPANS)?;
            check_number("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", MAX_SPANS)?;
            check_number("OTEL_BSP_SCHEDULE_DELAY", MAX_MILLIS)?;
        }
        Telemetry::Metrics => check_number("OTEL_METRIC_EXPORT_INTERVAL", MAX_MILLIS)?,
    }

    let timeout = match telemetry.setting("TIMEOUT") {
        Some((name, millis)) => match millis.parse() {
            Ok(0) => Duration::MAX,
            Ok(millis) => Duration::from_millis(millis),
            Err(_) => return Err(format!("{name} is `{millis}`, and not a number of milliseconds").into()),
        },
        None => DEFAULT_TIMEOUT,
    };
    Ok(Some(Collector {
        certificate: telemetry.setting("CERTIFICATE").map(|(_, path)| path.into()),
        timeout,
    }))
}

/// An endpoint and headers may hold secrets, so their values are not repeated.
fn check_connection(telemetry: Telemetry) -> Result {
    if let Some((name, protocol)) = telemetry.setting("PROTOCOL")
        && !protocol.eq_ignore_ascii_case(PROTOCOL)
    {
        return Err(format!("{name} is `{protocol}`, and the gateway speaks only `{PROTOCOL}`").into());
    }
    if let Some((name, compression)) = telemetry.setting("COMPRESSION")
        && !["gzip", "none"].contains(&compression.to_ascii_lowercase().as_str())
    {
        return Err(format!("{name} is `{compression}`, and the gateway has only `gzip` and `none`").into());
    }
    if let Some((name, _)) = telemetry.setting("CLIENT_CERTIFICATE") {
        return Err(
            format!("{name} is set, and the gateway cannot present a certificate to a collector").into()
        );
    }

    if let Some((name, endpoint)) = telemetry.setting("ENDPOINT") {
        let url =
            endpoint.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        let url = url.ok_or_else(|| format!("{name} must be a URL that begins with http:// or https://"))?;
        if url.authority().is_some_and(|authority| authority.as_str().contains('@')) {
            return Err(
                format!("{name} has a user in it: give credentials in OTEL_EXPORTER_OTLP_HEADERS").into()
            );
        }
    }
    if let Some((name, headers)) = telemetry.setting("HEADERS") {
        let is_header = |pair: &str| {
            pair.split_once('=').is_some_and(|(name, value)| {
                HeaderName::try_from(name.trim()).is_ok() && !value.trim().is_empty()
            })
        };
        if let Some(index) = headers.split_terminator(',').position(|pair| !is_header(pair)) {
            return Err(format!("item {} of {name} is not `name=value`", index + 1).into());
        }
    }
    Ok(())
}

fn check_sampler() -> Result {
    let Ok(sampler) = std::env::var("OTEL_TRACES_SAMPLER") else { return Ok(()) };
    match sampler.strip_prefix("parentbased_").unwrap_or(&sampler) {
        "always_on" | "always_off" => Ok(()),
        "" if sampler.is_empty() => Ok(()),
        "traceidratio" => match std::env::var("OTEL_TRACES_SAMPLER_ARG") {
            Ok(ratio)
                if !ratio.is_empty()
                    && !ratio.parse().is_ok_and(|ratio: f64| (0.0..=1.0).contains(&ratio)) =>
            {
                Err(format!("OTEL_TRACES_SAMPLER_ARG is `{ratio}`, and not a number from 0 to 1").into())
            }
            _ => Ok(()),
        },
        _ => {
            let known = "`always_on`, `always_off` and `traceidratio`, each also after `parentbased_`";
            Err(format!("OTEL_TRACES_SAMPLER is `{sampler}`, and the gateway has only {known}").into())
        }
    }
}

fn check_number(name: &str, max: u64) -> Result {
    match get(name) {
        Some(value) if !value.parse().is_ok_and(|number| (1..=max).contains(&number)) => {
            Err(format!("{name} is `{value}`, and not a number from 1 to {max}").into())
        }
        _ => Ok(()),
    }
}

fn is_wanted(telemetry: Telemetry) -> Result<bool> {
    if get("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return Ok(false);
    }

    let name = format!("OTEL_{}_EXPORTER", telemetry.in_variables());
    match get(&name) {
        None => Ok(telemetry.setting("ENDPOINT").is_some()),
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

impl Telemetry {
    fn in_variables(self) -> &'static str {
        match self {
            Self::Traces => "TRACES",
            Self::Metrics => "METRICS",
        }
    }

    /// The name and the value of an exporter's variable: the one for this telemetry, or else the general one.
    fn setting(self, suffix: &str) -> Option<(String, String)> {
        let names = [
            format!("OTEL_EXPORTER_OTLP_{}_{suffix}", self.in_variables()),
            format!("OTEL_EXPORTER_OTLP_{suffix}"),
        ];
        names.into_iter().find_map(|name| get(&name).map(|value| (name, value)))
    }
}

impl fmt::Display for Telemetry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.in_variables().to_ascii_lowercase())
    }
}
