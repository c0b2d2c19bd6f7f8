//! A primitive as an expression writes it, and what can be wrong in an expression.

/// An error or a warning about one place in an expression.
#[derive(Debug)]
pub struct Fault {
    /// The code of the diagnostic that this becomes.
    pub code: &'static str,
    /// The byte of the expression at which the fault starts.
    pub offset: usize,
    pub message: String,
    pub help: String,
}

impl Fault {
    /// A fault with the usual code, `bad-expression`.
    pub(super) fn new(offset: usize, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { code: "bad-expression", offset, message: message.into(), help: help.into() }
    }

    pub(super) fn with_code(self, code: &'static str) -> Self {
        Self { code, ..self }
    }
}

/// A call of a primitive, such as `req_path_in("/cart", true)`.
pub(super) struct Invocation<'a> {
    pub(super) name: &'a str,
    /// The byte of the expression at which the name starts.
    pub(super) offset: usize,
    pub(super) arguments: Vec<Argument>,
}

/// One argument of an [`Invocation`].
pub(super) struct Argument {
    pub(super) value: Literal,
    /// The byte of the expression at which the argument starts.
    pub(super) offset: usize,
}

/// The value of an argument.
pub(super) enum Literal {
    /// What stands between the quotes. Escapes are not decoded, as in BFE.
    Text(String),
    Flag(bool),
}
