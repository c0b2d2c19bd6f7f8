//! Liveway's own list of instances.

use std::sync::Arc;

use serde_json::Value as Json;

use super::{Definitions, Field, List, Opt, Reader, Table};
use crate::Text;
use crate::document::Node;
use crate::instance::Instance;

object!(Instances {
    /// The processes that can be called.
    instances ["instances"]: List<Listed>,
});

object!(InstanceEntry {
    /// The service that it provides.
    service ["service"]: Opt<Text>,
    /// `host:port`, or a URL with http or https.
    address ["address"]: Opt<Text>,
    /// The live space; by default the one that has its unit.
    space ["space"]: Opt<Text>,
    /// The unit.
    unit ["unit"]: Opt<Text>,
    /// The cell.
    cell ["cell"]: Opt<Text>,
    /// The lane space; the default one if absent.
    lane_space ["laneSpace"]: Opt<Text>,
    /// The lane; the default one if absent.
    lane ["lane"]: Opt<Text>,
    /// The service group; `default` if absent.
    group ["group"]: Opt<Text>,
    /// Its share of calls; 100 if absent.
    weight ["weight"]: Opt<f64>,
    /// Read by route destinations and OpenSergo selectors. JoyLive's keys work too.
    labels ["labels"]: Table<Text>,
});

/// An entry made into an instance as it is read, so that a long list is not held twice.
#[derive(Debug)]
pub struct Listed(pub(crate) Arc<Instance>);

impl Field for Listed {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let entry = reader.without_java(|reader| InstanceEntry::read(node, reader))?;
        let report = &mut *reader.report;
        let (service, address) = (
            entry.service.required("service", &entry.at, report),
            entry.address.required("address", &entry.at, report),
        );
        let mut instance = Instance::new(service?.as_str(), address?.as_str())
            .map_err(|error| {
                report.error(
                    "bad-address",
                    entry.address.at(&entry.at),
                    error,
                    "write `host:port` or `https://host:port`",
                )
            })
            .ok()?;
        for (key, value) in entry.labels.0.iter() {
            if matches!(key.as_str(), "weight" | "warmup" | "timestamp")
                && !value.parse().is_ok_and(f64::is_finite)
            {
                report.error(
                    "wrong-type",
                    &key.at,
                    format_args!("the label `{}` is `{value}`", key.value),
                    "write a number",
                );
            }
            instance = instance.label(key.as_str(), value);
        }
        let location = &mut instance.location;
        for (given, field) in [
            (&entry.space, &mut location.space),
            (&entry.unit, &mut location.unit),
            (&entry.cell, &mut location.cell),
            (&entry.lane_space, &mut location.lane_space),
            (&entry.lane, &mut location.lane),
            (&entry.group, &mut location.group),
        ] {
            if let Some(given) = given.given() {
                field.clone_from(given);
            }
        }
        if let Some(weight) = entry.weight.get() {
            instance.weight = crate::instance::weight_of(weight);
        }
        instance.at = entry.at;
        Some(Self(Arc::new(instance)))
    }

    fn schema(definitions: &mut Definitions) -> Json {
        InstanceEntry::schema(definitions)
    }

    fn json(&self) -> Json {
        self.0.to_json()
    }
}
