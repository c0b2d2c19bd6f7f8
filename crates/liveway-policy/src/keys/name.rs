//! The names of the routing keys.

/// OpenSergo's name for the lane. It is used in baggage only.
pub const LABEL: &str = "OpenSergo-Label";

/// One of the six routing keys that Liveway reads. All others are only carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum KnownKey {
    Space,
    Rule,
    User,
    LaneSpace,
    Lane,
    Consumer,
}

impl KnownKey {
    /// All six in the order of their declaration, which is the order in which baggage is written.
    pub(super) const ALL: [Self; 6] =
        [Self::Space, Self::Rule, Self::User, Self::LaneSpace, Self::Lane, Self::Consumer];

    /// The key's name, both as a header and in baggage.
    #[inline]
    pub(super) const fn name(self) -> &'static str {
        match self {
            Self::Space => "x-live-space-id",
            Self::Rule => "x-live-rule-id",
            Self::User => "x-live-uid",
            Self::LaneSpace => "x-lane-space-id",
            Self::Lane => "x-lane-code",
            Self::Consumer => "x-service-consumer",
        }
    }

    /// The key with exactly this name.
    #[inline]
    pub(super) fn from_name(name: &str) -> Option<Self> {
        // Every header of a request comes here. A match on literals compares them without a call.
        match name {
            "x-live-space-id" => Some(Self::Space),
            "x-live-rule-id" => Some(Self::Rule),
            "x-live-uid" => Some(Self::User),
            "x-lane-space-id" => Some(Self::LaneSpace),
            "x-lane-code" => Some(Self::Lane),
            "x-service-consumer" => Some(Self::Consumer),
            _ => None,
        }
    }
}

/// Whether a header or baggage member of this name, in any case, is a routing key.
pub fn is_routing_key(name: &str) -> bool {
    let starts_with = |prefix: &[u8]| {
        name.as_bytes().get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
    };
    match name.as_bytes().first() {
        Some(b'x' | b'X') => starts_with(b"x-live-") || starts_with(b"x-lane-") || starts_with(b"x-service-"),
        Some(b'o' | b'O') => name.eq_ignore_ascii_case(LABEL),
        _ => false,
    }
}

/// `name` with a static lifetime, if it is one of the keys that Liveway reads.
pub fn fixed_name(name: &str) -> Option<&'static str> {
    if name == LABEL { Some(LABEL) } else { KnownKey::from_name(name).map(KnownKey::name) }
}

#[cfg(test)]
mod tests {
    use super::KnownKey;

    #[test]
    fn each_key_is_found_by_its_name_and_listed_in_order() {
        for (position, key) in KnownKey::ALL.into_iter().enumerate() {
            assert_eq!(KnownKey::from_name(key.name()), Some(key));
            assert_eq!(key as usize, position);
        }
    }
}
