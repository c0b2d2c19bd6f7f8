//! Finding one value in a JSON body.

use std::borrow::Cow;

use serde_json::Value as Json;
use serde_json_path::JsonPath;
use winnow::ascii::dec_uint;
use winnow::combinator::{alt, delimited, opt, preceded, repeat};
use winnow::prelude::*;
use winnow::token::{take_till, take_while};

use crate::{Text, limits};

#[derive(Clone, Debug)]
pub enum BodyPath {
    Json(Box<JsonPath>),
    Properties(Vec<Step>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Name(Text),
    Index(usize),
}

impl BodyPath {
    pub fn json(text: &str) -> Result<Self, String> {
        check_length(text)?;
        // The parser backtracks at each level.
        let mut depths = text.bytes().scan(0usize, |depth, byte| {
            *depth = (*depth + usize::from(b"[(".contains(&byte)))
                .saturating_sub(usize::from(b"])".contains(&byte)));
            Some(*depth)
        });
        if depths.any(|depth| depth > limits::BODY_PATH_DEPTH) {
            return Err(format!("brackets are nested more than {} deep", limits::BODY_PATH_DEPTH));
        }
        let rooted = if text.starts_with('$') { text.to_owned() } else { format!("$.{text}") };
        // The parser panics if the text ends within a `\u` escape. Any valid path stays so with a segment more.
        let parsed = JsonPath::parse(&format!("{rooted}.padding")).and_then(|_| JsonPath::parse(&rooted));
        parsed.map(|path| Self::Json(path.into())).map_err(|error| error.to_string())
    }

    /// A path such as `user.ids[0]` or `user['first name']`.
    pub fn properties(text: &str) -> Result<Self, String> {
        steps(text).map(Self::Properties)
    }

    /// A path that starts at `args[0]`, which is the body or the first message.
    pub fn argument(text: &str) -> Result<Self, String> {
        match steps(text)?.as_slice() {
            [Step::Name(root), Step::Index(0), rest @ ..] if root == "args" => {
                Ok(Self::Properties(rest.into()))
            }
            _ => Err("it must start with `args[0]`, the body".to_owned()),
        }
    }

    /// The value as text, if it is a string, number or boolean.
    pub fn find<'a>(&self, body: &'a Json) -> Option<Cow<'a, str>> {
        let value = match self {
            Self::Json(path) => path.query(body).first()?,
            Self::Properties(steps) => steps.iter().try_fold(body, |value, step| match step {
                Step::Index(index) => value.get(index),
                Step::Name(name) => value.get(name.as_str()),
            })?,
        };
        match value {
            Json::String(text) => Some(text.into()),
            Json::Number(_) | Json::Bool(_) => Some(value.to_string().into()),
            Json::Null | Json::Array(_) | Json::Object(_) => None,
        }
    }
}

fn check_length(text: &str) -> Result<(), String> {
    if text.chars().count() > limits::BODY_PATH_CHARS {
        Err(format!("it is longer than {} characters", limits::BODY_PATH_CHARS))
    } else {
        Ok(())
    }
}

fn steps(text: &str) -> Result<Vec<Step>, String> {
    fn name(input: &mut &str) -> winnow::Result<Step> {
        take_while(1.., |letter: char| letter.is_alphanumeric() || letter == '_')
            .map(|name: &str| Step::Name(name.into()))
            .parse_next(input)
    }
    fn subscript(input: &mut &str) -> winnow::Result<Step> {
        let quoted = |quote: char| {
            delimited(quote, take_till(0.., quote), quote).map(|name: &str| Step::Name(name.into()))
        };
        delimited('[', alt((dec_uint.map(Step::Index), quoted('\''), quoted('"'))), ']').parse_next(input)
    }
    check_length(text)?;
    let mut path = (opt(name), repeat(0.., alt((preceded('.', name), subscript))));
    let (first, rest): (_, Vec<_>) = path.parse(text.trim()).map_err(|error| {
        format!(
            "only names, `.` and `[0]` are read, and `{}` is none of them",
            &text.trim()[error.offset()..]
        )
    })?;
    Ok(first.into_iter().chain(rest).collect())
}

#[cfg(test)]
mod tests {
    use super::BodyPath;

    #[test]
    fn a_json_path_that_is_cut_off_anywhere_in_a_string_is_refused() {
        let whole = r"$['\'\u00E9\uD83D\uDE00']";
        assert!(BodyPath::json(whole).is_ok());
        (2..whole.len()).for_each(|end| assert!(BodyPath::json(&whole[..end]).is_err(), "{end}"));
    }
}
