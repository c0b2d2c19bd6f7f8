//! Building the gateway's governance from its arguments.

use liveway::internal::policy_in_force;
#[cfg(feature = "dns")]
use liveway::source::Dns;
use liveway::{Builder, Error, Governance};

use super::arguments::Arguments;
use crate::error::Result;
use crate::output::report_errors;

/// Loads the policy from all sources, and checks `--product` against it. With etcd, this joins the fleet.
pub(super) async fn start(arguments: &Arguments) -> Result<Governance> {
    let builder = with_sources(configured_builder(arguments)?, arguments)?;
    let governance = builder.build().await.map_err(|error| match error {
        Error::Policy(diagnostics) => report_errors(diagnostics),
        other => other.into(),
    })?;

    if let Err(error) = arguments.standpoint.check_product(&policy_in_force(&governance)) {
        // A record that is left in etcd would hold up every shift.
        governance.deregister().await;
        return Err(error);
    }
    Ok(governance)
}

/// A builder with every setting, and no source yet.
fn configured_builder(arguments: &Arguments) -> Result<Builder> {
    let standpoint = &arguments.standpoint;
    let mut builder = Governance::builder(&standpoint.name)
        .location(standpoint.location()?)
        .stable_ratios(standpoint.stable_ratios)
        .ping_interval(arguments.ping_interval)
        .opentelemetry_baggage(false);

    for range in &arguments.trusted_proxy {
        builder = builder.trusted_proxy(range);
    }
    for authority in &arguments.instance_ca {
        builder = builder.trust_certificate_file(authority);
    }
    if let (Some(chain), Some(key)) = (&arguments.instance_cert, &arguments.instance_key) {
        builder = builder.client_certificate_files(chain, key);
    }
    #[cfg(feature = "redis")]
    let builder = with_redis(builder, arguments);
    Ok(builder)
}

#[cfg(feature = "redis")]
fn with_redis(mut builder: Builder, arguments: &Arguments) -> Builder {
    if let Some(url) = &arguments.redis {
        builder = builder.redis(url);
    }
    for authority in &arguments.redis_ca {
        builder = builder.redis_ca_file(authority);
    }
    if let (Some(certificate), Some(key)) = (&arguments.redis_cert, &arguments.redis_key) {
        builder = builder.redis_certificate_files(certificate, key);
    }
    builder
}

fn with_sources(mut builder: Builder, arguments: &Arguments) -> Result<Builder> {
    for path in &arguments.policy {
        builder = builder.policy_dir(path);
    }
    #[cfg(feature = "dns")]
    for source in dns_sources(arguments)? {
        builder = builder.source(source);
    }
    if !arguments.etcd.endpoints.is_empty() {
        builder = with_etcd(builder, arguments)?;
    }
    Ok(builder)
}

/// A source for each `--dns`, with TLS if `--dns-tls` names its service.
#[cfg(feature = "dns")]
fn dns_sources(arguments: &Arguments) -> Result<Vec<Dns>> {
    let mut sources = arguments.dns.iter().map(|entry| parse_dns(entry)).collect::<Result<Vec<_>>>()?;
    for entry in &arguments.dns_tls {
        let is_found = |service: &str| sources.iter().any(|(found, _)| *found == service);
        let Some((service, name)) =
            entry.split_once('=').filter(|(service, name)| is_found(service) && !name.is_empty())
        else {
            return Err(
                format!("--dns-tls {entry}: expected SERVICE=NAME, for a service that --dns names").into()
            );
        };
        let secured =
            |(found, source): (_, Dns)| (found, if found == service { source.tls(name) } else { source });
        sources = sources.into_iter().map(secured).collect();
    }
    Ok(sources.into_iter().map(|(_, source)| source).collect())
}

/// Reads one `--dns`, and returns its service too.
#[cfg(feature = "dns")]
fn parse_dns(entry: &str) -> Result<(&str, Dns)> {
    let Some((service, target)) = entry.split_once('=') else {
        return Err(format!("--dns {entry}: expected SERVICE=NAME or SERVICE=NAME:PORT").into());
    };
    let Some((name, port)) = target.rsplit_once(':') else { return Ok((service, Dns::srv(service, target))) };

    let port = port.parse().map_err(|_| format!("--dns {entry}: `{port}` is not a port"))?;
    Ok((service, Dns::addresses(service, name, port)))
}

#[cfg(feature = "etcd")]
fn with_etcd(builder: Builder, arguments: &Arguments) -> Result<Builder> {
    let mut etcd = arguments.etcd.source()?;
    if let Some(path) = &arguments.etcd_copy {
        etcd = etcd.copy_on_disk(path);
    }
    // With port 0, each start has another address.
    if arguments.listen.port() != 0 {
        let host = gethostname::gethostname();
        etcd = etcd.process_name(format!("{}@{}", host.to_string_lossy(), arguments.listen));
    }
    Ok(builder.source(etcd))
}

#[cfg(not(feature = "etcd"))]
fn with_etcd(_: Builder, _: &Arguments) -> Result<Builder> {
    Err(crate::arguments::etcd::NOT_BUILT.into())
}
