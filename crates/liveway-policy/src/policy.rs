//! A compiled policy.

use std::sync::Arc;

use crate::forward::Forwarding;
use crate::instance::Instance;
use crate::lane::Lanes;
use crate::service::Services;
use crate::space::Spaces;
use crate::{Map, Text};

/// Everything that the documents say, but for the instances.
#[derive(Debug, Default)]
pub struct Policy {
    pub spaces: Spaces,
    pub lanes: Lanes,
    pub services: Services,
    pub forwarding: Forwarding,
}

impl Policy {
    /// The name under which a service or one of its aliases is kept.
    pub fn service_name(&self, name: &str) -> Text {
        self.services
            .get(name)
            .map_or_else(|| crate::request::host_key(name).into(), |service| service.name.clone())
    }

    /// Instances by the name of their service.
    pub fn by_service<'a>(
        &self,
        instances: impl IntoIterator<Item = &'a Arc<Instance>>,
    ) -> Map<Text, Vec<Arc<Instance>>> {
        let mut services = Map::<_, Vec<_>>::default();
        for instance in instances {
            services.entry(self.service_name(&instance.service)).or_default().push(instance.clone());
        }
        services
    }
}
