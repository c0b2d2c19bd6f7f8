//! The routing keys that travel with a request, and their two forms on the wire.

mod read;
mod write;

use http::{HeaderMap, HeaderName, HeaderValue};

pub use self::write::Writer;
use crate::baggage::{self, Member};
use crate::refusal::{Reason, Refusal};
use crate::request::remove_where;
use crate::{Text, limits};

static BAGGAGE: HeaderName = HeaderName::from_static("baggage");
/// The header by which a caller names a service group.
pub static GROUP: HeaderName = HeaderName::from_static("servicegroup");
/// OpenSergo's spelling of the lane, in baggage only.
pub const LABEL: &str = "OpenSergo-Label";

/// In the order of `Keys::known` and `Wire::known`, which is the order in which baggage keeps them.
const NAMES: [&str; 6] = [
    "x-live-space-id",
    "x-live-rule-id",
    "x-live-uid",
    "x-lane-space-id",
    "x-lane-code",
    "x-service-consumer",
];
static HEADERS: [HeaderName; 6] = [
    HeaderName::from_static(NAMES[0]),
    HeaderName::from_static(NAMES[1]),
    HeaderName::from_static(NAMES[2]),
    HeaderName::from_static(NAMES[3]),
    HeaderName::from_static(NAMES[4]),
    HeaderName::from_static(NAMES[5]),
];
const USER: usize = 2;
const LANE: usize = 4;

/// The forms in which routing keys are read and written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forms {
    pub headers: bool,
    pub baggage: bool,
}

impl Forms {
    pub const BOTH: Self = Self { headers: true, baggage: true };
    /// What an edge believes.
    pub const NEITHER: Self = Self { headers: false, baggage: false };
}

/// An empty key is an absent one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys {
    pub space: Text,
    pub rule: Text,
    pub user: Text,
    pub lane_space: Text,
    pub lane: Text,
    pub consumer: Text,
    /// Whether the lane came as an OpenSergo label, which no local rule replaces.
    pub labelled: bool,
    /// The other routing keys, by lower-case name.
    pub carried: Vec<(Text, Text)>,
    /// The baggage members that are not routing keys, as they came, joined by commas.
    pub foreign: String,
}

/// Whether a header or baggage member of this name is a routing key, in any case.
pub fn is_routing_key(name: &str) -> bool {
    let starts = |prefix: &[u8]| {
        name.as_bytes().get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    match name.as_bytes().first() {
        Some(b'x' | b'X') => starts(b"x-live-") || starts(b"x-lane-") || starts(b"x-service-"),
        Some(b'o' | b'O') => name.eq_ignore_ascii_case(LABEL),
        _ => false,
    }
}

/// The same name for good, if it is one of the keys that Liveway reads.
pub fn fixed_name(name: &str) -> Option<&'static str> {
    NAMES.into_iter().chain([LABEL]).find(|known| *known == name)
}

#[inline]
fn position(name: &str) -> Option<usize> {
    // Told apart by length, each is compared at most once.
    let position = match name.len() {
        15 => {
            if name.as_bytes()[3] == b'i' {
                0
            } else {
                3
            }
        }
        14 => 1,
        10 => USER,
        11 => LANE,
        18 => 5,
        _ => return None,
    };
    (name == NAMES[position]).then_some(position)
}

/// JoyLive writes several values as `[a|b]` or `[a,b]`.
pub(crate) fn list_values(value: &str) -> impl Iterator<Item = &str> {
    let list = value.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    list.unwrap_or(value).split(move |character| list.is_some() && matches!(character, '|' | ','))
}

fn first_value(value: &str) -> &str {
    if value.starts_with('[') { list_values(value).next().unwrap_or_default() } else { value }
}

impl Keys {
    fn known(&mut self, position: usize) -> &mut Text {
        match position {
            0 => &mut self.space,
            1 => &mut self.rule,
            USER => &mut self.user,
            3 => &mut self.lane_space,
            LANE => &mut self.lane,
            _ => &mut self.consumer,
        }
    }

    /// The value of the routing key with this lower-case name.
    pub fn get(&self, name: &str) -> Option<&str> {
        let value = match position(name) {
            Some(position) => Wire::of(self).known()[position],
            None => &self.carried.iter().find(|(key, _)| key == name)?.1,
        };
        Some(value).filter(|value| !value.is_empty())
    }

    /// Sets a routing key by its name in any case.
    pub fn set(&mut self, name: &str, value: &str) {
        let name = Text::from(name).to_ascii_lowercase();
        if name.eq_ignore_ascii_case(LABEL) {
            (self.lane, self.labelled) = (value.into(), true);
        } else if let Some(position) = position(&name) {
            *self.known(position) = value.into();
        } else if let Some(carried) = self.carried.iter_mut().find(|(key, _)| *key == name) {
            carried.1 = value.into();
        } else if self.carried.len() < limits::CARRIED_KEYS && name.len() + value.len() <= limits::KEY_BYTES {
            self.carried.push((name, value.into()));
        }
    }

    /// Adds a well-formed baggage member, unless that would pass a limit.
    pub fn add_foreign(&mut self, member: &str) {
        if self.foreign.is_empty() && member.len() <= limits::BAGGAGE_BYTES {
            self.foreign.push_str(member);
        } else if self.foreign.len() + member.len() < limits::BAGGAGE_BYTES {
            self.foreign.extend([",", member]);
        }
    }

    /// Adds the members of `list` whose keys are not here yet.
    #[inline]
    pub fn inherit_foreign(&mut self, list: &str) {
        if list.is_empty() {
            return;
        }
        let own = self.foreign.clone();
        let is_new = |member: &Member<'_>| baggage::members(&own).all(|present| present.key != member.key);
        baggage::members(list)
            .take(limits::BAGGAGE_MEMBERS)
            .filter(is_new)
            .for_each(|member| self.add_foreign(member.text));
    }
}

/// Whether a header is a routing key or the baggage.
pub fn is_carrier(name: &HeaderName) -> bool {
    name == BAGGAGE || is_routing_key(name.as_str())
}

/// Removes every routing key, in both forms, and leaves `foreign` as the only baggage.
pub fn strip(headers: &mut HeaderMap, foreign: &str) {
    remove_where(headers, is_carrier);
    if let (false, Ok(value)) = (foreign.is_empty(), HeaderValue::from_str(foreign)) {
        let _ = headers.try_insert(&BAGGAGE, value);
    }
}

/// Keys about to be sent, some of them filled in from the caller's location.
#[derive(Clone, Copy, Debug)]
pub struct Wire<'a> {
    pub space: &'a str,
    pub rule: &'a str,
    pub user: &'a str,
    pub lane_space: &'a str,
    pub lane: &'a str,
    pub consumer: &'a str,
    /// Whether the lane is a default one, which OpenSergo knows as "no label".
    pub default_lane: bool,
    pub carried: &'a [(Text, Text)],
    pub foreign: &'a str,
}

impl<'a> Wire<'a> {
    pub fn of(keys: &'a Keys) -> Self {
        let Keys { space, rule, user, lane_space, lane, consumer, carried, foreign, labelled: _ } = keys;
        Self { space, rule, user, lane_space, lane, consumer, default_lane: false, carried, foreign }
    }

    fn known(&self) -> [&'a str; 6] {
        [self.space, self.rule, self.user, self.lane_space, self.lane, self.consumer]
    }

    /// Cutting or dropping a key would send the request somewhere else, so it is refused.
    #[inline]
    pub fn check_lengths(&self) -> Result<(), Refusal> {
        match self.known().iter().position(|value| value.len() > limits::KEY_BYTES) {
            None => Ok(()),
            Some(position) => {
                let cause = format_args!("{} is longer than {} bytes.", NAMES[position], limits::KEY_BYTES);
                Err(Refusal::from(Reason::BadKey).because(cause))
            }
        }
    }

    /// Each routing key that is set, as baggage names it.
    pub fn for_each(&self, mut visit: impl FnMut(&'a str, &'a str)) {
        let label = if self.default_lane { "" } else { self.lane };
        let carried = self.carried.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let all = NAMES.into_iter().zip(self.known()).chain([(LABEL, label)]).chain(carried);
        all.filter(|(_, value)| !value.is_empty()).for_each(|(name, value)| visit(name, value));
    }
}
