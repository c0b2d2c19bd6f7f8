//! Why a governance cannot be built, and how any error is put into words.

use std::error::Error as StdError;
use std::fmt;

use liveway_policy::Diagnostics;
use tower::BoxError;

/// Why a [`Governance`](crate::Governance) could not be built, or a command could not be carried out.
#[non_exhaustive]
pub enum Error {
    /// The policy does not load.
    Policy(Diagnostics),
    /// A setting cannot be used. The text names it and says why.
    Setting(String),
    /// A source could not be read or written.
    Source(BoxError),
}

impl Error {
    /// A source's error. One that is already an `Error`, or a policy's diagnostics, is not wrapped.
    pub(crate) fn of_source(error: impl Into<BoxError>) -> Self {
        let error = match error.into().downcast::<Self>() {
            Ok(own) => return *own,
            Err(other) => other,
        };
        match error.downcast::<Diagnostics>() {
            Ok(diagnostics) => Self::Policy(*diagnostics),
            Err(other) => Self::Source(other),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy(diagnostics) => write!(f, "the policy does not load:\n{}", diagnostics.errors()),
            Self::Setting(cause) => f.write_str(cause),
            Self::Source(cause) => cause.fmt(f),
        }
    }
}

/// As `Display`, so that `?` in `main` prints something that can be read.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        if let Self::Source(cause) = self { cause.source() } else { None }
    }
}

impl From<Diagnostics> for Error {
    fn from(diagnostics: Diagnostics) -> Self {
        Self::Policy(diagnostics)
    }
}

/// An error and its sources, the outermost first.
pub(crate) fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The texts of some causes in one line. One that the text before has quoted is left out.
pub(crate) fn joined<'a>(causes: impl Iterator<Item = &'a (dyn StdError + 'static)>) -> String {
    let mut texts: Vec<_> = causes.map(ToString::to_string).collect();
    texts.dedup_by(|next, last| last.contains(&*next));
    texts.join(": ")
}
