//! All the services of a policy, by name and alias.

use std::sync::Arc;

use super::compile::compile_service;
use super::compiled::Service;
use crate::compiler::Compiler;
use crate::diagnostic::Report;
use crate::format::{At, service as written};
use crate::lane::Lanes;
use crate::request::{Request, host_key};
use crate::space::{Spaces, warn_replaces};
use crate::{Map, Text};

/// All services that have a policy.
#[derive(Debug, Default)]
pub struct Services {
    pub list: Vec<Arc<Service>>,
    /// The position of each service, under its name and under its aliases.
    positions: Map<Text, usize>,
}

impl Services {
    pub(crate) fn compile<'a>(
        written: impl Iterator<Item = &'a written::Service>,
        spaces: &Spaces,
        lanes: &Lanes,
        compiler: &mut Compiler,
    ) -> Self {
        let mut services = Self::default();
        let mut aliases = Vec::new();
        for service in written {
            let name = service.name.required("name", &service.at, &mut compiler.report);
            let Some(name) = name else { continue };

            let compiled = compile_service(name, service, spaces, lanes, compiler);
            let position = services.add(name, compiled, &mut compiler.report);
            aliases.extend(service.aliases.iter().map(|alias| (alias, position)));
        }

        // Aliases are added last, so that none can take the name of a later service.
        for (alias, position) in aliases {
            services.add_alias(alias, position, &mut compiler.report);
        }
        services
    }

    /// Adds a service, in place of an earlier one with its name. Returns its position.
    fn add(&mut self, name: &At<Text>, service: Service, report: &mut Report) -> usize {
        let position = *self.positions.entry(service.name.clone()).or_insert(self.list.len());
        if let Some(earlier) = self.list.get_mut(position) {
            warn_replaces("service", name, &name.at, &earlier.at, report);
            *earlier = Arc::new(service);
        } else {
            self.list.push(Arc::new(service));
        }
        position
    }

    /// Makes `alias` name the service at `position`, unless it already names another.
    fn add_alias(&mut self, alias: &At<Text>, position: usize, report: &mut Report) {
        let owner = *self.positions.entry(host_key(alias).into()).or_insert(position);
        if owner != position {
            let owner_name = &self.list[owner].name;
            let message = format_args!("`{}` already names the service `{owner_name}`", alias.value);
            report.warn("duplicate", &alias.at, message, "remove the alias");
        }
    }

    /// Finds a service by its name or an alias, in any case.
    pub fn get(&self, name: &str) -> Option<&Arc<Service>> {
        self.positions.get(&*host_key(name)).map(|&position| &self.list[position])
    }

    /// Whether any service has `writeProtect`.
    pub(crate) fn has_write_protection(&self) -> bool {
        let mut policies = self.list.iter().flat_map(|service| &service.effective_policies);
        policies.any(|effective| effective.live.writes.is_some())
    }

    /// The `RPC_INTERFACE` service that the first segment of a request's path names.
    pub fn interface(&self, request: &Request<'_>) -> Option<&Arc<Service>> {
        let (interface, _) = request.uri.path().trim_start_matches('/').split_once('/')?;
        self.get(interface).filter(|service| service.is_interface())
    }
}
