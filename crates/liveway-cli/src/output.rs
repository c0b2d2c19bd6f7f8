//! Printing text and diagnostics. Both may quote a policy, which must not be able to steer the terminal.

use std::collections::HashMap;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;

use liveway::{Diagnostic, Diagnostics, Severity};
use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, NamedSource};

use crate::error::{BoxError, Reported, Result};

/// A diagnostic at or next to a longer line is printed without quoting its source.
const MAX_QUOTED_LINE_BYTES: usize = 240;

/// A file that has one of these, in any case, may hold a secret. None of its lines is quoted, since a file with a
/// fault cannot be trusted to have the secret where it belongs.
const SIGNS_OF_A_SECRET: [&str; 7] =
    ["authpolicy", "authorized", "tokenpolic", "jwtpolic", "secretkey", "password", "pass="];

/// Prints a line, or several, to standard output. Control characters are replaced.
pub(crate) fn print(text: impl Display) -> Result {
    let is_unsafe = |letter: char| letter.is_control() && letter != '\n';
    let text = text.to_string().replace(is_unsafe, "\u{fffd}");
    Ok(writeln!(io::stdout(), "{}", text.trim_end())?)
}

/// Prints the errors of a policy that does not load, and returns the error for the command to fail with.
pub(crate) fn report_errors(diagnostics: Diagnostics) -> BoxError {
    match write_diagnostics(&diagnostics.errors(), &mut io::stderr()) {
        Ok(()) => Reported.into(),
        Err(error) => error.into(),
    }
}

/// Writes each diagnostic with its source line, in colour if `out` is a terminal.
pub(crate) fn write_diagnostics(
    diagnostics: &Diagnostics,
    out: &mut (impl Write + IsTerminal),
) -> io::Result<()> {
    let has_colour = out.is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let theme = if has_colour { GraphicalTheme::unicode() } else { GraphicalTheme::unicode_nocolor() };
    let mut renderer = Renderer::new(theme);

    for diagnostic in diagnostics {
        match renderer.render(diagnostic) {
            Some(rendered) => writeln!(out, "{}", rendered.trim_start_matches('\n'))?,
            None => writeln!(out, "{diagnostic}\n")?,
        }
    }
    Ok(())
}

/// Draws diagnostics with the lines that they point at.
struct Renderer<'a> {
    handler: GraphicalReportHandler,
    /// The text of each file that has been quoted, by its name, so that it is made printable only once. It is
    /// `None` for a file that may hold a secret.
    sources: HashMap<&'a str, Option<Arc<NamedSource<String>>>>,
}

impl<'a> Renderer<'a> {
    fn new(theme: GraphicalTheme) -> Self {
        let handler = GraphicalReportHandler::new_themed(theme).with_context_lines(1).with_wrap_lines(false);
        Self { handler, sources: HashMap::new() }
    }

    /// Returns `None` if the diagnostic's source cannot be quoted.
    fn render(&mut self, diagnostic: &'a Diagnostic) -> Option<String> {
        let text: &str = &diagnostic.place().file()?.text;
        let span = diagnostic.place().span();
        let (before, after) = text.split_at_checked(span.start).unwrap_or_default();

        let mut nearby_lines = before.rsplit('\n').take(2).chain(after.lines().take(2));
        if text.is_empty() || nearby_lines.any(|line| line.len() > MAX_QUOTED_LINE_BYTES) {
            return None;
        }

        let rest_of_line = after.lines().next().unwrap_or_default();
        let underline = LabeledSpan::underline((span.start, span.len().min(rest_of_line.len())));
        let source = self.sources.entry(diagnostic.file()).or_insert_with(|| {
            (!may_hold_secret(text)).then(|| Arc::new(NamedSource::new(diagnostic.file(), printable(text))))
        });
        let source = source.as_ref()?;
        let report =
            miette::Report::new(to_miette(diagnostic).with_label(underline)).with_source_code(source.clone());

        let mut rendered = String::new();
        self.handler.render_report(&mut rendered, report.as_ref()).ok()?;
        Some(rendered)
    }
}

fn may_hold_secret(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let has_credentials_in_url =
        text.lines().any(|line| line.split_once("://").is_some_and(|(_, rest)| rest.contains('@')));
    has_credentials_in_url || SIGNS_OF_A_SECRET.iter().any(|sign| text.contains(sign))
}

fn to_miette(diagnostic: &Diagnostic) -> MietteDiagnostic {
    let severity = match diagnostic.severity() {
        Severity::Error => miette::Severity::Error,
        Severity::Note => miette::Severity::Advice,
        _ => miette::Severity::Warning,
    };
    let headline = format!("{}[{}]: {}", diagnostic.severity(), diagnostic.code(), diagnostic.message());
    MietteDiagnostic::new(headline).with_severity(severity).with_help(diagnostic.help())
}

/// Replaces each control character with as many spaces as it has bytes, so that offsets still hold.
fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() && !matches!(letter, '\n' | '\r' | '\t') {
            printable.extend(std::iter::repeat_n(' ', letter.len_utf8()));
        } else {
            printable.push(letter);
        }
    }
    printable
}
