//! What the gateway does at a signal.
//!
//! Scripts written for nginx or HAProxy send SIGHUP, SIGUSR1 or SIGUSR2 to have files read or opened anew. By
//! default each of those would kill the process.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{Signal, SignalKind, signal};

/// How a signal asks the gateway to stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// SIGTERM.
    Terminate,
    /// SIGQUIT, which is nginx's signal for a graceful stop. It never cuts a drain short.
    #[cfg(unix)]
    Quit,
    /// SIGINT. It comes from a terminal, so the delay for load balancers is skipped.
    Interrupt,
}

/// Catches the signals that ask for a reload. Files are followed all the time, so there is nothing to do.
#[cfg(unix)]
pub(super) fn catch_reloads() -> io::Result<()> {
    for (kind, name) in [
        (SignalKind::hangup(), "SIGHUP"),
        (SignalKind::user_defined1(), "SIGUSR1"),
        (SignalKind::user_defined2(), "SIGUSR2"),
    ] {
        let mut signals = signal(kind)?;
        tokio::spawn(async move {
            while signals.recv().await.is_some() {
                tracing::info!(
                    signal = name,
                    "changed policy and certificate files take effect within a second"
                );
            }
        });
    }
    Ok(())
}

#[cfg(not(unix))]
pub(super) fn catch_reloads() -> io::Result<()> {
    Ok(())
}

/// The signals that stop the gateway. They are caught from when this is made.
pub(super) struct StopSignals {
    #[cfg(unix)]
    terminate: Signal,
    #[cfg(unix)]
    quit: Signal,
    #[cfg(unix)]
    interrupt: Signal,
}

#[cfg(unix)]
impl StopSignals {
    pub(super) fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            quit: signal(SignalKind::quit())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub(super) async fn next(&mut self) -> Stop {
        tokio::select! {
            _ = self.terminate.recv() => Stop::Terminate,
            _ = self.quit.recv() => Stop::Quit,
            _ = self.interrupt.recv() => Stop::Interrupt,
        }
    }
}

#[cfg(not(unix))]
impl StopSignals {
    pub(super) fn catch() -> io::Result<Self> {
        Ok(Self {})
    }

    pub(super) async fn next(&mut self) -> Stop {
        let _ = tokio::signal::ctrl_c().await;
        Stop::Interrupt
    }
}

impl StopSignals {
    /// Waits for a signal that ends a drain at once.
    pub(super) async fn forced_exit(&mut self) {
        while !matches!(self.next().await, Stop::Terminate | Stop::Interrupt) {}
    }
}
