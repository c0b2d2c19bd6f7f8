//! Reading the policy that a command is given, and showing its faults.

use std::collections::{HashMap, HashSet};
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;

use liveway::{Diagnostics, Document, Location, Severity};
use liveway_policy::document::read_path;
use liveway_policy::load::Loaded;
use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, NamedSource};

use crate::{Reported, Result};

/// A longer line is not quoted.
const LONGEST_LINE: usize = 240;

/// Where the process that is explained or run stands.
#[derive(clap::Args)]
pub(crate) struct Standpoint {
    /// The product whose forwarding tables apply; needed only if there are several
    #[arg(long, value_name = "NAME")]
    pub(crate) product: Option<String>,
    /// The gateway's own service, whose limits and permissions it applies
    #[arg(long, default_value = "gateway")]
    pub(crate) name: String,
    /// The gateway's unit [default: APPLICATION_LOCATION_UNIT, or none]
    #[arg(long)]
    unit: Option<String>,
    /// The gateway's cell [default: APPLICATION_LOCATION_CELL, or none]
    #[arg(long)]
    cell: Option<String>,
    /// Have a lane rule's ratio pick the same users every time
    #[arg(long)]
    pub(crate) stable_ratios: bool,
}

impl Standpoint {
    pub(crate) fn location(&self) -> Result<Location> {
        let location = self.unit.iter().fold(Location::from_env()?, Location::unit);
        Ok(self.cell.iter().fold(location, Location::cell))
    }

    pub(crate) fn check_product(&self, policy: &liveway_policy::load::Policy) -> Result {
        let names: Vec<_> = policy.forwarding.products.iter().map(|product| product.name.as_str()).collect();
        let chosen = policy.forwarding.product(self.product.as_deref());
        Ok(chosen
            .map(drop)
            .map_err(|refusal| format!("{refusal} Give --product one of: [{}]", names.join(", ")))?)
    }
}

/// The documents under all the paths, each once.
pub(crate) fn read(paths: &[PathBuf]) -> Result<Vec<Document>, Diagnostics> {
    let (mut documents, mut seen) =
        (paths.iter().map(|path| read_path(path)).collect::<Result<Vec<_>, _>>()?.concat(), HashSet::new());
    documents.retain(|document| seen.insert(document.name().to_owned()));
    Ok(documents)
}

pub(crate) fn load(paths: &[PathBuf]) -> Result<Loaded> {
    read(paths)
        .and_then(|documents| liveway_policy::load::load(&documents))
        .map_err(|diagnostics| refused(&diagnostics))
}

/// Prints the errors of a policy that does not load.
pub(crate) fn refused(diagnostics: &Diagnostics) -> Box<dyn std::error::Error + Send + Sync> {
    show(&diagnostics.errors(), &mut io::stderr()).map_or_else(Into::into, |()| Reported.into())
}

/// Prints each diagnostic with its source line.
pub(crate) fn show(diagnostics: &Diagnostics, out: &mut (impl Write + IsTerminal)) -> io::Result<()> {
    let colours = out.is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let theme = if colours { GraphicalTheme::unicode() } else { GraphicalTheme::unicode_nocolor() };
    let (handler, mut sources) = (
        GraphicalReportHandler::new_themed(theme).with_context_lines(1).with_wrap_lines(false),
        HashMap::new(),
    );
    for found in diagnostics {
        let (text, span) = (found.place().file().map_or("", |file| &file.text), found.place().span());
        let (before, after) = text.split_at_checked(span.start).unwrap_or_default();
        let rest = after.lines().next().unwrap_or_default().len();
        if text.is_empty()
            || before.rsplit('\n').take(2).chain(after.lines().take(2)).any(|part| part.len() > LONGEST_LINE)
        {
            writeln!(out, "{found}\n")?;
            continue;
        }
        // A control character becomes as many spaces as it has bytes, so that the offsets still hold.
        let harmless = |letter: char| {
            if letter.is_control() && !"\n\r\t".contains(letter) {
                " ".repeat(letter.len_utf8())
            } else {
                letter.into()
            }
        };
        let source = sources.entry(found.file()).or_insert_with(|| {
            Arc::new(NamedSource::new(found.file(), text.chars().map(harmless).collect::<String>()))
        });
        let severity = if found.severity() == Severity::Error {
            miette::Severity::Error
        } else {
            miette::Severity::Warning
        };
        let diagnostic =
            MietteDiagnostic::new(format!("{}[{}]: {}", found.severity(), found.code(), found.message()))
                .with_severity(severity)
                .with_help(found.help())
                .with_label(LabeledSpan::underline((span.start, span.len().min(rest))));
        let mut rendered = String::new();
        match handler.render_report(
            &mut rendered,
            miette::Report::new(diagnostic).with_source_code(source.clone()).as_ref(),
        ) {
            Ok(()) => writeln!(out, "{}", rendered.trim_start_matches('\n')),
            Err(_) => writeln!(out, "{found}\n"),
        }?;
    }
    Ok(())
}
