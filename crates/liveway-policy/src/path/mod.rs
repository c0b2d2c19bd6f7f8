//! Paths: their normal form, how policies declare them, and look-up by whole segments.
//!
//! The path of an RPC service is *dotted*: a `.` separates its segments, as a `/` does.

mod declared;
mod normal;
mod readings;
mod trie;

pub(crate) use self::declared::declared;
pub use self::normal::{has_dot_segment, normal};
pub use self::readings::AmbiguousPath;
pub(crate) use self::readings::{Reading, caseless, choose_match, other_readings};
pub(crate) use self::trie::PathTrie;
