//! Liveway's own list of instances.

use std::sync::Arc;

use serde_json::Value as Json;

use super::field::{Definitions, Field};
use super::reader::Reader;
use super::table::Table;
use super::value::{At, List, Opt};
use crate::diagnostic::Report;
use crate::document::Node;
use crate::instance::{Instance, weight_of};
use crate::location::Location;
use crate::{Text, duration};

/// The labels whose values must be numbers.
const NUMERIC_LABELS: [&str; 3] = ["weight", "warmup", "timestamp"];

object! {
    /// A list of instances.
    Instances {
        /// The processes that can be called.
        instances ["instances"]: List<ListedInstance>,
    }
}

object! {
    /// One instance as it is written.
    InstanceEntry {
        /// The service that it provides.
        service ["service"]: Opt<Text>,
        /// `host:port`, or a URL with http or https.
        address ["address"]: Opt<Text>,
        /// The name in its TLS certificate; by default the host of its address.
        server_name ["serverName"]: Opt<Text>,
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
        /// It is called only while none with a lower number can be; 0 if absent.
        priority ["priority"]: Opt<u16>,
        /// Read by route destinations and OpenSergo selectors. JoyLive's keys work too.
        labels ["labels"]: Table<Text>,
    }
}

impl InstanceEntry {
    /// Returns `None` after reporting that the service or the address is missing or wrong.
    fn into_instance(self, report: &mut Report) -> Option<Instance> {
        let service = self.service.required("service", &self.at, report);
        let address = self.address.required("address", &self.at, report);
        let (Some(service), Some(address)) = (service, address) else { return None };

        let mut instance = match Instance::new(service.as_str(), address.as_str()) {
            Ok(instance) => instance,
            Err(error) => {
                report.error("bad-address", &address.at, error, "write `host:port` or `https://host:port`");
                return None;
            }
        };

        for (key, value) in self.labels.0.iter() {
            check_label(key, value, report);
            instance = instance.label(key.as_str(), value);
        }

        if let Some(name) = self.server_name.given() {
            check_server_name(name, &instance, report);
            instance = instance.server_name(name.as_str());
        }

        // A label can set the location and the weight too. The fields come last, and so they win.
        self.override_location(&mut instance.location);
        if let Some(weight) = self.weight.get() {
            instance.weight = weight_of(weight);
        }

        instance.priority = self.priority.get().unwrap_or_default();
        instance.at = self.at;
        Some(instance)
    }

    /// Sets each part of `location` that this entry gives.
    fn override_location(&self, location: &mut Location) {
        let parts = [
            (&self.space, &mut location.space),
            (&self.unit, &mut location.unit),
            (&self.cell, &mut location.cell),
            (&self.lane_space, &mut location.lane_space),
            (&self.lane, &mut location.lane),
            (&self.group, &mut location.group),
        ];
        for (field, part) in parts {
            if let Some(given) = field.given() {
                part.clone_from(given);
            }
        }
    }
}

fn check_label(key: &At<Text>, value: &str, report: &mut Report) {
    let is_time = key.value == "warmup" && duration::parse(value).is_some();
    let is_number = value.parse().is_ok_and(f64::is_finite);
    if NUMERIC_LABELS.contains(&key.as_str()) && !is_number && !is_time {
        let message = format_args!("the label `{}` is `{value}`", key.value);
        report.error("wrong-type", &key.at, message, "write a number");
    }
}

/// An [`InstanceEntry`] that is made into an instance as soon as it is read, so that a long list is
/// not held twice.
#[derive(Debug)]
pub struct ListedInstance(pub(super) Arc<Instance>);

impl Field for ListedInstance {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let entry = reader.without_java(|reader| InstanceEntry::read(node, reader))?;
        let instance = entry.into_instance(reader.report)?;
        Some(Self(Arc::new(instance)))
    }

    fn schema(definitions: &mut Definitions) -> Json {
        InstanceEntry::schema(definitions)
    }

    fn json(&self) -> Json {
        self.0.to_json()
    }
}

fn check_server_name(name: &At<Text>, instance: &Instance, report: &mut Report) {
    let is_host = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_host && name.parse::<std::net::IpAddr>().is_err() {
        let message = format_args!("`{}` is not the name of a host", name.value);
        report.error("bad-address", &name.at, message, "leave out any scheme, port or `*`");
    } else if !instance.secure {
        let message =
            "`serverName` does not turn TLS on, so calls are in the clear unless their URL has `https`";
        report.warn("no-effect", &name.at, message, "start the address with `https://`");
    }
}
