//! One process that can be called.

use std::fmt;

use http::uri::{Authority, Scheme, Uri};
use serde_json::{Value as Json, json};

use crate::diagnostic::Place;
use crate::location::Location;
use crate::{Text, duration};

/// The label with the name in an instance's certificate. As a label it passes through every source and stored format.
const SERVER_NAME_LABEL: &str = "serverName";
/// The weight of an instance that is given none.
const DEFAULT_WEIGHT: u32 = 100;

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
    /// Whether the address asks for TLS.
    pub(crate) secure: bool,
    pub(crate) authority: Authority,
    pub(crate) location: Location,
    pub(crate) weight: u32,
    pub(crate) priority: u16,
    /// Where the instance is written down, if it comes from a document.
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
            weight: DEFAULT_WEIGHT,
            priority: 0,
            at: Place::default(),
        })
    }

    /// Says where the instance runs. Labels that were added before are kept.
    #[must_use]
    pub fn located(mut self, location: Location) -> Self {
        let mut labels = std::mem::take(&mut self.location.labels);
        self.location = location;
        labels.append(&mut self.location.labels);

        // Some labels set a part of the instance, so all of them are applied again.
        for (key, value) in &labels {
            self = self.label(key, value);
        }
        self
    }

    /// Sets the instance's share of the calls, 100 by default. With 0 it gets none, unless all have 0.
    #[must_use]
    pub fn weight(mut self, weight: u32) -> Self {
        self.weight = weight;
        self
    }

    /// Sets the instance's priority. The default, 0, is the best.
    ///
    /// An instance is a backup for those with a lower number: it is called only while none of them can be.
    #[must_use]
    pub fn priority(mut self, priority: u16) -> Self {
        self.priority = priority;
        self
    }

    /// Names the certificate that the instance shows over TLS, if that is not for the host in its address. The name is
    /// also sent in the handshake. It is kept as the label `serverName`.
    #[must_use]
    pub fn server_name(self, name: impl AsRef<str>) -> Self {
        self.label(SERVER_NAME_LABEL, name)
    }

    /// Adds a label, as [`Location::label`] does. JoyLive's `weight`, `warmup`, `timestamp` and
    /// `state` take effect.
    #[must_use]
    pub fn label(mut self, key: impl AsRef<str>, value: impl AsRef<str>) -> Self {
        if key.as_ref() == "weight"
            && let Ok(weight) = value.as_ref().parse()
        {
            self.weight = weight_of(weight);
        }
        // JoyLive reads the label too, so a time with a unit is kept as milliseconds.
        let warmup = if key.as_ref() == "warmup" { duration::parse(value.as_ref()) } else { None };
        self.location = match warmup {
            Some(warmup) => self.location.label(key, warmup.as_millis().to_string()),
            None => self.location.label(key, value),
        };
        self
    }

    /// The service that the instance provides.
    pub fn service(&self) -> &str {
        &self.service
    }

    /// The instance's host and port.
    pub fn address(&self) -> &str {
        self.authority.as_str()
    }

    /// Where the instance runs, and its labels.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// The scheme and authority to call the instance at.
    #[doc(hidden)]
    pub fn origin(&self) -> (Scheme, &Authority) {
        let scheme = if self.secure { Scheme::HTTPS } else { Scheme::HTTP };
        (scheme, &self.authority)
    }

    /// Whether the instance is labelled `protocol: h2`, and so is called over HTTP/2.
    #[doc(hidden)]
    #[inline]
    pub fn speaks_h2(&self) -> bool {
        self.location.labels.get("protocol").is_some_and(|protocol| protocol.eq_ignore_ascii_case("h2"))
    }

    /// What [`server_name`](Self::server_name) has set.
    #[doc(hidden)]
    pub fn certificate_name(&self) -> Option<&str> {
        self.location.labels.get(SERVER_NAME_LABEL).map(Text::as_str).filter(|name| !name.is_empty())
    }

    /// The instance as an entry of an `instances` document.
    #[doc(hidden)]
    pub fn to_json(&self) -> Json {
        let scheme = if self.secure { "https://" } else { "" };
        let address = format!("{scheme}{}", self.authority);
        let mut entry = json!({ "service": self.service(), "address": address, "weight": self.weight });
        if self.priority > 0 {
            entry["priority"] = self.priority.into();
        }

        let Location { space, unit, cell, lane_space, lane, group, labels, rule: _ } = &self.location;
        let parts = [
            ("space", space),
            ("unit", unit),
            ("cell", cell),
            ("laneSpace", lane_space),
            ("lane", lane),
            ("group", group),
        ];
        for (field, value) in parts {
            if !value.is_empty() {
                entry[field] = value.as_str().into();
            }
        }

        entry["labels"] = labels.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
        entry
    }
}

/// Two instances are equal even if they are written down in different places.
impl PartialEq for Instance {
    fn eq(&self, other: &Self) -> bool {
        self.service == other.service
            && self.secure == other.secure
            && self.authority == other.authority
            && self.weight == other.weight
            && self.priority == other.priority
            && self.location == other.location
    }
}

impl Eq for Instance {}

/// Reads a weight as JoyLive does: a fraction is a share of 100, and a negative weight counts as none given.
pub(crate) fn weight_of(written: f64) -> u32 {
    match written {
        0.0..1.0 => (written * 100.0).round() as u32,
        1.0.. => written as u32,
        _ => DEFAULT_WEIGHT,
    }
}

/// Reads `host:port` or a URL. Returns whether the address asks for TLS, and its host and port.
pub(crate) fn parse_address(address: &str) -> Result<(bool, Authority), InvalidAddress> {
    let invalid = |cause| Err(InvalidAddress { address: address.to_owned(), cause });

    let Ok(uri) = address.trim().parse::<Uri>() else {
        return invalid("it is neither host:port nor a URL");
    };
    let Some(authority) = uri.authority().filter(|authority| !authority.host().is_empty()) else {
        return invalid("it has no host");
    };
    if !matches!(uri.scheme_str(), None | Some("http" | "https")) {
        return invalid("its scheme is neither http nor https");
    }

    let has_user = authority.as_str().contains('@');
    let has_path = !matches!(uri.path(), "" | "/");
    if has_user || has_path || uri.query().is_some() {
        return invalid("it has a user, path or query");
    }

    let writes_port = authority.as_str().len() > authority.host().len();
    let uses_default_port = uri.scheme().is_some() && !writes_port;
    if !uses_default_port && matches!(authority.port_u16(), None | Some(0)) {
        return invalid("it needs a port from 1 to 65535");
    }

    let secure = uri.scheme() == Some(&Scheme::HTTPS);
    Ok((secure, authority.clone()))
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
