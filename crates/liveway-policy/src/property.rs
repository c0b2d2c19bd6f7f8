//! Finds one value in a JSON body, by a JSONPath or by a Java-style property path.

use std::borrow::Cow;

use serde_json::Value as Json;
use serde_json_path::JsonPath;
use winnow::ascii::dec_uint;
use winnow::combinator::{alt, delimited, opt, preceded, repeat};
use winnow::prelude::*;
use winnow::token::{take_till, take_while};

use crate::{Text, limits};

/// The compiled path to a value in a body.
///
/// A constructor's error is a clause that says why the path is refused.
#[derive(Clone, Debug)]
pub enum BodyPath {
    Json(Box<JsonPath>),
    Properties(Vec<Step>),
}

/// One step of a property path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// A field of an object.
    Name(Text),
    /// An item of a list.
    Index(usize),
}

impl BodyPath {
    /// Compiles a JSONPath such as `$.error.code`. The leading `$.` may be left out.
    pub fn json(text: &str) -> Result<Self, String> {
        check_length(text)?;
        check_nesting(text)?;

        let rooted = if text.starts_with('$') { text.to_owned() } else { format!("$.{text}") };
        let parse = |path: &str| JsonPath::parse(path).map_err(|error| error.to_string());

        // The parser panics if the text ends within a `\u` escape. So the path is first tried with
        // one more segment, which leaves a valid path valid.
        parse(&format!("{rooted}.padding"))?;
        Ok(Self::Json(Box::new(parse(&rooted)?)))
    }

    /// Compiles a property path such as `user.ids[0]` or `user['first name']`.
    pub fn properties(text: &str) -> Result<Self, String> {
        parse_steps(text).map(Self::Properties)
    }

    /// Compiles a property path that starts at `args[0]`, which is the body or the first message.
    pub fn argument(text: &str) -> Result<Self, String> {
        match parse_steps(text)?.as_slice() {
            [Step::Name(root), Step::Index(0), rest @ ..] if root == "args" => {
                Ok(Self::Properties(rest.into()))
            }
            _ => Err("it must start with `args[0]`, the body".to_owned()),
        }
    }

    /// The value at this path as text, if it is a string, a number or a boolean.
    pub fn find<'a>(&self, body: &'a Json) -> Option<Cow<'a, str>> {
        let value = match self {
            Self::Json(path) => path.query(body).first()?,
            Self::Properties(steps) => steps.iter().try_fold(body, |value, step| step.follow(value))?,
        };

        match value {
            Json::String(text) => Some(text.into()),
            Json::Number(_) | Json::Bool(_) => Some(value.to_string().into()),
            Json::Null | Json::Array(_) | Json::Object(_) => None,
        }
    }
}

impl Step {
    fn follow<'a>(&self, value: &'a Json) -> Option<&'a Json> {
        match self {
            Self::Name(name) => value.get(name.as_str()),
            Self::Index(index) => value.get(index),
        }
    }
}

fn check_length(text: &str) -> Result<(), String> {
    if text.chars().count() > limits::BODY_PATH_CHARS {
        return Err(format!("it is longer than {} characters", limits::BODY_PATH_CHARS));
    }
    Ok(())
}

/// Bounds the nesting of a JSONPath, because its parser backtracks at each level.
fn check_nesting(text: &str) -> Result<(), String> {
    let mut depth = 0usize;
    for byte in text.bytes() {
        match byte {
            b'[' | b'(' => depth += 1,
            b']' | b')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > limits::BODY_PATH_DEPTH {
            return Err(format!("brackets are nested more than {} deep", limits::BODY_PATH_DEPTH));
        }
    }
    Ok(())
}

fn parse_steps(text: &str) -> Result<Vec<Step>, String> {
    check_length(text)?;

    let text = text.trim();
    steps.parse(text).map_err(|error| {
        let unread = &text[error.offset()..];
        format!("only names, `.` and `[0]` are read, and `{unread}` is none of them")
    })
}

/// A whole property path. Only its first name has no dot before it.
fn steps(input: &mut &str) -> winnow::Result<Vec<Step>> {
    let first = opt(name).parse_next(input)?;
    let rest: Vec<_> = repeat(0.., alt((preceded('.', name), subscript))).parse_next(input)?;
    Ok(first.into_iter().chain(rest).collect())
}

/// A name of letters, digits and underscores.
fn name(input: &mut &str) -> winnow::Result<Step> {
    take_while(1.., |character: char| character.is_alphanumeric() || character == '_')
        .map(|name: &str| Step::Name(name.into()))
        .parse_next(input)
}

/// An index or a quoted name in brackets: `[0]`, `['name']` or `["name"]`.
fn subscript(input: &mut &str) -> winnow::Result<Step> {
    let index = dec_uint.map(Step::Index);
    let quoted_name = |quote: char| {
        delimited(quote, take_till(0.., quote), quote).map(|name: &str| Step::Name(name.into()))
    };
    delimited('[', alt((index, quoted_name('\''), quoted_name('"'))), ']').parse_next(input)
}

#[cfg(test)]
mod tests {
    use super::BodyPath;

    #[test]
    fn a_json_path_that_is_cut_off_anywhere_in_a_string_is_refused() {
        let whole = r"$['\'\u00E9\uD83D\uDE00']";
        assert!(BodyPath::json(whole).is_ok());

        for end in 2..whole.len() {
            assert!(BodyPath::json(&whole[..end]).is_err(), "{end}");
        }
    }
}
