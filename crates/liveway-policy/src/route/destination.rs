//! The destination step of a call: the service's tag rules.

use super::query::RouteQuery;
use crate::draw::{Draw, Step};
use crate::pool::{Pool, Set};

impl RouteQuery<'_> {
    /// Draws a destination of the first tag rule that matches the call, and keeps its instances.
    pub(super) fn by_destination(&self, set: Set, pool: &Pool, draw: &mut impl Draw) -> Set {
        let matching = self.effective.routes.iter().find(|rule| rule.when.matches(&self.request, self.keys));
        let Some(rule) = matching.filter(|rule| !rule.destinations.is_empty()) else { return set };

        let destination = rule.destinations[draw.pick(&rule.weights)];
        let (_, place) = &self.service.destinations[destination];
        draw.note(Step::Route, format_args!("the destination at {place}, by the tag rule at {}", rule.at));
        &set & &pool.destinations[destination]
    }
}
