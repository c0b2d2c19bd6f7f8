//! A primitive as an expression writes it, and what can be wrong in an expression.

/// What is wrong at a byte of an expression.
#[derive(Debug)]
pub struct Fault {
    pub code: &'static str,
    pub offset: usize,
    pub message: String,
    pub help: String,
}

impl Fault {
    pub(super) fn new(offset: usize, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { code: "bad-expression", offset, message: message.into(), help: help.into() }
    }
}

pub(super) enum Literal {
    Text(String),
    Flag(bool),
}

/// A primitive as it is called, each part with its offset.
pub(super) struct Invocation<'a> {
    pub(super) name: &'a str,
    pub(super) offset: usize,
    pub(super) arguments: Vec<(Literal, usize)>,
}
