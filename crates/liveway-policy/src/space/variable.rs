//! Variable sources: where in a request its user is found.

use std::borrow::Cow;
use std::fmt;

use http::HeaderName;

use crate::Text;
use crate::format::space::Scope;
use crate::request::{Request, header_text};

/// A query parameter, a header or a cookie.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Parameter {
    pub(super) scope: Scope,
    /// The parameter's name. A header's is in lower case.
    pub(super) key: Text,
}

impl Parameter {
    /// The parameter's first value in a request.
    pub(super) fn read<'r>(&self, request: &Request<'r>) -> Option<Cow<'r, str>> {
        match self.scope {
            Scope::Query => request.parameter(&self.key).next(),
            Scope::Header => request.headers.get(self.key.as_str()).map(header_text),
            Scope::Cookie => request.java_cookie(&self.key).next(),
        }
    }
}

/// One way to find a request's user.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub(super) parameter: Parameter,
    /// The name of the registered function that turns the value into the user, or `""`.
    pub function: Text,
    /// The header in which the user is stored once it is found.
    pub(super) user_header: Option<HeaderName>,
}

impl Source {
    /// The parameter's first value, unless it is empty. The function is not applied to it.
    pub fn read<'r>(&self, request: &Request<'r>) -> Option<Cow<'r, str>> {
        self.parameter.read(request).filter(|value| !value.is_empty())
    }

    pub(super) fn reads_header(&self, name: &HeaderName) -> bool {
        self.parameter.scope == Scope::Header && self.parameter.key == name.as_str()
    }

    /// Whether both sources find the same user in every request.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        self.parameter == other.parameter && self.function == other.function
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scope = match self.parameter.scope {
            Scope::Query => "query",
            Scope::Header => "header",
            Scope::Cookie => "cookie",
        };
        write!(f, "{scope} `{}`", self.parameter.key)
    }
}
