//! The arguments of `liveway shift`.

use std::path::PathBuf;
use std::time::Duration;

use crate::arguments::etcd::EtcdArguments;
use crate::arguments::parse_seconds;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// The unit that users leave
    #[arg(long, value_name = "UNIT")]
    pub(super) from: String,
    /// The unit that they go to
    #[arg(long, value_name = "UNIT")]
    pub(super) to: String,
    /// The share of the old unit's slots that moves; pinned users move only with 100
    #[arg(long, default_value = "100", value_parser = parse_percent, value_name = "N")]
    pub(super) percent: f64,
    /// Move in steps, such as 1,10,50,100: each says how many percent have moved in all after it
    #[arg(long, value_parser = parse_steps, conflicts_with = "percent", value_name = "N,N,...")]
    pub(super) steps: Option<Percents>,
    /// How long to pause after a step, before the check and the next step
    #[arg(long, default_value = "10", value_parser = parse_seconds, requires = "steps", value_name = "SECONDS")]
    pub(super) pause: Duration,
    /// A shell command that must succeed before each step after the first
    #[arg(long, requires = "steps", value_name = "COMMAND")]
    pub(super) check: Option<String>,
    /// Move back the slots that --steps have moved the other way
    #[arg(long, conflicts_with_all = ["percent", "steps"])]
    pub(super) back: bool,
    /// Stop the writes of all the old unit's users, and not only of those who move
    #[arg(long)]
    pub(super) whole_unit: bool,
    /// Say what would change and what would block it, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Edit this policy file or folder instead of etcd
    #[arg(long, value_name = "PATH", required_unless_present = "endpoints")]
    pub(super) policy: Option<PathBuf>,
    /// A shell command that succeeds once the old unit's data has reached the new one
    #[arg(long, value_name = "COMMAND")]
    pub(super) confirm: Option<String>,
    /// How long to wait for the old unit's processes [default: 60, or 5 with --force]
    #[arg(long, value_parser = parse_seconds, value_name = "SECONDS")]
    pub(super) wait: Option<Duration>,
    /// After that wait, go on without those that have not answered and have no fence to wait for
    #[arg(long)]
    pub(super) force: bool,
    /// How long a write may run in a process that cannot be asked: a fenced one, or any with --policy
    #[arg(long, default_value = "5", value_parser = parse_seconds, value_name = "SECONDS")]
    pub(super) longest_write: Duration,
    #[command(flatten)]
    pub(super) etcd: EtcdArguments,
}

/// Percentages in ascending order.
#[derive(Clone)]
pub(super) struct Percents(pub(super) Vec<f64>);

impl Arguments {
    /// The command that undoes these steps, as it is typed into a shell. It goes on past no process.
    pub(super) fn command_to_move_back(&self) -> String {
        let mut words = vec!["liveway", "shift", "--from", &self.to, "--to", &self.from, "--back"];
        if self.whole_unit {
            words.push("--whole-unit");
        }

        let mut options = match &self.policy {
            Some(path) => vec![("--policy", path.display().to_string())],
            None => self.etcd.as_options(),
        };
        options.push(("--longest-write", self.longest_write.as_secs_f64().to_string()));
        options.extend(self.confirm.clone().map(|command| ("--confirm", command)));
        words.extend(options.iter().flat_map(|(name, value)| [*name, value]));

        // Quoting fails only on a zero byte, which no argument can hold.
        shlex::try_join(words).unwrap_or_default()
    }
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    match text.parse() {
        Ok(percent) if percent > 0.0 && percent <= 100.0 => Ok(percent),
        _ => Err("expected a number above 0, up to 100"),
    }
}

fn parse_steps(text: &str) -> Result<Percents, &'static str> {
    let percents: Vec<f64> =
        text.split(',').map(|step| parse_percent(step.trim())).collect::<Result<_, _>>()?;
    if !percents.is_sorted_by(|earlier, later| earlier < later) {
        return Err("each step must be larger than the one before: it counts all that has moved");
    }
    Ok(Percents(percents))
}
