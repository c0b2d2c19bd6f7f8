//! The first step of a call: the healthy instances of its service group.

use super::query::RouteQuery;
use crate::pool::{Pool, Set};

impl RouteQuery<'_> {
    /// All instances of the group that the call asks for.
    pub fn group<'p>(&self, pool: &'p Pool) -> &'p Set {
        let name = if self.service.is_default_group(self.group) { "" } else { self.group };
        pool.groups.find(|group| group.eq_ignore_ascii_case(name))
    }

    /// The group's healthy instances, or the whole group if fewer are healthy than the policy's minimum.
    pub(super) fn healthy_in_group(&self, pool: &Pool) -> Set {
        let group = self.group(pool);
        let healthy = group & &pool.healthy;

        let min_percent = self.effective.min_healthy_percent;
        let too_few_are_healthy =
            min_percent > 0 && (pool.size(&healthy) as u64) * 100 < min_percent * pool.size(group) as u64;
        if too_few_are_healthy { group.clone() } else { healthy }
    }
}
