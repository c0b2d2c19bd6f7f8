//! `liveway shift`.

use std::path::PathBuf;
use std::time::Duration;

use liveway::Error;
use liveway::operate::{Evacuation, PolicyStore};
use liveway_policy::shift::Shift;

use crate::{Result, etcd, print, seconds};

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
    #[arg(long, default_value = "100", value_parser = percent, value_name = "N")]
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
    #[arg(long, value_parser = seconds, value_name = "SECONDS")]
    wait: Option<Duration>,
    /// After that wait, go on without those that have not answered and have no fence to wait for
    #[arg(long)]
    force: bool,
    /// How long a write may run in a process that cannot be asked: a fenced one, or any with --policy
    #[arg(long, default_value = "5", value_parser = seconds, value_name = "SECONDS")]
    longest_write: Duration,
    #[command(flatten)]
    etcd: etcd::Arguments,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|percent| *percent > 0.0 && *percent <= 100.0)
        .ok_or("expected a number above 0, up to 100")
}

pub(crate) async fn run(arguments: Arguments) -> Result {
    let Arguments { from, to, percent, dry_run, force, longest_write, .. } = arguments;
    let shelf = match arguments.policy {
        Some(path) => PolicyStore::Folder(path),
        #[cfg(feature = "etcd")]
        None => PolicyStore::Etcd(Box::new(arguments.etcd.open().await?)),
        #[cfg(not(feature = "etcd"))]
        None => return Err(etcd::NOT_BUILT.into()),
    };
    let patience = arguments.wait.unwrap_or(Duration::from_secs(if force { 5 } else { 60 }));
    let evacuation =
        Evacuation { shift: Shift { from, to, percent }, dry_run, force, patience, longest_write };
    // A terminal that has gone away must not leave the unit without writes.
    let mut say = |step: &str| drop(print(step));
    Ok(evacuation.run(shelf, &mut say, confirm(arguments.confirm, &evacuation.shift)).await?)
}

async fn confirm(command: Option<String>, shift: &Shift) -> Result<(), Error> {
    let Some(command) = command else { return Ok(()) };
    let _ = print(format_args!("waiting for `{command}` to confirm replication"));
    let (shell, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let variables = [("LIVEWAY_SHIFT_FROM", &shift.from), ("LIVEWAY_SHIFT_TO", &shift.to)];
    let cause =
        match tokio::process::Command::new(shell).args([flag, &command]).envs(variables).status().await {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
    Err(Error::Setting(format!(
        "replication is not confirmed ({cause}). Writes stay stopped: run this again to go on"
    )))
}
