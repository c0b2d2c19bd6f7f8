//! Reading a location from JoyLive's and OpenSergo's environment variables.

use std::fmt;

use serde_json::Value as Json;

use super::{CELL, CLOUD, CLUSTER, GROUP, LANE, LANE_SPACE, Location, RULE, SERGO, SPACE, UNIT};

/// Each label, and JoyLive's variables for it. The first variable that is set counts.
const JOYLIVE_VARIABLES: &[(&str, &[&str])] = &[
    (SPACE, &["APPLICATION_LOCATION_LIVESPACE_ID", "CONFIG_LIVESPACE_ID"]),
    (RULE, &["APPLICATION_LOCATION_UNIT_RULE_ID"]),
    (UNIT, &["APPLICATION_LOCATION_UNIT"]),
    (CELL, &["APPLICATION_LOCATION_CELL"]),
    (LANE_SPACE, &["APPLICATION_LOCATION_LANESPACE_ID"]),
    (LANE, &["APPLICATION_LOCATION_LANE"]),
    (GROUP, &["APPLICATION_SERVICE_GROUP"]),
    (CLOUD, &["APPLICATION_LOCATION_CLOUD"]),
    (CLUSTER, &["APPLICATION_LOCATION_CLUSTER"]),
    ("x-live-region", &["APPLICATION_LOCATION_REGION"]),
    ("x-live-zone", &["APPLICATION_LOCATION_ZONE", "NODE_ZONE"]),
    ("x-live-application", &["APPLICATION_NAME"]),
    ("weight", &["APPLICATION_SERVICE_WEIGHT"]),
    ("warmup", &["APPLICATION_SERVICE_WARMUP_DURATION"]),
];

/// The labels whose values must be numbers.
const NUMERIC_LABELS: [&str; 2] = ["weight", "warmup"];

/// The variable that holds OpenSergo's configuration. It wins over the file.
const SERGO_CONFIG: &str = "OPENSERGO_BOOTSTRAP_CONFIG";
/// The variable that holds the path of OpenSergo's configuration file.
const SERGO_CONFIG_PATH: &str = "OPENSERGO_BOOTSTRAP";

impl Location {
    /// Reads JoyLive's `APPLICATION_LOCATION_*` variables and OpenSergo's
    /// `OPENSERGO_BOOTSTRAP_CONFIG` or `OPENSERGO_BOOTSTRAP`.
    pub fn from_env() -> Result<Self, InvalidLocation> {
        Self::from_variables(|name| std::env::var_os(name).map(|value| value.to_string_lossy().into_owned()))
    }

    /// Does what [`Location::from_env`] does, with `variable` in place of the environment.
    #[doc(hidden)]
    pub fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Result<Self, InvalidLocation> {
        // A blank variable counts as one that is not set.
        let variable = |name: &str| {
            let value = variable(name)?.trim().to_owned();
            (!value.is_empty()).then_some(value)
        };

        let location = joylive_location(variable)?;
        add_sergo_label(location, variable)
    }
}

fn joylive_location(variable: impl Fn(&str) -> Option<String>) -> Result<Location, InvalidLocation> {
    let mut location = Location::new();
    for (label, names) in JOYLIVE_VARIABLES {
        let first_set = names.iter().find_map(|&name| Some((name, variable(name)?)));
        let Some((name, value)) = first_set else { continue };

        if NUMERIC_LABELS.contains(label) && !value.parse().is_ok_and(f64::is_finite) {
            return Err(InvalidLocation { variable: name, cause: format!("{value:?} is not a number") });
        }
        location = location.label(label, value);
    }
    Ok(location)
}

/// Adds the label from OpenSergo's configuration, if there is one. It must agree with JoyLive's lane.
fn add_sergo_label(
    location: Location,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<Location, InvalidLocation> {
    let (name, config) = if let Some(config) = variable(SERGO_CONFIG) {
        (SERGO_CONFIG, Ok(config))
    } else if let Some(path) = variable(SERGO_CONFIG_PATH) {
        (SERGO_CONFIG_PATH, std::fs::read_to_string(&path).map_err(|error| format!("{path}: {error}")))
    } else {
        return Ok(location);
    };
    let invalid = |cause| InvalidLocation { variable: name, cause };

    let config = config.map_err(invalid)?;
    let label = sergo_label(&config).map_err(invalid)?;
    if label.is_empty() {
        return Ok(location);
    }

    let lane = &location.lane;
    if !lane.is_empty() && *lane != label {
        return Err(invalid(format!("its label {label:?} contradicts APPLICATION_LOCATION_LANE, {lane:?}")));
    }
    Ok(location.label(SERGO, label))
}

/// The label in OpenSergo's JSON configuration. It is empty if the configuration has none.
fn sergo_label(config: &str) -> Result<String, String> {
    const BYTE_ORDER_MARK: char = '\u{feff}';
    let config: serde_json::Map<_, _> = serde_json::from_str(config.trim_start_matches(BYTE_ORDER_MARK))
        .map_err(|error| format!("not a JSON object: {error}"))?;

    match config.get("OPENSERGO_LABEL") {
        None | Some(Json::Null) => Ok(String::new()),
        Some(Json::String(label)) => Ok(label.clone()),
        Some(Json::Number(label)) => Ok(label.to_string()),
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
