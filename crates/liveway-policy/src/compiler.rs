//! The state and the options that all parts of a policy share while they are compiled.

use std::fmt;
use std::sync::Arc;

use crate::diagnostic::Report;
use crate::pattern::Patterns;
use crate::{Map, Text};

/// The state of one compilation.
pub(crate) struct Compiler {
    pub(crate) report: Report,
    /// The regular expressions that have been compiled so far.
    pub(crate) patterns: Patterns,
    pub(crate) options: Options,
    /// How many keys for JWTs have been compiled so far.
    pub(crate) jwt_count: usize,
    /// Whether a condition so far reads the certificate of a connection's peer.
    pub(crate) reads_certificates: bool,
}

impl Compiler {
    pub(crate) fn new(options: Options) -> Self {
        Self {
            report: Report::new(options.java),
            patterns: Patterns::default(),
            options,
            jwt_count: 0,
            reads_certificates: false,
        }
    }
}

/// What an application or a command adds to the documents of a load.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Whether to report what JoyLive would read differently.
    pub java: bool,
    /// The registered unit functions, by name.
    pub unit_functions: Map<Text, UnitFunction>,
    /// The names of the registered variable functions.
    pub variable_functions: Vec<Text>,
}

/// A registered function from a user to a number. The user's slot is that number's remainder.
#[derive(Clone)]
pub struct UnitFunction(pub Arc<dyn Fn(&str) -> u64 + Send + Sync>);

impl fmt::Debug for UnitFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("UnitFunction")
    }
}
