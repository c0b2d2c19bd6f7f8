//! The file formats as written, before anything is resolved.
//!
//! The public modules declare the formats. Each object is declared once, with `object!`, and each
//! set of keywords with `choice!`. A type's reader, its JSON Schema and its inheritance all come
//! from that declaration, through the `Field` trait.

// The macros come first, so that the declarations below can use them.
#[macro_use]
mod choice;
#[macro_use]
mod object;

mod contents;
mod field;
mod json_schema;
mod reader;
mod scalar;
mod secret;
mod spelling;
mod table;
mod time;
mod value;

pub mod auth;
pub mod condition;
pub mod forward;
pub mod instance;
pub mod lane;
pub mod resilience;
pub mod sergo;
pub mod service;
pub mod space;

pub(crate) use self::contents::Contents;
pub(crate) use self::field::Field;
pub use self::json_schema::schema;
pub(crate) use self::reader::Reader;
pub use self::secret::{Confidential, Secret};
pub use self::table::Table;
pub use self::time::{Millis, Seconds, WindowSize};
pub use self::value::{At, List, Opt};
