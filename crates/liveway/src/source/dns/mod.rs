//! Instances from DNS.

mod resolver;

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use hickory_resolver::proto::rr::Name;
use liveway_policy::{Instance, Location};
use tower::BoxError;

use self::resolver::Resolver;
use super::feed::Feed;
use super::interface::Source;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
const MIN_INTERVAL: Duration = Duration::from_millis(10);

/// The instances of one service, from A and AAAA or from SRV records, as a Kubernetes headless
/// service has them.
///
/// A name with no records has no instances. If DNS fails, the last instances stay. DNS says nothing
/// of units or lanes: add one source for each, with its [location](Self::located).
///
/// ```
/// use liveway::{Governance, Location, source::Dns};
///
/// let orders = Dns::srv("orders", "_grpc._tcp.orders.shop.svc.cluster.local.");
/// let builder = Governance::builder("storefront")
///     .source(orders.located(Location::new().unit("east")))
///     .source(Dns::addresses("stock", "stock.shop.svc.cluster.local.", 8080));
/// ```
#[must_use]
pub struct Dns {
    service: String,
    name: String,
    records: Records,
    location: Location,
    interval: Duration,
    /// `None` for the system's name servers.
    server: Option<SocketAddr>,
    /// Made at the first load, and kept from then on.
    resolver: Option<Resolver>,
}

/// Which records of the name list the instances.
#[derive(Clone, Copy)]
enum Records {
    /// A and AAAA records, which name no port.
    Addresses {
        port: u16,
    },
    Srv,
}

/// A host name, each of whose addresses is an instance.
struct Host {
    name: Name,
    port: u16,
    /// Only an SRV record gives a weight.
    weight: Option<u16>,
}

impl Dns {
    /// An instance at `port` for each address of `name`.
    pub fn addresses(service: impl Into<String>, name: impl Into<String>, port: u16) -> Self {
        Self::new(service.into(), name.into(), Records::Addresses { port })
    }

    /// An instance for each address of each SRV record of the best priority, with its port and weight.
    pub fn srv(service: impl Into<String>, name: impl Into<String>) -> Self {
        Self::new(service.into(), name.into(), Records::Srv)
    }

    fn new(service: String, name: String, records: Records) -> Self {
        Self {
            service,
            name,
            records,
            location: Location::new(),
            interval: DEFAULT_INTERVAL,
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
        Self { interval: interval.max(MIN_INTERVAL), ..self }
    }

    /// Asks this server instead of the system's.
    pub fn name_server(self, server: SocketAddr) -> Self {
        Self { server: Some(server), ..self }
    }

    /// The instances that DNS lists now. They are sorted, so that the same answer is not taken for a change.
    async fn look_up(&self, resolver: &Resolver) -> Result<Vec<Instance>, BoxError> {
        resolver.clear_cache();

        let mut instances = Vec::new();
        for host in self.hosts(resolver).await? {
            for ip in resolver.addresses(&host.name).await? {
                let address = SocketAddr::new(ip, host.port).to_string();
                let mut instance = Instance::new(&self.service, address)?.located(self.location.clone());
                if let Some(weight) = host.weight {
                    // RFC 2782 gives a record of weight 0 a small chance, not none.
                    instance = instance.weight(weight.max(1).into());
                }
                instances.push(instance);
            }
        }

        instances.sort_by(|a, b| a.address().cmp(b.address()));
        Ok(instances)
    }

    /// The name itself, or the targets of its SRV records of the best priority.
    async fn hosts(&self, resolver: &Resolver) -> Result<Vec<Host>, BoxError> {
        let name = Name::from_utf8(&self.name)?;
        if let Records::Addresses { port } = self.records {
            return Ok(vec![Host { name, port, weight: None }]);
        }

        let records = resolver.srv_records(&name).await?;
        let best_priority = records.iter().map(|srv| srv.priority).min();
        // A target of `.` says that the service is not offered.
        let hosts = records
            .into_iter()
            .filter(|srv| Some(srv.priority) == best_priority && !srv.target.is_root())
            .map(|srv| Host { name: srv.target, port: srv.port, weight: Some(srv.weight) });
        Ok(hosts.collect())
    }
}

impl Source for Dns {
    async fn load(&mut self, feed: &Feed) -> Result<(), BoxError> {
        let resolver = match self.resolver.take() {
            Some(resolver) => resolver,
            None => Resolver::new(self.server)?,
        };
        let found = self.look_up(&resolver).await;
        self.resolver = Some(resolver);

        let instances = found.map_err(|error| format!("DNS for `{}`: {error}", self.name))?;
        feed.instances(&self.service, instances);
        Ok(())
    }

    async fn watch(mut self, feed: Feed) {
        loop {
            tokio::time::sleep(self.interval).await;
            feed.report(self.load(&feed).await);
        }
    }
}

impl fmt::Debug for Dns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dns")
            .field("service", &self.service)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
