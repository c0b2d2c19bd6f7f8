//! The `liveway` command.

mod check;
mod etcd;
mod explain;
mod gateway;
mod init;
mod policy;
#[cfg(feature = "etcd")]
mod publish;
mod shift;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser};
use liveway_policy::diff::Diff;

type Result<T = (), E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

/// Check, explain and publish Liveway policies, and run the gateway
#[derive(Parser)]
#[command(name = "liveway", version)]
enum Command {
    /// Say whether a policy loads, and what is doubtful in it
    Check(check::Arguments),
    /// Say what the gateway does with a request, and which rule says so
    Explain(explain::Arguments),
    /// Say which users move and what else changes between two policies
    Diff {
        /// The policy in force: a file or a folder
        old: PathBuf,
        /// The policy to come
        new: PathBuf,
    },
    /// Write a small policy to start from
    Init {
        /// The folder to write it in
        #[arg(default_value = "policy")]
        folder: PathBuf,
    },
    /// Print a JSON Schema of policy files, for editors
    Schema,
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Run the edge proxy
    Gateway(Box<gateway::Arguments>),
    /// Move users from one unit to another, stopping their writes meanwhile
    Shift(shift::Arguments),
    #[command(flatten)]
    Etcd(etcd::Command),
}

/// A command has printed why it failed.
#[derive(Debug)]
struct Reported;

impl std::fmt::Display for Reported {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("failed")
    }
}

impl std::error::Error for Reported {}

/// Prints text that may quote a policy, which must not steer the terminal.
fn print(text: impl std::fmt::Display) -> io::Result<()> {
    let text = text.to_string().replace(|letter: char| letter.is_control() && letter != '\n', "\u{fffd}");
    writeln!(io::stdout(), "{}", text.trim_end())
}

/// Reads an argument in seconds, such as `30` or `0.5`.
fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=31_536_000.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected seconds, from 0 to a year")
}

fn block_on(work: impl Future<Output = Result>) -> Result {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

fn run(command: Command) -> Result {
    match command {
        Command::Check(arguments) => check::run(&arguments),
        Command::Explain(arguments) => explain::run(&arguments),
        Command::Diff { old, new } => Ok(print(Diff::new(&policy::load(&[old])?, &policy::load(&[new])?))?),
        Command::Init { folder } => init::run(&folder),
        Command::Schema => Ok(print(format_args!("{:#}", liveway_policy::format::schema()))?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "liveway", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Gateway(arguments) => gateway::run(*arguments),
        Command::Shift(arguments) => block_on(shift::run(arguments)),
        #[cfg(feature = "etcd")]
        Command::Etcd(command) => block_on(publish::run(command)),
        #[cfg(not(feature = "etcd"))]
        Command::Etcd(_) => Err(etcd::NOT_BUILT.into()),
    }
}

/// The system's allocator takes a twentieth of the gateway's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Err(error) = run(Command::parse()) else { return ExitCode::SUCCESS };
    let reader_left =
        error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    if !error.is::<Reported>() && !reader_left {
        eprintln!("error: {error}");
    }
    ExitCode::FAILURE
}
