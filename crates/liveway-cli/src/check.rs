//! `liveway check`.

use std::path::PathBuf;

use liveway::{Diagnostic, Severity};
use liveway_policy::load::{Loader, Options};
use serde_json::{Value as Json, json};

use crate::{Reported, Result, policy, print};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Files and folders, which are read as one policy
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// How to print what is found
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Also say what JoyLive would read differently
    #[arg(long)]
    java: bool,
    /// Fail on warnings too
    #[arg(long)]
    deny_warnings: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

fn as_json(found: &Diagnostic) -> Json {
    json!({
        "severity": found.severity().to_string(),
        "code": found.code(),
        "message": format!("{} ({})", found.message(), found.help()),
        "file": found.file(),
        "line": found.line(),
        "column": found.column(),
    })
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    let mut loader = Loader::new(Options { java: arguments.java, ..Options::default() });
    let found = policy::read(&arguments.paths)
        .and_then(|documents| loader.load(&documents))
        .map_or_else(|all| all, |loaded| loaded.warnings);
    let [errors, warnings] = [Severity::Error, Severity::Warning]
        .map(|severity| found.iter().filter(|one| one.severity() == severity).count());
    if arguments.format == Format::Json {
        print(format_args!("{:#}", found.iter().map(as_json).collect::<Json>()))?;
    } else {
        policy::show(&found, &mut std::io::stdout())?;
        let counted =
            |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        match (errors, warnings) {
            (0, 0) => print("ok: the policy loads"),
            (0, _) => print(format_args!("the policy loads, with {}", counted(warnings, "warning"))),
            _ => print(format_args!(
                "the policy does not load: {}, {}",
                counted(errors, "error"),
                counted(warnings, "warning")
            )),
        }?;
    }
    if errors > 0 || arguments.deny_warnings && warnings > 0 { Err(Reported.into()) } else { Ok(()) }
}
