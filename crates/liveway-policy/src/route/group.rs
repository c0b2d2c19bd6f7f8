//! The first step of a call: the healthy instances of its service group.

use super::query::RouteQuery;
use crate::pool::{Pool, Set, Usable};

impl RouteQuery<'_> {
    /// All instances of the group that the call asks for.
    pub fn group<'p>(&self, pool: &'p Pool) -> &'p Set {
        let name = if self.service.is_default_group(self.group) { "" } else { self.group };
        pool.groups.find(|group| group.eq_ignore_ascii_case(name))
    }

    /// The group's healthy instances, or the whole group if fewer are healthy than the policy's minimum.
    ///
    /// An instance is unhealthy by its `state` label or by its health checks. If checks are to be ignored, `usable` is
    /// changed to do so.
    pub(super) fn healthy_in_group(&self, usable: &mut Usable<'_>) -> Set {
        let pool = usable.pool;
        let group = self.group(pool);
        let labelled_healthy = group & &pool.healthy;
        let failing_checks = usable.failing_checks(&labelled_healthy);
        let healthy_count = || pool.size(&labelled_healthy) as u64 - failing_checks;

        match self.effective.min_healthy_percent {
            Some(min_percent) if healthy_count() * 100 < min_percent * pool.size(group) as u64 => {
                usable.ignore_checks();
                return group.clone();
            }
            // A check that every instance fails is more likely to be wrong than they all are.
            None if failing_checks > 0 && healthy_count() == 0 => usable.ignore_checks(),
            _ => {}
        }
        labelled_healthy
    }
}
