//! A compiled policy.

use std::sync::Arc;

use crate::forward::Forwarding;
use crate::instance::Instance;
use crate::lane::Lanes;
use crate::request::host_key;
use crate::service::Services;
use crate::space::Spaces;
use crate::{Map, Text};

/// Everything that the documents say, except the instances.
#[derive(Debug, Default)]
pub struct Policy {
    pub spaces: Spaces,
    pub lanes: Lanes,
    pub services: Services,
    pub forwarding: Forwarding,
    /// Whether any condition reads the certificate of a connection's peer.
    pub reads_certificates: bool,
}

impl Policy {
    /// The name under which a service is kept. `name` may be an alias, and may be in any case.
    pub fn service_name(&self, name: &str) -> Text {
        match self.services.get(name) {
            Some(service) => service.name.clone(),
            None => host_key(name).into(),
        }
    }

    /// Groups instances by the [`Self::service_name`] of their service.
    pub fn by_service<'a>(
        &self,
        instances: impl IntoIterator<Item = &'a Arc<Instance>>,
    ) -> Map<Text, Vec<Arc<Instance>>> {
        let mut services = Map::<_, Vec<_>>::default();
        for instance in instances {
            let name = self.service_name(&instance.service);
            services.entry(name).or_default().push(instance.clone());
        }
        services
    }
}
