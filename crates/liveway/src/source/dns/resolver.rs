//! Asking DNS so that a failure is never taken for "no records".

use std::net::{IpAddr, SocketAddr};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::system_conf::read_system_conf;

/// A resolver that walks the search list itself.
///
/// hickory's own search would let a later "no such name" hide an earlier failure, which would remove
/// every instance.
pub(super) struct Resolver {
    inner: TokioResolver,
    /// The suffixes that are tried for a name that does not end in a dot.
    search_list: Vec<Name>,
    /// A name with at least this many dots is tried as it is before the search list, and otherwise after.
    ndots: usize,
}

impl Resolver {
    /// A resolver that asks `server`, or else the system's name servers.
    pub(super) fn new(server: Option<SocketAddr>) -> Result<Self, NetError> {
        let (config, options) = match server {
            Some(address) => (config_for(address), ResolverOpts::default()),
            None => read_system_conf()?,
        };
        let search_list = config.search.iter().chain(&config.domain).cloned().collect();
        let ndots = options.ndots;

        let inner = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
            .with_options(options)
            .build()?;
        Ok(Self { inner, search_list, ndots })
    }

    pub(super) fn clear_cache(&self) {
        self.inner.clear_cache();
    }

    /// The addresses in the A and AAAA records of `name`.
    pub(super) async fn addresses(&self, name: &Name) -> Result<Vec<IpAddr>, NetError> {
        let records = self.search(name, &[RecordType::A, RecordType::AAAA]).await?;
        Ok(records.iter().filter_map(RData::ip_addr).collect())
    }

    /// The SRV records of `name`.
    pub(super) async fn srv_records(&self, name: &Name) -> Result<Vec<SRV>, NetError> {
        let records = self.search(name, &[RecordType::SRV]).await?;
        let as_srv = |record| match record {
            RData::SRV(srv) => Some(srv),
            _ => None,
        };
        Ok(records.into_iter().filter_map(as_srv).collect())
    }

    /// The records of the first candidate that has any. The list is empty only if every answer says so.
    async fn search(&self, name: &Name, kinds: &[RecordType]) -> Result<Vec<RData>, NetError> {
        for mut candidate in self.candidates(name) {
            candidate.set_fqdn(true);
            let records = self.look_up(&candidate, kinds).await?;
            if !records.is_empty() {
                return Ok(records);
            }
        }
        Ok(Vec::new())
    }

    /// The names that `name` may stand for, in the order in which they are tried.
    fn candidates(&self, name: &Name) -> Vec<Name> {
        if name.is_fqdn() {
            return vec![name.clone()];
        }

        let with_suffix = |suffix| name.clone().append_domain(suffix).ok();
        let mut candidates: Vec<_> = self.search_list.iter().filter_map(with_suffix).collect();
        let has_enough_dots = name.iter().count() > self.ndots;
        if has_enough_dots {
            candidates.insert(0, name.clone());
        } else {
            candidates.push(name.clone());
        }
        candidates
    }

    /// The records of exactly this name. The first failure is returned only if no kind has a record.
    async fn look_up(&self, name: &Name, kinds: &[RecordType]) -> Result<Vec<RData>, NetError> {
        let mut records = Vec::new();
        let mut first_failure = None;
        for &kind in kinds {
            match self.inner.lookup(name.clone(), kind).await {
                Ok(answer) => {
                    let of_kind = answer.answers().iter().filter(|record| record.record_type() == kind);
                    records.extend(of_kind.map(|record| record.data.clone()));
                }
                Err(error) if error.is_no_records_found() => {}
                Err(error) => first_failure = first_failure.or(Some(error)),
            }
        }

        match first_failure {
            Some(error) if records.is_empty() => Err(error),
            _ => Ok(records),
        }
    }
}

/// A configuration with one name server, which need not be on port 53.
fn config_for(address: SocketAddr) -> ResolverConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    ResolverConfig::from_name_servers(vec![server])
}
