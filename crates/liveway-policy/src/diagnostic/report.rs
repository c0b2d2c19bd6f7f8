//! Collects the diagnostics of one load.

use std::collections::HashSet;
use std::fmt::Display;

use super::message::{Diagnostic, Diagnostics, Severity};
use super::place::Place;
use super::suggestion::suggest;
use crate::{Map, limits};

/// The diagnostics found so far, up to [`limits::DIAGNOSTICS`] of each severity.
///
/// Repeats are dropped, because an inherited policy is compiled once for each heir.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    /// Whether to say what JoyLive would read differently.
    pub(crate) java: bool,
    diagnostics: Vec<Diagnostic>,
    /// One key for each of `diagnostics`.
    keys: HashSet<RepeatKey>,
    /// How many of `diagnostics` have each severity.
    counts: Map<Severity, usize>,
}

/// Two diagnostics with one key are repeats of each other.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct RepeatKey {
    /// Identifies the file, which the kept diagnostic holds in memory. Names need not be unique.
    file_address: Option<usize>,
    offset: usize,
    message: String,
}

impl RepeatKey {
    fn of(diagnostic: &Diagnostic) -> Self {
        let place = diagnostic.place();
        Self {
            file_address: place.file().map(|file| std::ptr::from_ref(file).addr()),
            offset: place.span().start,
            message: diagnostic.message().to_owned(),
        }
    }
}

impl Report {
    /// An empty report. With `java`, it also says what JoyLive would read differently.
    pub(crate) fn new(java: bool) -> Self {
        Self { java, ..Self::default() }
    }

    /// Reports a fault that stops the policy from loading.
    pub(crate) fn error(
        &mut self,
        code: &'static str,
        at: &Place,
        message: impl Display,
        help: impl Display,
    ) {
        self.add(Severity::Error, code, at, &message, &help);
    }

    /// Reports a fault with which the policy still loads.
    pub(crate) fn warn(&mut self, code: &'static str, at: &Place, message: impl Display, help: impl Display) {
        self.add(Severity::Warning, code, at, &message, &help);
    }

    /// Gives advice that fails nothing, not even `check --deny-warnings`.
    pub(crate) fn note(&mut self, code: &'static str, at: &Place, message: impl Display, help: impl Display) {
        self.add(Severity::Note, code, at, &message, &help);
    }

    /// Warns that JoyLive would read something differently, if such warnings were asked for.
    pub(crate) fn java(&mut self, at: &Place, message: impl Display, help: impl Display) {
        if self.java {
            self.warn("java-differs", at, message, help);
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
        // A suggestion is costly, so none is made for a warning that would be dropped.
        if self.has_room_for(Severity::Warning) {
            let message = format_args!("there is no {kind} `{name}`");
            self.warn("dangling-reference", at, message, suggest(name, known));
        }
    }

    /// Adds the diagnostics of another report.
    pub(crate) fn extend(&mut self, other: &Self) {
        for diagnostic in &other.diagnostics {
            if self.has_room_for(diagnostic.severity()) {
                self.push_unless_repeated(diagnostic.clone());
            }
        }
    }

    pub(crate) fn has(&self, code: &str) -> bool {
        self.diagnostics.iter().any(|diagnostic| diagnostic.code() == code)
    }

    pub(crate) fn has_errors(&self) -> bool {
        self.counts.contains_key(&Severity::Error)
    }

    /// The diagnostics, in the order of their files and places.
    pub(crate) fn finish(self) -> Diagnostics {
        Diagnostics::sorted(self.diagnostics)
    }

    fn has_room_for(&self, severity: Severity) -> bool {
        self.counts.get(&severity).is_none_or(|&count| count < limits::DIAGNOSTICS)
    }

    fn add(
        &mut self,
        severity: Severity,
        code: &'static str,
        at: &Place,
        message: &dyn Display,
        help: &dyn Display,
    ) {
        if self.has_room_for(severity) {
            self.push_unless_repeated(Diagnostic::new(severity, code, at, message, help));
        }
    }

    fn push_unless_repeated(&mut self, diagnostic: Diagnostic) {
        let is_new = self.keys.insert(RepeatKey::of(&diagnostic));
        if !is_new {
            return;
        }

        *self.counts.entry(diagnostic.severity()).or_default() += 1;
        self.diagnostics.push(diagnostic);
    }
}
