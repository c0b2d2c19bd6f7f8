//! Where a process runs.

use std::collections::BTreeMap;
use std::fmt;

use crate::Text;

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

pub(crate) const CLOUD: &str = "x-live-cloud";
pub(crate) const CLUSTER: &str = "x-live-cluster";
/// The label under which an OpenSergo label is kept, whichever way it was spelt.
pub(crate) const SERGO: &str = "OpenSergo-Label";

/// JoyLive's variables for each label, the first that is set counting.
const VARIABLES: &[(&str, &[&str])] = &[
    ("x-live-space-id", &["APPLICATION_LOCATION_LIVESPACE_ID", "CONFIG_LIVESPACE_ID"]),
    ("x-live-rule-id", &["APPLICATION_LOCATION_UNIT_RULE_ID"]),
    ("x-live-unit", &["APPLICATION_LOCATION_UNIT"]),
    ("x-live-cell", &["APPLICATION_LOCATION_CELL"]),
    ("x-lane-space-id", &["APPLICATION_LOCATION_LANESPACE_ID"]),
    ("x-lane-code", &["APPLICATION_LOCATION_LANE"]),
    ("x-service-group", &["APPLICATION_SERVICE_GROUP"]),
    (CLOUD, &["APPLICATION_LOCATION_CLOUD"]),
    (CLUSTER, &["APPLICATION_LOCATION_CLUSTER"]),
    ("x-live-region", &["APPLICATION_LOCATION_REGION"]),
    ("x-live-zone", &["APPLICATION_LOCATION_ZONE", "NODE_ZONE"]),
    ("x-live-application", &["APPLICATION_NAME"]),
    ("weight", &["APPLICATION_SERVICE_WEIGHT"]),
    ("warmup", &["APPLICATION_SERVICE_WARMUP_DURATION"]),
];

macro_rules! setters {
    ($($(#[$doc:meta])* $field:ident),*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $field(mut self, $field: impl AsRef<str>) -> Self {
            self.$field = $field.as_ref().into();
            self
        }
    )*};
}

impl Location {
    /// Nowhere in particular.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads JoyLive's `APPLICATION_LOCATION_*` variables and OpenSergo's
    /// `OPENSERGO_BOOTSTRAP_CONFIG` or `OPENSERGO_BOOTSTRAP`.
    pub fn from_env() -> Result<Self, InvalidLocation> {
        Self::from_variables(|name| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned()))
    }

    #[doc(hidden)]
    pub fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Result<Self, InvalidLocation> {
        let variable = |name: &str| {
            variable(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
        };
        let mut location = Self::new();
        for (label, names) in VARIABLES {
            let Some((name, value)) = names.iter().find_map(|name| Some((*name, variable(name)?))) else {
                continue;
            };
            if matches!(*label, "weight" | "warmup") && !value.parse().is_ok_and(f64::is_finite) {
                return Err(InvalidLocation { variable: name, cause: format!("{value:?} is not a number") });
            }
            location = location.label(label, value);
        }
        let (name, config) = match (variable("OPENSERGO_BOOTSTRAP_CONFIG"), variable("OPENSERGO_BOOTSTRAP")) {
            (Some(inline), _) => ("OPENSERGO_BOOTSTRAP_CONFIG", Ok(inline)),
            (None, Some(path)) => (
                "OPENSERGO_BOOTSTRAP",
                std::fs::read_to_string(&path).map_err(|error| format!("{path}: {error}")),
            ),
            (None, None) => return Ok(location),
        };
        let label = config
            .and_then(|config| sergo_label(&config))
            .map_err(|cause| InvalidLocation { variable: name, cause })?;
        if !label.is_empty() && !location.lane.is_empty() && location.lane != label {
            let cause =
                format!("its label {label:?} contradicts APPLICATION_LOCATION_LANE, {:?}", location.lane);
            return Err(InvalidLocation { variable: name, cause });
        }
        Ok(if label.is_empty() { location } else { location.label(SERGO, label) })
    }

    setters!(
        /// The live space. Needed only if several spaces have a unit with this code.
        space,
        /// The unit rule for calls and requests that name none. Needed only if the space has several.
        rule,
        /// The unit's code.
        unit,
        /// The cell's code.
        cell,
        /// The lane space, if not the default one.
        lane_space,
        /// The lane, if not the default one.
        lane,
        /// The service group, if not `default`.
        group
    );

    /// Adds a label. JoyLive's and OpenSergo's keys, such as `x-live-unit` and `OpenSergo-Label`,
    /// set the part that they stand for.
    #[must_use]
    pub fn label(mut self, key: impl AsRef<str>, value: impl AsRef<str>) -> Self {
        let value = Text::from(value.as_ref());
        match key.as_ref() {
            "x-live-space-id" => self.space = value,
            "x-live-rule-id" => self.rule = value,
            "x-live-unit" => self.unit = value,
            "x-live-cell" => self.cell = value,
            "x-lane-space-id" => self.lane_space = value,
            "x-lane-code" => self.lane = value,
            "x-service-group" => self.group = value,
            SERGO | "traffic.opensergo.io/label" => {
                if self.lane.is_empty() {
                    self.lane = value.clone();
                }
                self.labels.insert(SERGO.into(), value);
            }
            key => drop(self.labels.insert(key.into(), value)),
        }
        self
    }

    /// A label's value. JoyLive's keys read the part that they stand for, and so do `unit`, `cell`
    /// and `lane` when no label has that name.
    pub fn get(&self, key: &str) -> Option<&str> {
        let value = self.labels.get(key).or(match key {
            "x-live-space-id" => Some(&self.space),
            "x-live-rule-id" => Some(&self.rule),
            "x-live-unit" | "unit" => Some(&self.unit),
            "x-live-cell" | "cell" => Some(&self.cell),
            "x-lane-space-id" => Some(&self.lane_space),
            "x-lane-code" | "lane" | SERGO => Some(&self.lane),
            "x-service-group" => Some(&self.group),
            _ => None,
        });
        value.map(Text::as_str).filter(|value| !value.is_empty())
    }
}

fn sergo_label(config: &str) -> Result<String, String> {
    use serde_json::Value;
    let config: serde_json::Map<_, _> = serde_json::from_str(config.trim_start_matches('\u{feff}'))
        .map_err(|error| format!("not a JSON object: {error}"))?;
    match config.get("OPENSERGO_LABEL") {
        None | Some(Value::Null) => Ok(String::new()),
        Some(Value::String(label)) => Ok(label.clone()),
        Some(Value::Number(label)) => Ok(label.to_string()),
        Some(_) => Err("OPENSERGO_LABEL is not text".to_owned()),
    }
}

/// An environment variable that [`Location::from_env`] cannot read.
#[derive(Clone, Debug)]
pub struct InvalidLocation {
    variable: &'static str,
    cause: String,
}

impl InvalidLocation {
    /// The variable's name.
    pub fn variable(&self) -> &str {
        self.variable
    }
}

impl fmt::Display for InvalidLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.variable, self.cause)
    }
}

impl std::error::Error for InvalidLocation {}
