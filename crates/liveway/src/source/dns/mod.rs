//! Instances from DNS.

mod answers;
mod resolver;

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hickory_resolver::proto::rr::Name;
use hickory_resolver::proto::rr::rdata::SRV;
use liveway_policy::{Instance, Location};
use tower::BoxError;

use self::resolver::Resolver;
use super::feed::Feed;
use super::interface::Source;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
const MIN_INTERVAL: Duration = Duration::from_millis(10);
/// The most addresses that the SRV records of one name may lead to. A DNS message bounds the records and each
/// target's addresses, but not their product.
const MAX_ADDRESSES: usize = 65_536;

/// The instances of one service, from A and AAAA or from SRV records, as a Kubernetes headless
/// service has them.
///
/// A name with no records has no instances. While a look-up fails, what it gave last stays in use. DNS
/// says nothing of units or lanes: add one source for each, with its [location](Self::located).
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
    /// The name in the instances' certificates, if they are called with TLS.
    server_name: Option<String>,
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

/// One address that DNS lists. Of those with the same address, the best sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Listed {
    address: SocketAddr,
    priority: u16,
    /// Only an SRV record gives a weight.
    weight: Option<u16>,
}

/// What one round of look-ups has found.
struct Found {
    instances: Vec<Instance>,
    /// Whether DNS answered every question.
    is_complete: bool,
    /// What failed, if anything did.
    failure: Option<String>,
}

impl Dns {
    /// An instance at `port` for each address of `name`.
    pub fn addresses(service: impl Into<String>, name: impl Into<String>, port: u16) -> Self {
        Self::new(service.into(), name.into(), Records::Addresses { port })
    }

    /// An instance for each address of each SRV record, with its port and weight.
    ///
    /// Those that are not of the best priority are [backups](Instance::priority).
    pub fn srv(service: impl Into<String>, name: impl Into<String>) -> Self {
        Self::new(service.into(), name.into(), Records::Srv)
    }

    fn new(service: String, name: String, records: Records) -> Self {
        Self {
            service,
            name,
            records,
            location: Location::new(),
            server_name: None,
            interval: DEFAULT_INTERVAL,
            server: None,
            resolver: None,
        }
    }

    /// Where all these instances run.
    pub fn located(self, location: Location) -> Self {
        Self { location, ..self }
    }

    /// Has these instances called with TLS, and their certificates checked for `server_name`.
    pub fn tls(self, server_name: impl Into<String>) -> Self {
        Self { server_name: Some(server_name.into()), ..self }
    }

    /// How often to ask. 5 seconds by default.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval: interval.max(MIN_INTERVAL), ..self }
    }

    /// Asks this server instead of the system's.
    pub fn name_server(self, server: SocketAddr) -> Self {
        Self { server: Some(server), ..self }
    }

    /// Asks DNS once for all that the instances are made from.
    async fn look_up(&mut self) -> Result<Found, BoxError> {
        let name = Name::from_utf8(&self.name)?;
        let resolver = match &mut self.resolver {
            Some(resolver) => resolver,
            unset => unset.insert(Resolver::new(self.server)?),
        };

        resolver.answers.begin_round();
        let listed = self.records.list(&name, resolver).await;
        resolver.answers.end_round();

        let is_complete = resolver.answers.is_complete();
        let failure = resolver.answers.failures();
        Ok(Found { instances: self.instances(listed?)?, is_complete, failure })
    }

    /// An instance for each address. They are sorted, so that the same answer is not taken for a change.
    fn instances(&self, mut listed: Vec<Listed>) -> Result<Vec<Instance>, BoxError> {
        listed.sort();
        listed.dedup_by_key(|entry| entry.address);
        // Priorities are counted from 0, so the best rank with the service's instances from other sources.
        let priorities = Vec::from_iter(BTreeSet::from_iter(listed.iter().map(|entry| entry.priority)));

        let mut instances = Vec::with_capacity(listed.len());
        for Listed { address, priority, weight } in listed {
            let rank = priorities.partition_point(|&better| better < priority);
            let instance = match &self.server_name {
                Some(name) => Instance::new(&self.service, format!("https://{address}"))?.server_name(name),
                None => Instance::new(&self.service, address.to_string())?,
            };
            let mut instance = instance.located(self.location.clone()).priority(rank as u16);
            if let Some(weight) = weight {
                // RFC 2782 gives a record of weight 0 a small chance, not none.
                instance = instance.weight(weight.max(1).into());
            }
            instances.push(instance);
        }
        Ok(instances)
    }

    /// Feeds what has been found, and reports what has failed.
    fn publish(&self, found: Found, feed: &Feed) {
        // Only DNS itself can say that a service has no instances.
        if found.is_complete || !found.instances.is_empty() {
            feed.instances(&self.service, found.instances);
        }
        feed.report(found.failure.map_or(Ok(()), |failure| Err(self.describe(failure))));
    }

    fn describe(&self, failure: impl fmt::Display) -> String {
        format!("DNS for `{}`: {failure}", self.name)
    }
}

impl Records {
    async fn list(self, name: &Name, resolver: &mut Resolver) -> Result<Vec<Listed>, String> {
        match self {
            Self::Addresses { port } => {
                let at_port = |ip| Listed { address: SocketAddr::new(ip, port), priority: 0, weight: None };
                Ok(resolver.addresses(name).await.into_iter().map(at_port).collect())
            }
            Self::Srv => list_targets(resolver.srv_targets(name).await),
        }
    }
}

/// An entry for each address of each SRV record.
fn list_targets(targets: impl Iterator<Item = (SRV, Vec<IpAddr>)>) -> Result<Vec<Listed>, String> {
    let mut listed = Vec::new();
    // Nothing can be called at port 0, and one such record must not spoil the rest.
    for (srv, addresses) in targets.filter(|(srv, _)| srv.port != 0) {
        if listed.len() + addresses.len() > MAX_ADDRESSES {
            return Err(format!("its SRV records lead to more than {MAX_ADDRESSES} addresses"));
        }
        for ip in addresses {
            let address = SocketAddr::new(ip, srv.port);
            listed.push(Listed { address, priority: srv.priority, weight: Some(srv.weight) });
        }
    }
    Ok(listed)
}

impl Source for Dns {
    async fn load(&mut self, feed: &Feed) -> Result<(), BoxError> {
        let found = self.look_up().await.map_err(|error| self.describe(error))?;
        if found.instances.is_empty()
            && let Some(failure) = found.failure
        {
            return Err(self.describe(failure).into());
        }
        self.publish(found, feed);
        Ok(())
    }

    async fn watch(mut self, feed: Feed) {
        loop {
            tokio::time::sleep(self.interval).await;
            match self.look_up().await {
                Ok(found) => self.publish(found, &feed),
                Err(error) => feed.report(Err(self.describe(error))),
            }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn srv_records_that_multiply_past_the_bound_are_a_failure() {
        let addresses: Vec<_> = (0..=255).map(|host| IpAddr::from([127, 0, 0, host])).collect();
        let at_ports = |last| (1..=last).map(|port| (SRV::new(1, 1, port, Name::root()), addresses.clone()));

        assert_eq!(list_targets(at_ports(256)).unwrap().len(), MAX_ADDRESSES);
        assert!(list_targets(at_ports(257)).err().unwrap().contains("more than 65536"));
    }
}
