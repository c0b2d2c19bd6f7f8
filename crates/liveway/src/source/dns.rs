//! Instances from DNS.

use std::net::SocketAddr;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::system_conf::read_system_conf;
use liveway_policy::{Instance, Location};
use tower::BoxError;

use super::{Feed, Source};

/// The instances of one service, from A and AAAA or from SRV records, as a Kubernetes headless
/// service has them.
///
/// A name with no records has no instances. If DNS fails, the last instances stay. DNS says nothing
/// of units or lanes: add one source for each, with its [location](Self::located).
///
/// ```
/// use liveway::{Governance, Location, source::Dns};
///
/// let builder = Governance::builder("storefront")
///     .source(Dns::srv("orders", "_grpc._tcp.orders.shop.svc.cluster.local.").located(Location::new().unit("east")))
///     .source(Dns::addresses("stock", "stock.shop.svc.cluster.local.", 8080));
/// ```
#[must_use]
pub struct Dns {
    service: String,
    name: String,
    /// `None` for SRV records.
    port: Option<u16>,
    location: Location,
    interval: Duration,
    server: Option<SocketAddr>,
    resolver: Option<Resolver>,
}

struct Resolver {
    inner: TokioResolver,
    /// The system's search list, and the dots with which a name is first tried as it is.
    suffixes: Vec<Name>,
    dots: usize,
}

impl Resolver {
    /// There are none only if every answer says so. hickory's own search would let a later "no such
    /// name" hide an earlier failure, which would remove every instance.
    async fn records(&self, name: &Name, kinds: &[RecordType]) -> Result<Vec<RData>, NetError> {
        let suffixes = self.suffixes.iter().filter(|_| !name.is_fqdn());
        let mut names: Vec<_> =
            suffixes.filter_map(|suffix| name.clone().append_domain(suffix).ok()).collect();
        names.insert(if name.iter().count() > self.dots { 0 } else { names.len() }, name.clone());
        for mut name in names {
            name.set_fqdn(true);
            let (mut found, mut failure) = (Vec::new(), None);
            for &kind in kinds {
                match self.inner.lookup(name.clone(), kind).await {
                    Ok(answer) => found.extend(
                        answer
                            .answers()
                            .iter()
                            .filter(|record| record.record_type() == kind)
                            .map(|record| record.data.clone()),
                    ),
                    Err(error) => failure = failure.or((!error.is_no_records_found()).then_some(error)),
                }
            }
            if !found.is_empty() {
                return Ok(found);
            }
            failure.map_or(Ok(()), Err)?;
        }
        Ok(Vec::new())
    }
}

impl Dns {
    /// An instance at `port` for each address of `name`.
    pub fn addresses(service: impl Into<String>, name: impl Into<String>, port: u16) -> Self {
        Self { port: Some(port), ..Self::srv(service, name) }
    }

    /// An instance for each address of each SRV record of the best priority, with its port and weight.
    pub fn srv(service: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            service: service.into(),
            name: name.into(),
            port: None,
            location: Location::new(),
            interval: Duration::from_secs(5),
            server: None,
            resolver: None,
        }
    }

    /// Where all these instances run.
    pub fn located(self, location: Location) -> Self {
        Self { location, ..self }
    }

    /// How often to ask. 5 seconds by default.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval: interval.max(Duration::from_millis(10)), ..self }
    }

    /// Asks this server instead of the system's.
    pub fn name_server(self, server: SocketAddr) -> Self {
        Self { server: Some(server), ..self }
    }

    fn resolver(&self) -> Result<Resolver, NetError> {
        let (config, options) = match self.server {
            None => read_system_conf()?,
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|connection| connection.port = address.port());
                (ResolverConfig::from_name_servers(vec![server]), ResolverOpts::default())
            }
        };
        let (suffixes, dots) = (config.search.iter().chain(&config.domain).cloned().collect(), options.ndots);
        let inner = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
            .with_options(options)
            .build()?;
        Ok(Resolver { inner, suffixes, dots })
    }

    async fn look_up(&self, resolver: &Resolver) -> Result<Vec<Instance>, BoxError> {
        resolver.inner.clear_cache();
        let (name, mut hosts) = (Name::from_utf8(&self.name)?, Vec::new());
        if let Some(port) = self.port {
            hosts.push((name, port, None));
        } else {
            let found = resolver.records(&name, &[RecordType::SRV]).await?;
            let records =
                found.iter().filter_map(|data| if let RData::SRV(srv) = data { Some(srv) } else { None });
            let best = records.clone().map(|srv| srv.priority).min();
            let usable = records.filter(|srv| Some(srv.priority) == best && !srv.target.is_root());
            hosts.extend(usable.map(|srv| (srv.target.clone(), srv.port, Some(srv.weight))));
        }
        let mut instances = Vec::new();
        for (host, port, weight) in hosts {
            for address in resolver
                .records(&host, &[RecordType::A, RecordType::AAAA])
                .await?
                .iter()
                .filter_map(RData::ip_addr)
            {
                let instance = Instance::new(&self.service, SocketAddr::new(address, port).to_string())?
                    .located(self.location.clone());
                // RFC 2782 gives a record of weight 0 a small chance, not none.
                instances.push(
                    weight
                        .into_iter()
                        .fold(instance, |instance, weight| instance.weight(weight.max(1).into())),
                );
            }
        }
        instances.sort_by(|a, b| a.address().cmp(b.address()));
        Ok(instances)
    }
}

impl Source for Dns {
    async fn load(&mut self, feed: &Feed) -> Result<(), BoxError> {
        let resolver = self.resolver.take().map_or_else(|| self.resolver(), Ok)?;
        let found = self.look_up(&resolver).await;
        self.resolver = Some(resolver);
        feed.instances(&self.service, found.map_err(|error| format!("DNS for `{}`: {error}", self.name))?);
        Ok(())
    }

    async fn watch(mut self, feed: Feed) {
        loop {
            tokio::time::sleep(self.interval).await;
            feed.report(self.load(&feed).await);
        }
    }
}

impl std::fmt::Debug for Dns {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Dns")
            .field("service", &self.service)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
