//! The routing keys that travel with a request.
//!
//! On the wire a key has two forms: a plain header, and a member of the W3C `baggage` header.
//! [`Keys::read`] reads both. A [`Writer`] writes the [`OutgoingKeys`] that a call has made from its keys.

mod encoded;
mod header;
mod name;
mod outgoing;
mod read;
mod value;
mod write;

pub use self::header::{CONSUMER, ENCLOSING_WRITES, Forms, GROUP, is_carrier, strip};
use self::name::KnownKey;
pub use self::name::{LABEL, fixed_name, is_routing_key};
pub use self::outgoing::OutgoingKeys;
pub(crate) use self::value::list_values;
pub use self::write::Writer;
use crate::{Text, baggage, limits};

/// The routing keys of one request, and its other baggage. An empty key is an absent one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys {
    /// The id of the live space.
    pub space: Text,
    /// The id of the unit rule.
    pub rule: Text,
    pub user: Text,
    /// The id of the lane space.
    pub lane_space: Text,
    /// The code of the lane.
    pub lane: Text,
    /// The name of the service that made the call.
    pub consumer: Text,
    /// Whether the lane came as an OpenSergo label, which no local rule replaces.
    pub labelled: bool,
    /// The other routing keys, as pairs of a lower-case name and a value.
    pub carried: Vec<(Text, Text)>,
    /// The baggage members that are not routing keys, as they came, joined by commas.
    pub foreign: String,
    /// The codes of the units in which a write is running of which this request is a part, joined by commas.
    /// It is no routing key, and has a header of its own.
    pub enclosing_writes: Text,
}

impl Keys {
    /// Whether the request is part of a write that a caller is running in the unit with this code.
    pub fn is_in_write_of(&self, unit: &str) -> bool {
        self.enclosing_writes.split(',').any(|code| code == unit)
    }

    /// The value of the routing key with this lower-case name.
    pub fn get(&self, name: &str) -> Option<&str> {
        let value = match KnownKey::from_name(name) {
            Some(key) => self.known(key),
            None => self.carried.iter().find(|(carried, _)| carried == name).map(|(_, value)| value)?,
        };
        (!value.is_empty()).then_some(value)
    }

    /// Sets a routing key by its name in any case. A new carried key that would pass a limit is dropped.
    pub fn set(&mut self, name: &str, value: &str) {
        let name = Text::from(name).to_ascii_lowercase();
        if name.eq_ignore_ascii_case(LABEL) {
            self.set_label(value.into());
        } else if let Some(key) = KnownKey::from_name(&name) {
            *self.known_mut(key) = value.into();
        } else {
            self.set_carried(name, value);
        }
    }

    /// Sets the lane from an OpenSergo label.
    fn set_label(&mut self, label: Text) {
        self.lane = label;
        self.labelled = true;
    }

    fn set_carried(&mut self, name: Text, value: &str) {
        if let Some((_, present)) = self.carried.iter_mut().find(|(carried, _)| *carried == name) {
            *present = value.into();
            return;
        }

        let fits = self.carried.len() < limits::CARRIED_KEYS && name.len() + value.len() <= limits::KEY_BYTES;
        if fits {
            self.carried.push((name, value.into()));
        }
    }

    /// Adds a well-formed baggage member, unless that would pass a limit.
    pub fn add_foreign(&mut self, member: &str) {
        let separator = if self.foreign.is_empty() { "" } else { "," };
        if self.foreign.len() + separator.len() + member.len() <= limits::BAGGAGE_BYTES {
            self.foreign.push_str(separator);
            self.foreign.push_str(member);
        }
    }

    /// Adds the members of the baggage `list` whose keys are not here yet.
    #[inline]
    pub fn inherit_foreign(&mut self, list: &str) {
        if list.is_empty() {
            return;
        }

        let own = self.foreign.clone();
        for member in baggage::members(list).take(limits::BAGGAGE_MEMBERS) {
            let is_new = baggage::members(&own).all(|present| present.key != member.key);
            if is_new {
                self.add_foreign(member.text);
            }
        }
    }

    fn known(&self, key: KnownKey) -> &Text {
        match key {
            KnownKey::Space => &self.space,
            KnownKey::Rule => &self.rule,
            KnownKey::User => &self.user,
            KnownKey::LaneSpace => &self.lane_space,
            KnownKey::Lane => &self.lane,
            KnownKey::Consumer => &self.consumer,
        }
    }

    fn known_mut(&mut self, key: KnownKey) -> &mut Text {
        match key {
            KnownKey::Space => &mut self.space,
            KnownKey::Rule => &mut self.rule,
            KnownKey::User => &mut self.user,
            KnownKey::LaneSpace => &mut self.lane_space,
            KnownKey::Lane => &mut self.lane,
            KnownKey::Consumer => &mut self.consumer,
        }
    }
}
