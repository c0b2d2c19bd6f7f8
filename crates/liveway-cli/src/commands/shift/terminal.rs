//! The operator of `liveway shift`: a terminal, and the shell commands of `--confirm` and `--check`.

use liveway::Error;
use liveway_cli::evacuation::Operator;
use tokio::process::Command;

use super::arguments::Arguments;
use crate::output::print;

pub(super) struct Terminal<'a>(pub(super) &'a Arguments);

impl Operator for Terminal<'_> {
    /// A failure is ignored: a terminal that has gone must not leave the unit without writes.
    fn say(&mut self, line: &str) {
        let _ = print(line);
    }

    async fn confirm(&mut self) -> Result<(), Error> {
        let Some(command) = &self.0.confirm else { return Ok(()) };
        self.say(&format!("waiting for `{command}` to confirm replication"));

        succeeds(&mut self.in_shell(command)).await.map_err(|cause| {
            let advice = "Writes stay stopped: run this again to go on";
            Error::Setting(format!("replication is not confirmed ({cause}). {advice}"))
        })
    }

    async fn check(&mut self, percent: f64) -> Result<(), Error> {
        let Some(command) = &self.0.check else { return Ok(()) };
        self.say(&format!("checking with `{command}`"));

        let mut shell = self.in_shell(command);
        let Err(cause) = succeeds(shell.env("LIVEWAY_SHIFT_PERCENT", percent.to_string())).await else {
            return Ok(());
        };
        self.say("to move the users of these steps back, run:");
        self.say(&self.0.command_to_move_back());
        Err(Error::Setting(format!("the check failed after {percent}% ({cause}). No more users move")))
    }
}

impl Terminal<'_> {
    /// A process that runs `command` in the system's shell.
    fn in_shell(&self, command: &str) -> Command {
        let (program, flag) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
        let mut shell = Command::new(program);
        shell
            .args([flag, command])
            .env("LIVEWAY_SHIFT_FROM", &self.0.from)
            .env("LIVEWAY_SHIFT_TO", &self.0.to);
        shell
    }
}

/// Runs a command. The error says how it failed.
async fn succeeds(command: &mut Command) -> Result<(), String> {
    match command.status().await {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(status.to_string()),
        Err(error) => Err(error.to_string()),
    }
}
