//! One process that can be called.

use std::fmt;

use http::uri::{Authority, Scheme, Uri};
use serde_json::{Value as Json, json};

use crate::Text;
use crate::diagnostic::Place;
use crate::location::Location;

/// One process of a service: its address, where it runs and its share of the calls.
///
/// ```
/// # use liveway_policy::{Instance, Location};
/// let instance = Instance::new("orders", "10.0.0.7:9001")?
///     .located(Location::new().unit("east").cell("east-a"))
///     .label("version", "v2");
/// assert_eq!(instance.location().get("unit"), Some("east"));
/// # Ok::<(), liveway_policy::InvalidAddress>(())
/// ```
#[derive(Clone, Debug)]
pub struct Instance {
    pub(crate) service: Text,
    pub(crate) secure: bool,
    pub(crate) authority: Authority,
    pub(crate) location: Location,
    pub(crate) weight: u32,
    pub(crate) at: Place,
}

impl Instance {
    /// An instance of `service` at `host:port`, or at a URL with `http` or `https` and no path.
    pub fn new(service: impl AsRef<str>, address: impl AsRef<str>) -> Result<Self, InvalidAddress> {
        let (secure, authority) = parse_address(address.as_ref())?;
        Ok(Self {
            service: service.as_ref().into(),
            secure,
            authority,
            location: Location::new(),
            weight: 100,
            at: Place::default(),
        })
    }

    /// Says where it runs. Labels added before are kept.
    #[must_use]
    pub fn located(mut self, location: Location) -> Self {
        let mut labels = std::mem::replace(&mut self.location, location).labels;
        labels.append(&mut self.location.labels);
        labels.iter().fold(self, |instance, (key, value)| instance.label(key, value))
    }

    /// Sets its share of the calls, 100 by default. With 0 it gets none, unless all have 0.
    #[must_use]
    pub fn weight(mut self, weight: u32) -> Self {
        self.weight = weight;
        self
    }

    /// Adds a label, as [`Location::label`] does. JoyLive's `weight`, `warmup`, `timestamp` and
    /// `state` take effect.
    #[must_use]
    pub fn label(mut self, key: impl AsRef<str>, value: impl AsRef<str>) -> Self {
        if let ("weight", Ok(weight)) = (key.as_ref(), value.as_ref().parse()) {
            self.weight = weight_of(weight);
        }
        self.location = self.location.label(key, value);
        self
    }

    /// The service that it provides.
    pub fn service(&self) -> &str {
        &self.service
    }

    /// Its host and port.
    pub fn address(&self) -> &str {
        self.authority.as_str()
    }

    /// Where it runs, and its labels.
    pub fn location(&self) -> &Location {
        &self.location
    }

    #[doc(hidden)]
    pub fn origin(&self) -> (Scheme, &Authority) {
        (if self.secure { Scheme::HTTPS } else { Scheme::HTTP }, &self.authority)
    }

    #[doc(hidden)]
    #[inline]
    pub fn speaks_h2(&self) -> bool {
        self.location.labels.get("protocol").is_some_and(|protocol| protocol.eq_ignore_ascii_case("h2"))
    }

    /// The instance as an entry of an `instances` document.
    #[doc(hidden)]
    pub fn to_json(&self) -> Json {
        let Location { space, unit, cell, lane_space, lane, group, labels, rule: _ } = &self.location;
        let address = format!("{}{}", if self.secure { "https://" } else { "" }, self.authority);
        let mut entry = json!({ "service": self.service(), "address": address, "weight": self.weight });
        for (key, value) in [
            ("space", space),
            ("unit", unit),
            ("cell", cell),
            ("laneSpace", lane_space),
            ("lane", lane),
            ("group", group),
        ] {
            if !value.is_empty() {
                entry[key] = value.as_str().into();
            }
        }
        entry["labels"] = labels.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        entry
    }
}

/// Where it was written down does not count.
impl PartialEq for Instance {
    fn eq(&self, other: &Self) -> bool {
        (&self.service, self.secure, &self.authority, self.weight, &self.location)
            == (&other.service, other.secure, &other.authority, other.weight, &other.location)
    }
}

impl Eq for Instance {}

/// JoyLive's reading of a weight: a fraction is a share of 100, and a negative one is unset.
pub(crate) fn weight_of(written: f64) -> u32 {
    match written {
        0.0..1.0 => (written * 100.0).round() as u32,
        1.0.. => written as u32,
        _ => 100,
    }
}

/// Whether the address asks for TLS, and its host and port.
pub(crate) fn parse_address(address: &str) -> Result<(bool, Authority), InvalidAddress> {
    let invalid = |cause| InvalidAddress { address: address.to_owned(), cause };
    let uri: Uri = address.trim().parse().map_err(|_| invalid("it is neither host:port nor a URL"))?;
    let authority = uri
        .authority()
        .filter(|authority| !authority.host().is_empty())
        .ok_or_else(|| invalid("it has no host"))?;
    let has_port = authority.as_str().len() > authority.host().len();
    if !matches!(uri.scheme_str(), None | Some("http" | "https")) {
        Err(invalid("its scheme is neither http nor https"))
    } else if authority.as_str().contains('@') || !matches!(uri.path(), "" | "/") || uri.query().is_some() {
        Err(invalid("it has a user, path or query"))
    } else if (has_port || uri.scheme().is_none()) && matches!(authority.port_u16(), None | Some(0)) {
        Err(invalid("it needs a port from 1 to 65535"))
    } else {
        Ok((uri.scheme() == Some(&Scheme::HTTPS), authority.clone()))
    }
}

/// An address that no instance can have.
#[derive(Clone, Debug)]
pub struct InvalidAddress {
    address: String,
    cause: &'static str,
}

impl fmt::Display for InvalidAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is not an address: {}", self.address, self.cause)
    }
}

impl std::error::Error for InvalidAddress {}
