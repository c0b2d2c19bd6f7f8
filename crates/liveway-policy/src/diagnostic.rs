//! What a load has to say about its documents, and where.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::limits;

/// A decoded document, kept so that a diagnostic can quote it.
#[derive(Debug, Default)]
pub struct File {
    pub name: String,
    pub text: String,
    line_starts: OnceLock<Vec<usize>>,
}

impl File {
    pub(crate) fn new(name: &str, text: String) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), text, line_starts: OnceLock::new() })
    }

    pub(crate) fn place(self: &Arc<Self>, span: Range<usize>) -> Place {
        Place { file: Some(self.clone()), start: span.start as u32, end: span.end as u32 }
    }
}

/// A stretch of a document. What was given in code has none.
#[derive(Clone, Default)]
pub struct Place {
    file: Option<Arc<File>>,
    start: u32,
    end: u32,
}

impl Place {
    pub fn file(&self) -> Option<&File> {
        self.file.as_deref()
    }

    pub fn span(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// Line and column, both from 1; the column counts characters.
    pub(crate) fn position(&self) -> (usize, usize) {
        let Some(file) = &self.file else { return (1, 1) };
        let starts = file.line_starts.get_or_init(|| {
            std::iter::once(0).chain(file.text.match_indices('\n').map(|(at, _)| at + 1)).collect()
        });
        let offset = file.text.floor_char_boundary(self.start as usize);
        let line = starts.partition_point(|&start| start <= offset);
        (line, file.text[starts[line - 1]..offset].chars().count() + 1)
    }

    /// The place of byte `offset` of `value`, the string that was read from this place.
    pub(crate) fn within(&self, value: &str, offset: usize) -> Self {
        let Some(written) = self.file().and_then(|file| file.text.get(self.span())) else {
            return self.clone();
        };
        let mut rest = written.strip_prefix(['"', '\'']).unwrap_or(written);
        for wanted in value[..value.floor_char_boundary(offset)].chars() {
            let width = match (written.as_bytes().first(), rest.as_bytes()) {
                (Some(b'"'), [b'\\', b'u', ..]) => 6 * wanted.len_utf16(),
                (Some(b'"'), [b'\\', ..]) | (Some(b'\''), [b'\'', b'\'', ..]) => 2,
                _ if rest.starts_with(wanted) => wanted.len_utf8(),
                // A folded YAML scalar: the whole value is the best that can be pointed at.
                _ => return self.clone(),
            };
            let Some(after) = rest.get(width..) else { return self.clone() };
            rest = after;
        }
        let start = self.end - rest.len() as u32;
        let width = rest.chars().next().map_or(0, char::len_utf8) as u32;
        Self { file: self.file.clone(), start, end: start + width }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file().map_or("code", |file| &file.name), self.position().0)
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Whether a diagnostic stops a policy from loading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Severity {
    /// The policy does not load.
    Error,
    /// The policy loads, but probably does not do what its author meant.
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Error { "error" } else { "warning" })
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
        self.place.file().map_or("code", |file| &file.name)
    }

    /// The line, counted from 1.
    pub fn line(&self) -> usize {
        self.place.position().0
    }

    /// The column in characters, counted from 1.
    pub fn column(&self) -> usize {
        self.place.position().1
    }

    #[doc(hidden)]
    pub fn place(&self) -> &Place {
        &self.place
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, column) = self.place.position();
        let Self { severity, code, message, help, .. } = self;
        write!(f, "{}:{line}:{column}: {severity}[{code}]: {message} ({help})", self.file())
    }
}

/// Everything that a load found, errors and warnings alike, in the order of the documents.
#[derive(Clone, Default)]
pub struct Diagnostics(Vec<Diagnostic>);

impl Diagnostics {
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
        Self(self.iter().filter(|found| found.severity == Severity::Error).cloned().collect())
    }

    /// A fault of a whole document, such as one that cannot be opened.
    #[doc(hidden)]
    pub fn of_file(name: &str, code: &'static str, message: impl fmt::Display, help: &str) -> Self {
        let mut report = Report::default();
        report.error(code, &File::new(name, String::new()).place(0..0), message, help);
        report.finish()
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
        for (index, found) in self.iter().enumerate() {
            write!(f, "{}{found}", if index == 0 { "" } else { "\n" })?;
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

/// Collects diagnostics during a load. A policy that is inherited is compiled once for each heir,
/// so repeats are dropped.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    /// Whether to say what JoyLive would read differently.
    pub(crate) java: bool,
    found: Vec<Diagnostic>,
    seen: HashSet<(usize, u32, String)>,
    errors: usize,
}

impl Report {
    pub(crate) fn new(java: bool) -> Self {
        Self { java, ..Self::default() }
    }

    pub(crate) fn error(
        &mut self,
        code: &'static str,
        at: &Place,
        message: impl fmt::Display,
        help: impl fmt::Display,
    ) {
        self.add(Severity::Error, code, at, &message, &help);
    }

    pub(crate) fn warn(
        &mut self,
        code: &'static str,
        at: &Place,
        message: impl fmt::Display,
        help: impl fmt::Display,
    ) {
        self.add(Severity::Warning, code, at, &message, &help);
    }

    pub(crate) fn java(&mut self, at: &Place, message: impl fmt::Display, help: impl fmt::Display) {
        if self.java {
            self.add(Severity::Warning, "java-differs", at, &message, &help);
        }
    }

    /// Warns that `name` is not among the `known` things of its `kind`.
    pub(crate) fn dangling<'a>(
        &mut self,
        at: &Place,
        kind: &str,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) {
        if self.has_room(Severity::Warning) {
            self.warn(
                "dangling-reference",
                at,
                format_args!("there is no {kind} `{name}`"),
                suggest(name, known),
            );
        }
    }

    fn has_room(&self, severity: Severity) -> bool {
        let kept = if severity == Severity::Error { self.errors } else { self.found.len() - self.errors };
        kept < limits::DIAGNOSTICS
    }

    fn add(
        &mut self,
        severity: Severity,
        code: &'static str,
        at: &Place,
        message: &dyn fmt::Display,
        help: &dyn fmt::Display,
    ) {
        if self.has_room(severity) {
            self.keep(Diagnostic {
                severity,
                code,
                message: printable(message),
                help: printable(help),
                place: at.clone(),
            });
        }
    }

    fn keep(&mut self, found: Diagnostic) {
        let file = found.place.file.as_ref().map_or(0, |file| Arc::as_ptr(file).addr());
        if self.has_room(found.severity) && self.seen.insert((file, found.place.start, found.message.clone()))
        {
            self.errors += usize::from(found.severity == Severity::Error);
            self.found.push(found);
        }
    }

    pub(crate) fn extend(&mut self, other: &Self) {
        other.found.iter().cloned().for_each(|found| self.keep(found));
    }

    pub(crate) fn has_errors(&self) -> bool {
        self.errors > 0
    }

    pub(crate) fn finish(mut self) -> Diagnostics {
        self.found.sort_by(|a, b| (a.file(), a.place.start).cmp(&(b.file(), b.place.start)));
        Diagnostics(self.found)
    }
}

/// Messages quote the document, and end up in terminals and logs: no control characters, no essays.
fn printable(text: &dyn fmt::Display) -> String {
    const LONGEST: usize = 600;
    let mut shown = String::new();
    for character in text.to_string().chars() {
        if shown.len() > LONGEST {
            return shown + "…";
        } else if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Advice for a name that is not among the `known` ones.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().take(200).collect();
    let lower = name[..name.floor_char_boundary(64)].to_lowercase();
    let likeness = |other: &str| {
        strsim::normalized_damerau_levenshtein(&lower, &other[..other.floor_char_boundary(64)].to_lowercase())
    };
    let closest = known.iter().map(|other| (likeness(other), other)).max_by(|a, b| a.0.total_cmp(&b.0));
    match closest {
        Some((likeness, other)) if likeness >= 0.6 => format!("did you mean `{other}`?"),
        Some(_) => format!("expected one of `{}`", known[..known.len().min(24)].join("`, `")),
        None => "define it, or remove this".to_owned(),
    }
}
