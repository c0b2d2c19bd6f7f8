//! The errors, warnings and notes that a user is given.

use std::fmt;

use super::place::{Place, Position};

/// A message or a help text is cut off once it has more bytes than this.
const MESSAGE_BYTES: usize = 600;

/// Whether a diagnostic stops a policy from loading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Severity {
    /// The policy does not load.
    Error,
    /// The policy loads, but probably does not do what its author meant.
    Warning,
    /// The policy may well be as meant, but has an effect that often surprises. A note fails nothing.
    Note,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Error => "error",
            Self::Warning => "warning",
            Self::Note => "note",
        })
    }
}

/// One fault in a policy document, with its place.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    severity: Severity,
    code: &'static str,
    message: String,
    help: String,
    place: Place,
}

impl Diagnostic {
    pub(super) fn new(
        severity: Severity,
        code: &'static str,
        at: &Place,
        message: &dyn fmt::Display,
        help: &dyn fmt::Display,
    ) -> Self {
        Self { severity, code, message: printable(message), help: printable(help), place: at.clone() }
    }

    /// Whether this stops the policy from loading.
    pub fn severity(&self) -> Severity {
        self.severity
    }

    /// A name for this kind of fault, such as `unknown-field`. It does not change between releases.
    pub fn code(&self) -> &'static str {
        self.code
    }

    /// What is wrong.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// What to do about it.
    pub fn help(&self) -> &str {
        &self.help
    }

    /// The document's path or name.
    pub fn file(&self) -> &str {
        self.place.file_name()
    }

    /// The line, counted from 1.
    pub fn line(&self) -> usize {
        self.place.position().line
    }

    /// The column in characters, counted from 1.
    pub fn column(&self) -> usize {
        self.place.position().column
    }

    /// The text that is at fault, for a tool that quotes it.
    #[doc(hidden)]
    pub fn place(&self) -> &Place {
        &self.place
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Position { line, column } = self.place.position();
        let Self { severity, code, message, help, .. } = self;
        write!(f, "{}:{line}:{column}: {severity}[{code}]: {message} ({help})", self.file())
    }
}

/// Everything that a load found, errors and warnings alike, in the order of the documents.
#[derive(Clone, Default)]
pub struct Diagnostics(Vec<Diagnostic>);

impl Diagnostics {
    /// Orders `diagnostics` by file and offset. Those at one offset keep their order.
    pub(super) fn sorted(mut diagnostics: Vec<Diagnostic>) -> Self {
        diagnostics.sort_by(|a, b| {
            a.file().cmp(b.file()).then_with(|| a.place.span().start.cmp(&b.place.span().start))
        });
        Self(diagnostics)
    }

    /// The diagnostics, one by one.
    pub fn iter(&self) -> std::slice::Iter<'_, Diagnostic> {
        self.0.iter()
    }

    /// Whether there is nothing to report.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those that keep the policy from loading.
    #[must_use]
    pub fn errors(&self) -> Self {
        Self(self.iter().filter(|diagnostic| diagnostic.severity == Severity::Error).cloned().collect())
    }

    /// These and `more`, in the order of the documents.
    #[doc(hidden)]
    #[must_use]
    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        Self::sorted(self.0)
    }

    /// A fault that is found outside a load, such as in a key file that the policy names.
    #[doc(hidden)]
    pub fn at(
        at: &Place,
        severity: Severity,
        code: &'static str,
        message: impl fmt::Display,
        help: &str,
    ) -> Self {
        Self(vec![Diagnostic::new(severity, code, at, &message, &help)])
    }

    /// A fault of a whole document, such as one that cannot be opened.
    #[doc(hidden)]
    pub fn of_file(name: &str, code: &'static str, message: impl fmt::Display, help: &str) -> Self {
        Self(vec![Diagnostic::new(Severity::Error, code, &Place::of_file(name), &message, &help)])
    }
}

impl<'a> IntoIterator for &'a Diagnostics {
    type Item = &'a Diagnostic;
    type IntoIter = std::slice::Iter<'a, Diagnostic>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, diagnostic) in self.iter().enumerate() {
            if index > 0 {
                f.write_str("\n")?;
            }
            write!(f, "{diagnostic}")?;
        }
        Ok(())
    }
}

/// As `Display`, so that `?` in `main` prints something that can be read.
impl fmt::Debug for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Diagnostics {}

/// Escapes control characters and cuts a long text short. Messages quote the document, and end up
/// in terminals and logs.
fn printable(text: &dyn fmt::Display) -> String {
    let mut printable = String::new();
    for character in text.to_string().chars() {
        if printable.len() > MESSAGE_BYTES {
            printable.push('…');
            break;
        }
        if character.is_control() {
            printable.extend(character.escape_default());
        } else {
            printable.push(character);
        }
    }
    printable
}
