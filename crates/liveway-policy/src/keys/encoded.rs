//! The keys that many calls share, encoded once.

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::header::{BAGGAGE, header_of};
use super::name::{KnownKey, LABEL};
use super::outgoing::OutgoingKeys;
use super::value::fits_known_header;
use crate::{Text, baggage};

/// Room in the index of a call's headers: for the keys, a few of its own, and those that are added later.
const TEMPLATE_CAPACITY: usize = 12;

/// The known keys other than the user, in both forms. They seldom differ from one call to the next.
pub(super) struct EncodedKeys {
    space: Text,
    rule: Text,
    lane_space: Text,
    lane: Text,
    consumer: Text,
    default_lane: bool,
    /// The keys that a plain header can carry.
    pub(super) headers: Vec<(HeaderName, HeaderValue)>,
    /// The first key that no plain header can carry.
    pub(super) needs_baggage: Option<KnownKey>,
    /// `headers` as a map, with empty values for the user and the baggage.
    template: HeaderMap,
    pub(super) before_user: EncodedMembers,
    pub(super) after_user: EncodedMembers,
}

impl EncodedKeys {
    #[cold]
    pub(super) fn new(outgoing: &OutgoingKeys<'_>) -> Self {
        let mut headers = Vec::new();
        let mut needs_baggage = None;
        for (key, value) in outgoing.known() {
            if key == KnownKey::User || value.is_empty() {
                continue;
            }
            match HeaderValue::from_str(value) {
                Ok(header) if fits_known_header(value) => headers.push((header_of(key), header)),
                _ => needs_baggage = needs_baggage.or(Some(key)),
            }
        }

        let named = |(key, value): (KnownKey, _)| (key.name(), value);
        let before_user = outgoing.known().filter(|(key, _)| *key < KnownKey::User).map(named);
        let after_user = outgoing.known().filter(|(key, _)| *key > KnownKey::User).map(named);

        let blanks =
            [header_of(KnownKey::User), BAGGAGE.clone()].map(|name| (name, HeaderValue::from_static("")));
        let mut template = HeaderMap::with_capacity(TEMPLATE_CAPACITY);
        template.extend(headers.iter().cloned().chain(blanks));

        Self {
            template,
            space: outgoing.space.into(),
            rule: outgoing.rule.into(),
            lane_space: outgoing.lane_space.into(),
            lane: outgoing.lane.into(),
            consumer: outgoing.consumer.into(),
            default_lane: outgoing.default_lane,
            headers,
            needs_baggage,
            before_user: EncodedMembers::new(before_user),
            after_user: EncodedMembers::new(after_user.chain([(LABEL, outgoing.label())])),
        }
    }

    /// All the headers of a call. Copying a map hashes no name, where inserting into one hashes each.
    #[inline]
    pub(super) fn header_map(&self, user: HeaderValue, baggage: HeaderValue) -> HeaderMap {
        let mut headers = self.template.clone();
        let mut user = Some(user);
        let mut baggage = Some(baggage);
        for (name, blank) in headers.iter_mut().filter(|(_, value)| value.is_empty()) {
            let value = if name == BAGGAGE { baggage.take() } else { user.take() };
            if let Some(value) = value {
                *blank = value;
            }
        }
        headers
    }

    /// Whether these are the keys of `outgoing`.
    #[inline]
    pub(super) fn matches(&self, outgoing: &OutgoingKeys<'_>) -> bool {
        self.lane == outgoing.lane
            && self.rule == outgoing.rule
            && self.consumer == outgoing.consumer
            && self.space == outgoing.space
            && self.lane_space == outgoing.lane_space
            && self.default_lane == outgoing.default_lane
    }
}

/// Baggage members, encoded and joined by commas.
pub(super) struct EncodedMembers {
    list: Bytes,
    count: usize,
}

impl EncodedMembers {
    /// Encodes pairs of a name and a value. A pair with an empty value is left out.
    fn new<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        let mut list = BytesMut::new();
        let mut writer = baggage::Writer::new(&mut list);
        for (name, value) in pairs.filter(|(_, value)| !value.is_empty()) {
            writer.pair(name, value);
        }
        let count = writer.members();
        Self { list: list.freeze(), count }
    }

    #[inline]
    pub(super) fn write_to(&self, writer: &mut baggage::Writer<'_>) {
        writer.counted(&self.list, self.count);
    }
}
