//! Telling whether one policy comes after another, although etcd may have been restored or rebuilt between them.
//!
//! A process that took an earlier policy for a later one would give users back to a unit that they have left,
//! with no stop of writes. Nothing here reads, writes or asks the time.

use serde::{Deserialize, Serialize};

/// How many of the latest turning points a lineage names.
const REMEMBERED: usize = 16;

/// The past of a published policy. This is a stored format.
///
/// Versions alone do not tell it: an etcd that was restored gives the versions after its snapshot out again.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Lineage {
    /// When the history began, in milliseconds since 1970: with version 1, or with `liveway recover`. It is 0 for
    /// a history that 0.1.0 began.
    origin: u64,
    /// How many turning points the history has had. Each end of a shift is one, and so is a recovery.
    turns: u64,
    /// The blobs that the latest of them published, the latest last.
    latest: Vec<String>,
}

/// One publication, and what came before it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Publication {
    /// The version in the head.
    pub version: u64,
    /// The blob in the head. It is empty for a copy on disk that 0.1.0 has written.
    #[serde(default)]
    pub blob: String,
    /// The lineage that was stored with the head.
    #[serde(default)]
    pub lineage: Lineage,
}

/// Which policy a process is to have in force.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Choice {
    /// The one that etcd's head names.
    Published,
    /// etcd was begun anew, and knows nothing of the process's policy. Its own is taken if it moves no user.
    PublishedIfNobodyMoves,
    /// The one that another process has kept.
    Offered,
    /// The process's own, which is newer than etcd's.
    Own,
}

impl Lineage {
    /// A history that begins at this time.
    pub fn beginning_at(origin: u64) -> Self {
        Self { origin, ..Self::default() }
    }

    /// The history that a recovery begins by publishing `blob`. Every policy of the `earlier` ones gives way to it.
    pub fn of_recovery(blob: &str, now: u64, earlier: [&Self; 2]) -> Self {
        let origin = earlier.iter().map(|lineage| lineage.origin.saturating_add(1)).fold(now, u64::max);
        Self::beginning_at(origin).with_turn(blob)
    }

    /// This history, and then a turning point that publishes `blob`.
    pub fn with_turn(mut self, blob: &str) -> Self {
        self.turns = self.turns.saturating_add(1);
        self.latest.push(blob.to_owned());
        self.latest.drain(..self.latest.len().saturating_sub(REMEMBERED));
        self
    }

    /// Whether this history has had the last turning point of `earlier`. One that is too long ago counts as had.
    fn includes(&self, earlier: &Self) -> bool {
        let is_too_long_ago = self.turns.saturating_sub(earlier.turns) >= REMEMBERED as u64;
        is_too_long_ago || earlier.latest.last().is_none_or(|last| self.latest.contains(last))
    }
}

impl Publication {
    /// Whether this is `earlier` itself, or was published after it and in knowledge of it.
    pub fn continues(&self, earlier: &Self) -> bool {
        if self.lineage.origin != earlier.lineage.origin {
            // A turn in the new history is a recovery, or a shift. The command begins no shift while a process
            // reports that it has kept the old one.
            return self.lineage.origin > earlier.lineage.origin && self.lineage.turns > 0;
        }

        let is_same =
            self.version == earlier.version && (earlier.blob.is_empty() || self.blob == earlier.blob);
        is_same || (self.version > earlier.version && self.lineage.includes(&earlier.lineage))
    }

    /// Whether a process with this policy must offer it, in place of what is `offered` so far.
    pub fn outdoes(&self, offered: Option<&Self>) -> bool {
        offered.is_none_or(|offered| self.continues(offered) && !offered.continues(self))
    }
}

impl Choice {
    /// Chooses among a process's `own` policy, the `published` one, and one that is `offered` as newer than that.
    pub fn among(own: Option<&Publication>, published: &Publication, offered: Option<&Publication>) -> Self {
        let Some(own) = own else {
            return if offered.is_some() { Self::Offered } else { Self::Published };
        };

        if offered.is_some_and(|offered| offered.outdoes(Some(own))) {
            Self::Offered
        } else if published.continues(own) {
            Self::Published
        } else if published.lineage.origin > own.lineage.origin {
            Self::PublishedIfNobodyMoves
        } else {
            Self::Own
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn publication(version: u64, blob: &str, lineage: &Lineage) -> Publication {
        Publication { version, blob: blob.to_owned(), lineage: lineage.clone() }
    }

    #[test]
    fn a_process_follows_only_what_was_published_in_knowledge_of_its_policy() {
        let before = Lineage::beginning_at(100);
        let shifted = before.clone().with_turn("moved");
        let long_after = (0..REMEMBERED).fold(shifted.clone(), |lineage, _| lineage.with_turn("later"));
        let rebuilt = Lineage::beginning_at(200);
        let recovered = Lineage::of_recovery("x", 7, [&before, &shifted]);

        let own = publication(4, "moved", &shifted);
        for (what, published, choice) in [
            ("the same", own.clone(), Choice::Published),
            ("a push", publication(5, "x", &shifted), Choice::Published),
            ("many shifts later", publication(90, "x", &long_after), Choice::Published),
            ("restored", publication(1, "x", &before), Choice::Own),
            ("restored, and the version reached again", publication(4, "x", &before), Choice::Own),
            ("restored, and the version passed", publication(9, "x", &before), Choice::Own),
            (
                "restored, and shifted otherwise",
                publication(9, "x", &before.clone().with_turn("x")),
                Choice::Own,
            ),
            (
                "restored from an earlier history",
                publication(9, "x", &Lineage::default().with_turn("x")),
                Choice::Own,
            ),
            ("rebuilt", publication(1, "x", &rebuilt), Choice::PublishedIfNobodyMoves),
            ("rebuilt, and shifted", publication(4, "x", &rebuilt.clone().with_turn("x")), Choice::Published),
            ("recovered by a slow clock", publication(5, "x", &recovered), Choice::Published),
        ] {
            assert_eq!(Choice::among(Some(&own), &published, None), choice, "{what}");
        }
    }

    #[test]
    fn a_copy_of_the_released_version_is_told_by_its_version_alone() {
        let lineage = Lineage::default();
        let own = publication(3, "", &lineage);
        let choices =
            [2, 3, 4].map(|version| Choice::among(Some(&own), &publication(version, "x", &lineage), None));
        assert_eq!(choices, [Choice::Own, Choice::Published, Choice::Published]);
    }

    #[test]
    fn the_newest_policy_is_offered_and_the_others_follow_it() {
        let lineage = Lineage::beginning_at(100);
        let restored = publication(1, "first", &lineage);
        let stopped = publication(3, "stopped", &lineage);
        let moved = publication(4, "moved", &lineage.with_turn("moved"));

        assert!(stopped.outdoes(None) && moved.outdoes(Some(&stopped)));
        assert!(!stopped.outdoes(Some(&moved)) && !moved.outdoes(Some(&moved)));
        for own in [None, Some(&restored), Some(&stopped)] {
            assert_eq!(Choice::among(own, &restored, Some(&moved)), Choice::Offered);
        }
        assert_eq!(Choice::among(Some(&moved), &restored, Some(&stopped)), Choice::Own);
    }
}
