//! The keys that a call is about to send.

use super::Keys;
use super::name::{KnownKey, LABEL};
use crate::refusal::{Reason, Refusal};
use crate::{Text, limits};

/// Keys that are about to be sent. The fields are those of [`Keys`], but borrowed, so that a call can fill
/// some in from the caller's location without copying.
#[derive(Clone, Copy, Debug)]
pub struct OutgoingKeys<'a> {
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

impl<'a> OutgoingKeys<'a> {
    /// The keys as they are, with nothing filled in.
    #[inline]
    pub fn of(keys: &'a Keys) -> Self {
        let Keys {
            space,
            rule,
            user,
            lane_space,
            lane,
            consumer,
            carried,
            foreign,
            labelled: _,
            enclosing_writes: _,
        } = keys;
        Self { space, rule, user, lane_space, lane, consumer, default_lane: false, carried, foreign }
    }

    /// The values of the known keys, in the order of `KnownKey::ALL`.
    #[inline]
    fn known_values(&self) -> [&'a str; 6] {
        [self.space, self.rule, self.user, self.lane_space, self.lane, self.consumer]
    }

    /// Each known key with its value, which may be empty.
    #[inline]
    pub(super) fn known(&self) -> impl Iterator<Item = (KnownKey, &'a str)> + use<'a> {
        KnownKey::ALL.into_iter().zip(self.known_values())
    }

    /// The lane as an OpenSergo label. It is empty for a default lane.
    #[inline]
    pub(super) fn label(&self) -> &'a str {
        if self.default_lane { "" } else { self.lane }
    }

    /// Refuses a key that is too long. Cutting or dropping it would send the request somewhere else.
    #[inline]
    pub fn check_lengths(&self) -> Result<(), Refusal> {
        let too_long = self.known_values().iter().position(|value| value.len() > limits::KEY_BYTES);
        let Some(position) = too_long else { return Ok(()) };

        let name = KnownKey::ALL[position].name();
        let cause = format_args!("{name} is longer than {} bytes.", limits::KEY_BYTES);
        Err(Refusal::from(Reason::BadKey).because(cause))
    }

    /// Calls `visit` with the baggage name and the value of each routing key that is set.
    pub fn for_each(&self, mut visit: impl FnMut(&'a str, &'a str)) {
        let mut visit_if_set = |name, value: &'a str| {
            if !value.is_empty() {
                visit(name, value);
            }
        };

        for (key, value) in self.known() {
            visit_if_set(key.name(), value);
        }
        visit_if_set(LABEL, self.label());
        for (name, value) in self.carried {
            visit_if_set(name, value);
        }
    }
}
