//! Keeping a log from being flooded.

use std::hash::{BuildHasher, Hash};

use parking_lot::Mutex;

use crate::clock::{Nanos, SECOND};

/// A message is not repeated within this time.
const PERIOD: Nanos = 10 * SECOND;
/// The most different messages within that time.
const MAX_MESSAGES: usize = 16;

/// Lets each message through once in a [`PERIOD`], and counts its repeats.
#[derive(Default)]
pub(crate) struct Throttle {
    hasher: foldhash::fast::RandomState,
    recent: Mutex<Vec<Logged>>,
}

struct Logged {
    message: u64,
    at: Nanos,
    repeats: u64,
}

impl Throttle {
    /// `Some` if the message is to be logged, with how often it has been held back since it last was.
    pub(crate) fn admit(&self, message: impl Hash, now: Nanos) -> Option<u64> {
        let message = self.hasher.hash_one(message);
        let has_aged = |logged: &Logged| now >= logged.at + PERIOD;
        let mut recent = self.recent.lock();

        if let Some(logged) = recent.iter_mut().find(|logged| logged.message == message) {
            if !has_aged(logged) {
                logged.repeats += 1;
                return None;
            }
            logged.at = now;
            return Some(std::mem::take(&mut logged.repeats));
        }

        if recent.len() >= MAX_MESSAGES {
            let aged = recent.iter().position(has_aged)?;
            recent.swap_remove(aged);
        }
        recent.push(Logged { message, at: now, repeats: 0 });
        Some(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_logged_once_in_a_period_and_hides_no_other() {
        let throttle = Throttle::default();
        assert_eq!([0, 1, 2].map(|now| throttle.admit("refused", now)), [Some(0), None, None]);
        assert_eq!(throttle.admit("reset", 3), Some(0));
        assert_eq!(throttle.admit("refused", PERIOD), Some(2));
    }

    #[test]
    fn messages_that_all_differ_are_bounded_too() {
        let throttle = Throttle::default();
        let logged = |now| (0..1_000).filter_map(|number| throttle.admit((now, number), now)).count();
        assert_eq!([logged(0), logged(1), logged(PERIOD)], [MAX_MESSAGES, 0, MAX_MESSAGES]);
    }
}
