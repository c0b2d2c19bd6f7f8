//! What a load has to say about its documents, and where.
//!
//! The code that reads and compiles a policy adds to a [`Report`] and carries on, so that one load
//! finds as many faults as it can. The finished report is the user's [`Diagnostics`].

mod message;
mod place;
mod report;
mod suggestion;

pub use self::message::{Diagnostic, Diagnostics, Severity};
pub(crate) use self::place::{File, Place};
pub(crate) use self::report::Report;
pub(crate) use self::suggestion::suggest;
