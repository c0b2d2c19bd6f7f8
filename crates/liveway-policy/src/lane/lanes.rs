//! All the lane spaces of a policy, and the defaults for requests and instances that name none.

use super::domain::Domain;
use super::sergo;
use super::space::LaneSpace;
use crate::{Map, Text};

/// A policy's lane spaces and its OpenSergo label rules.
#[derive(Debug, Default)]
pub struct Lanes {
    pub spaces: Vec<LaneSpace>,
    /// The position of the default lane space.
    pub(super) default: Option<usize>,
    /// The domains of all lane spaces, by host.
    pub(super) domains: Map<Text, Domain>,
    pub(crate) sergo: sergo::Rules,
}

impl Lanes {
    /// The lane space of requests and instances that name none.
    pub fn default_space(&self) -> Option<&LaneSpace> {
        self.default.map(|index| &self.spaces[index])
    }

    /// The lane space with this id. An empty id means the default lane space.
    pub(crate) fn space(&self, id: &str) -> Option<&LaneSpace> {
        if id.is_empty() { self.default_space() } else { self.spaces.iter().find(|space| space.id == id) }
    }

    /// The lane of a space's untagged requests and unlabelled instances. A space without a default
    /// lane uses that of the default space. The result is empty if neither has one.
    pub(crate) fn default_lane<'a>(&'a self, space: Option<&'a LaneSpace>) -> &'a str {
        match space {
            Some(space) if !space.default_lane.is_empty() => &space.default_lane,
            _ => self.default_space().map_or("", |space| &space.default_lane),
        }
    }

    /// Returns a lane space's id and a lane's code, with the default in place of an empty one.
    pub fn resolve<'a>(&'a self, id: &'a str, lane: &'a str) -> (&'a str, &'a str) {
        let Some(space) = self.space(id) else { return (id, lane) };
        let lane = if lane.is_empty() { self.default_lane(Some(space)) } else { lane };
        (&space.id, lane)
    }

    /// Whether `lane` is the default lane of the lane space `id`. An empty lane always is.
    pub fn is_default(&self, id: &str, lane: &str) -> bool {
        lane.is_empty() || lane == self.default_lane(self.space(id))
    }
}
