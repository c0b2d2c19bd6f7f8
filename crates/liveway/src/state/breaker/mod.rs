//! Circuit breakers. Time and randomness are arguments: nothing here reads a clock.
//!
//! A call asks a [`Breaker`] for a [`Ticket`], and hands the ticket back with its [`Outcome`].
//!
//! ```text
//! closed ---- too many calls fail or are slow ----> open
//! open ------ a call comes after `open_for` ------> half open
//! half open - the probes go badly, or take long --> open
//! half open - the probes go well -----------------> closed, after a ramp if the policy has one
//! ```

mod circuit;
mod ejection;
mod health;
mod set;
mod state;
#[cfg(test)]
mod tests;
mod window;

pub(crate) use self::circuit::{Breaker, Denial, Outcome, Ticket};
pub(crate) use self::ejection::Ejection;
pub(crate) use self::health::HealthVersion;
pub(crate) use self::set::BreakerSet;
pub(crate) use self::state::Phase;
