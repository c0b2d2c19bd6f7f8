//! The names by which a field or a keyword may be written.

/// One accepted name of a field or a keyword.
///
/// A declaration lists the current spelling first, and its aliases after it.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Spelling {
    pub(super) name: &'static str,
    /// Whether Liveway reads this spelling and today's JoyLive does not.
    pub(super) is_liveway_only: bool,
}

impl Spelling {
    /// A spelling as it is declared, where a leading `~` marks one that only Liveway reads.
    pub(super) const fn new(declared: &'static str) -> Self {
        match declared.as_bytes() {
            [b'~', ..] => Self { name: declared.split_at(1).1, is_liveway_only: true },
            _ => Self { name: declared, is_liveway_only: false },
        }
    }
}
