//! `liveway shift`. The steps themselves are in [`liveway_cli::evacuation`], which the demo runs too.

use std::path::PathBuf;
use std::time::Duration;

use liveway::Error;
use liveway_cli::evacuation::{Evacuation, PolicyStore};
use liveway_policy::shift::Shift;
use tokio::process::Command;

use crate::arguments::etcd::EtcdArguments;
use crate::arguments::parse_seconds;
use crate::error::Result;
use crate::output::print;

const DEFAULT_WAIT: Duration = Duration::from_secs(60);
const DEFAULT_WAIT_WITH_FORCE: Duration = Duration::from_secs(5);

/// The arguments of `liveway shift`.
#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// The unit that users leave
    #[arg(long, value_name = "UNIT")]
    from: String,
    /// The unit that they go to
    #[arg(long, value_name = "UNIT")]
    to: String,
    /// The share of the old unit's slots that moves; pinned users move only with 100
    #[arg(long, default_value = "100", value_parser = parse_percent, value_name = "N")]
    percent: f64,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Edit this policy file or folder instead of etcd
    #[arg(long, value_name = "PATH", required_unless_present = "endpoints")]
    policy: Option<PathBuf>,
    /// A shell command that succeeds once the old unit's data has reached the new one
    #[arg(long, value_name = "COMMAND")]
    confirm: Option<String>,
    /// How long to wait for the old unit's processes [default: 60, or 5 with --force]
    #[arg(long, value_parser = parse_seconds, value_name = "SECONDS")]
    wait: Option<Duration>,
    /// After that wait, go on without those that have not answered and have no fence to wait for
    #[arg(long)]
    force: bool,
    /// How long a write may run in a process that cannot be asked: a fenced one, or any with --policy
    #[arg(long, default_value = "5", value_parser = parse_seconds, value_name = "SECONDS")]
    longest_write: Duration,
    #[command(flatten)]
    etcd: EtcdArguments,
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    match text.parse() {
        Ok(percent) if percent > 0.0 && percent <= 100.0 => Ok(percent),
        _ => Err("expected a number above 0, up to 100"),
    }
}

pub(super) async fn run(arguments: Arguments) -> Result {
    let store = match arguments.policy {
        Some(path) => PolicyStore::Folder(path),
        #[cfg(feature = "etcd")]
        None => PolicyStore::etcd(arguments.etcd.connect().await?),
        #[cfg(not(feature = "etcd"))]
        None => return Err(crate::arguments::etcd::NOT_BUILT.into()),
    };

    let default_wait = if arguments.force { DEFAULT_WAIT_WITH_FORCE } else { DEFAULT_WAIT };
    let evacuation = Evacuation {
        shift: Shift { from: arguments.from, to: arguments.to, percent: arguments.percent },
        dry_run: arguments.dry_run,
        force: arguments.force,
        wait: arguments.wait.unwrap_or(default_wait),
        longest_write: arguments.longest_write,
    };

    let confirmed = confirm_replication(arguments.confirm.as_deref(), &evacuation.shift);
    Ok(evacuation.run(store, &mut say, confirmed).await?)
}

/// Prints a step, and ignores a failure: a terminal that has gone must not leave the unit without writes.
fn say(step: &str) {
    let _ = print(step);
}

/// Runs the command of `--confirm`, if there is one, and fails unless it succeeds.
async fn confirm_replication(command: Option<&str>, shift: &Shift) -> Result<(), Error> {
    let Some(command) = command else { return Ok(()) };
    say(&format!("waiting for `{command}` to confirm replication"));

    let outcome = in_shell(command)
        .env("LIVEWAY_SHIFT_FROM", &shift.from)
        .env("LIVEWAY_SHIFT_TO", &shift.to)
        .status()
        .await;
    let cause = match outcome {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    Err(Error::Setting(format!(
        "replication is not confirmed ({cause}). Writes stay stopped: run this again to go on"
    )))
}

/// A process that runs `command` in the system's shell.
fn in_shell(command: &str) -> Command {
    let (program, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let mut shell = Command::new(program);
    shell.args([flag, command]);
    shell
}
