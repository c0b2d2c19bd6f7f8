//! `liveway check`.

use std::io;
use std::path::PathBuf;

use liveway::internal::check_keys;
use liveway::{Diagnostic, Diagnostics, Location, Severity};
use liveway_policy::load::{Loader, Options};
use liveway_policy::notes::notes;
use liveway_policy::snapshot::Snapshot;
use serde_json::{Value as Json, json};

use crate::error::{Reported, Result};
use crate::files::{DEFAULT_POLICY, read_documents};
use crate::output::{print, write_diagnostics};

/// The arguments of `liveway check`.
#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Files and folders, which are read as one policy
    #[arg(default_value = DEFAULT_POLICY, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// How to print what is found
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Also say what JoyLive would read differently
    #[arg(long)]
    java: bool,
    /// The name of a process that will read the policy, to catch one that the policy spells differently, and to
    /// try the keys that it needs
    #[arg(long)]
    name: Option<String>,
    /// Fail on warnings too
    #[arg(long)]
    deny_warnings: bool,
}

/// The values of `--format`.
#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

pub(super) fn run(arguments: &Arguments) -> Result {
    let diagnostics = diagnose(arguments);
    let count = |severity| diagnostics.iter().filter(|found| found.severity() == severity).count();
    let errors = count(Severity::Error);
    let warnings = count(Severity::Warning);

    match arguments.format {
        Format::Text => {
            write_diagnostics(&diagnostics, &mut io::stdout())?;
            print(summary(errors, warnings))?;
        }
        Format::Json => {
            let list: Json = diagnostics.iter().map(to_json).collect();
            print(format_args!("{list:#}"))?;
        }
    }

    let has_denied_warnings = arguments.deny_warnings && warnings > 0;
    if errors > 0 || has_denied_warnings {
        return Err(Reported.into());
    }
    Ok(())
}

/// All errors, warnings and notes of the policy.
fn diagnose(arguments: &Arguments) -> Diagnostics {
    let mut loader = Loader::new(Options { java: arguments.java, ..Options::default() });
    match read_documents(&arguments.paths).and_then(|documents| loader.load(&documents)) {
        Ok(loaded) => {
            let notes = notes(&Snapshot::of(
                &loaded,
                arguments.name.as_deref().unwrap_or_default(),
                &Location::new(),
            ));
            let folders: Vec<_> = arguments.paths.iter().filter(|path| path.is_dir()).cloned().collect();
            let key_faults = check_keys(&loaded.policy, arguments.name.as_deref(), &folders);
            loaded.warnings.and(notes).and(key_faults)
        }
        Err(diagnostics) => diagnostics,
    }
}

/// The last line of the text format.
fn summary(errors: usize, warnings: usize) -> String {
    if errors > 0 {
        format!("the policy does not load: {}, {}", counted(errors, "error"), counted(warnings, "warning"))
    } else if warnings > 0 {
        format!("the policy loads, with {}", counted(warnings, "warning"))
    } else {
        "ok: the policy loads".to_owned()
    }
}

/// A count with its noun: `1 error`, `2 errors`.
fn counted(count: usize, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural}")
}

fn to_json(diagnostic: &Diagnostic) -> Json {
    json!({
        "severity": diagnostic.severity().to_string(),
        "code": diagnostic.code(),
        "message": format!("{} ({})", diagnostic.message(), diagnostic.help()),
        "file": diagnostic.file(),
        "line": diagnostic.line(),
        "column": diagnostic.column(),
    })
}
