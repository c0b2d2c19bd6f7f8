//! Documents as they are stored, and the tree of values that each one holds.
//!
//! A [`Document`] is a name and some bytes. `decode` turns the bytes into text, and `json` or `yaml`
//! turns the text into a `tree`. What the values mean is left to [`crate::format`].

mod decode;
pub(crate) mod edit;
mod error;
mod files;
mod json;
mod stored;
mod tree;
mod yaml;

pub use self::files::read_path;
pub use self::stored::Document;
pub(crate) use self::tree::{Entry, Node, Value};
