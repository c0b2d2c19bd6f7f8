//! What every part of a policy is compiled with.

use std::fmt;
use std::sync::Arc;

use crate::diagnostic::Report;
use crate::pattern::Patterns;
use crate::{Map, Text};

pub(crate) struct Compiler {
    pub(crate) report: Report,
    pub(crate) patterns: Patterns,
    pub(crate) options: Options,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Whether to say what JoyLive would read differently.
    pub java: bool,
    pub unit_functions: Map<Text, UnitFunction>,
    /// The names of the registered variable functions.
    pub variable_functions: Vec<Text>,
}

/// A registered function from a user to a number, of which the slot is the remainder.
#[derive(Clone)]
pub struct UnitFunction(pub Arc<dyn Fn(&str) -> u64 + Send + Sync>);

impl fmt::Debug for UnitFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("UnitFunction")
    }
}
