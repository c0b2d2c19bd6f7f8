//! Live spaces: units, cells, and the rules and domains that lead users to them.
//!
//! The files here hold the compiled types and what a request asks of them. `compile/` builds those
//! types from the documents, and reports what is wrong with them.

mod cell;
mod compile;
mod declaration;
mod domain;
mod live_space;
mod pins;
mod rule;
mod spaces;
mod stop;
mod unit;
mod variable;

pub(crate) use self::declaration::{
    distinct, domain_host, header_name, is_exact, warn_replaces, warn_replaces_earlier,
};
pub use self::domain::{Domain, Entry, Subdomain};
pub use self::live_space::Space;
pub use self::rule::{CellRoute, Owner, Rule, UnitRoute, bkdr_slot};
pub use self::spaces::{Spaces, Standing};
pub(crate) use self::stop::slots_key;
pub use self::stop::{Slots, StoppedUsers, WriteStop};
pub use self::unit::{Cell, Unit};
pub use self::variable::Source;
pub use crate::compiler::UnitFunction;
pub use crate::format::space::Access;
