//! From a name to its records, so that a failure is never taken for "no records".

use std::net::{IpAddr, SocketAddr};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::system_conf::read_system_conf;

use super::answers::{Answers, Question};

const ADDRESS_KINDS: [RecordType; 2] = [RecordType::A, RecordType::AAAA];

/// A resolver that walks the search list itself.
///
/// hickory's own search would let a later "no such name" hide an earlier failure, which would remove
/// every instance.
pub(super) struct Resolver {
    pub(super) answers: Answers,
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
        Ok(Self { answers: Answers::new(inner), search_list, ndots })
    }

    /// The addresses in the A and AAAA records of `name`.
    pub(super) async fn addresses(&mut self, name: &Name) -> Vec<IpAddr> {
        self.search(name, &ADDRESS_KINDS).await.iter().filter_map(RData::ip_addr).collect()
    }

    /// The SRV records of `name`, each with the addresses of its target.
    pub(super) async fn srv_targets(&mut self, name: &Name) -> impl Iterator<Item = (SRV, Vec<IpAddr>)> {
        let records = self.search(name, &[RecordType::SRV]).await;
        let offered = |record| match record {
            // A target of `.` says that the service is not offered.
            RData::SRV(srv) if !srv.target.is_root() => Some(srv),
            _ => None,
        };
        let records: Vec<_> = records.into_iter().filter_map(offered).collect();

        let of_targets: Vec<_> =
            records.iter().flat_map(|srv| questions(&srv.target, &ADDRESS_KINDS)).collect();
        self.answers.ask(of_targets).await;

        let with_addresses = |srv: SRV| {
            let records = self.known_records(&srv.target, &ADDRESS_KINDS).unwrap_or_default();
            (srv, records.iter().filter_map(RData::ip_addr).collect())
        };
        records.into_iter().map(with_addresses)
    }

    /// The records of the first candidate that has any. A candidate of which that is not known ends the search.
    async fn search(&mut self, name: &Name, kinds: &[RecordType]) -> Vec<RData> {
        for candidate in self.candidates(name) {
            self.answers.ask(questions(&candidate, kinds)).await;
            match self.known_records(&candidate, kinds) {
                Some(records) if records.is_empty() => {}
                records => return records.unwrap_or_default(),
            }
        }
        Vec::new()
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

    /// The records of exactly this name. `None` if it is not known whether it has any.
    fn known_records(&self, name: &Name, kinds: &[RecordType]) -> Option<Vec<RData>> {
        let mut records = Vec::new();
        let mut are_all_answered = true;
        for question in questions(name, kinds) {
            match self.answers.records(&question) {
                Some(of_kind) => records.extend_from_slice(of_kind),
                None => are_all_answered = false,
            }
        }
        (are_all_answered || !records.is_empty()).then_some(records)
    }
}

fn questions(name: &Name, kinds: &[RecordType]) -> Vec<Question> {
    let mut name = name.clone();
    name.set_fqdn(true);
    kinds.iter().map(|&kind| Question { name: name.clone(), kind }).collect()
}

/// A configuration with one name server, which need not be on port 53.
fn config_for(address: SocketAddr) -> ResolverConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    ResolverConfig::from_name_servers(vec![server])
}
