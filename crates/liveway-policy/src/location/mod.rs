//! Where a process runs.

mod env;

use std::collections::BTreeMap;

pub use self::env::InvalidLocation;
use crate::Text;

// JoyLive's labels for the parts of a location.
const SPACE: &str = "x-live-space-id";
const RULE: &str = "x-live-rule-id";
const UNIT: &str = "x-live-unit";
const CELL: &str = "x-live-cell";
const LANE_SPACE: &str = "x-lane-space-id";
const LANE: &str = "x-lane-code";
const GROUP: &str = "x-service-group";

/// The label that names a process's cloud. Calls prefer instances in the caller's own.
pub(crate) const CLOUD: &str = "x-live-cloud";
/// The label that names a process's cluster. Calls prefer instances in the caller's own.
pub(crate) const CLUSTER: &str = "x-live-cluster";
/// The label under which an OpenSergo label is kept, whichever way it was spelt.
pub(crate) const SERGO: &str = "OpenSergo-Label";

/// Where a process runs: its unit, cell and lane, and labels for the rest.
///
/// Every part is optional. Without a unit, a process serves any user and has no unit guard.
///
/// ```
/// # use liveway_policy::Location;
/// let location = Location::new().unit("east").cell("east-a").lane("beta");
/// assert_eq!(location.get("x-live-cell"), Some("east-a"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Location {
    pub(crate) space: Text,
    pub(crate) rule: Text,
    pub(crate) unit: Text,
    pub(crate) cell: Text,
    pub(crate) lane_space: Text,
    pub(crate) lane: Text,
    pub(crate) group: Text,
    pub(crate) labels: BTreeMap<Text, Text>,
}

impl Location {
    /// A location with no part set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the live space. It is needed only if several spaces have a unit with this code.
    #[must_use]
    pub fn space(mut self, space: impl AsRef<str>) -> Self {
        self.space = space.as_ref().into();
        self
    }

    /// Sets the unit rule for calls and requests that name none. It is needed only if the space has several.
    #[must_use]
    pub fn rule(mut self, rule: impl AsRef<str>) -> Self {
        self.rule = rule.as_ref().into();
        self
    }

    /// Sets the unit's code.
    #[must_use]
    pub fn unit(mut self, unit: impl AsRef<str>) -> Self {
        self.unit = unit.as_ref().into();
        self
    }

    /// Sets the cell's code.
    #[must_use]
    pub fn cell(mut self, cell: impl AsRef<str>) -> Self {
        self.cell = cell.as_ref().into();
        self
    }

    /// Sets the lane space, if it is not the default one.
    #[must_use]
    pub fn lane_space(mut self, lane_space: impl AsRef<str>) -> Self {
        self.lane_space = lane_space.as_ref().into();
        self
    }

    /// Sets the lane, if it is not the default one.
    #[must_use]
    pub fn lane(mut self, lane: impl AsRef<str>) -> Self {
        self.lane = lane.as_ref().into();
        self
    }

    /// Sets the service group, if it is not `default`.
    #[must_use]
    pub fn group(mut self, group: impl AsRef<str>) -> Self {
        self.group = group.as_ref().into();
        self
    }

    /// Adds a label. JoyLive's and OpenSergo's keys, such as `x-live-unit` and `OpenSergo-Label`,
    /// set the part that they stand for.
    #[must_use]
    pub fn label(mut self, key: impl AsRef<str>, value: impl AsRef<str>) -> Self {
        let value = Text::from(value.as_ref());
        match key.as_ref() {
            SPACE => self.space = value,
            RULE => self.rule = value,
            UNIT => self.unit = value,
            CELL => self.cell = value,
            LANE_SPACE => self.lane_space = value,
            LANE => self.lane = value,
            GROUP => self.group = value,
            SERGO | "traffic.opensergo.io/label" => {
                if self.lane.is_empty() {
                    self.lane = value.clone();
                }
                self.labels.insert(SERGO.into(), value);
            }
            key => {
                self.labels.insert(key.into(), value);
            }
        }
        self
    }

    /// A label's value. JoyLive's keys read the part that they stand for, and so do `unit`, `cell`
    /// and `lane` when no label has that name.
    pub fn get(&self, key: &str) -> Option<&str> {
        let part = match key {
            SPACE => Some(&self.space),
            RULE => Some(&self.rule),
            UNIT | "unit" => Some(&self.unit),
            CELL | "cell" => Some(&self.cell),
            LANE_SPACE => Some(&self.lane_space),
            LANE | "lane" | SERGO => Some(&self.lane),
            GROUP => Some(&self.group),
            _ => None,
        };
        let value = self.labels.get(key).or(part);
        value.map(Text::as_str).filter(|value| !value.is_empty())
    }
}
