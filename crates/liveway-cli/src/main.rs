//! The `liveway` command.

mod arguments;
mod commands;
mod error;
mod files;
mod output;

use std::io;
use std::process::ExitCode;

use clap::Parser;

use self::commands::Command;
use self::error::{BoxError, Reported};

/// The system's allocator takes a twentieth of the gateway's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Err(error) = Command::parse().run() else { return ExitCode::SUCCESS };

    if !error.is::<Reported>() && !is_broken_pipe(&error) {
        eprintln!("error: {error}");
    }
    ExitCode::FAILURE
}

/// Whether the reader of the output has left, as `head` does. That needs no message.
fn is_broken_pipe(error: &BoxError) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
