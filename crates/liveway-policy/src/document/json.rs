//! JSON, with the comments and trailing commas that people write.

use jsonc_parser::common::Ranged;
use jsonc_parser::errors::{ParseError as JsonError, ParseErrorKind};
use jsonc_parser::{CollectOptions, ParseOptions, ast, parse_to_ast};

use super::error::ParseError;
use super::tree::{Entry, Node, Span, Value};
use crate::limits;

const OPTIONS: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_single_quoted_strings: true,
    allow_loose_object_property_names: true,
    allow_missing_commas: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// Returns the text's one top-level value, or none if the text holds only comments.
pub(super) fn parse(text: &str) -> Result<Vec<Node>, ParseError> {
    // Every value but the first follows one of these characters, so counting them bounds the tree
    // before it is built.
    if let Some((offset, _)) = text.match_indices([',', '[', '{']).nth(limits::VALUES) {
        return Err(ParseError::too_many_values(offset));
    }

    let parsed = parse_to_ast(text, &CollectOptions::default(), &OPTIONS).map_err(convert_error)?;
    match parsed.value {
        Some(root) => Ok(vec![convert_value(root, 0)?]),
        None => Ok(Vec::new()),
    }
}

fn convert_error(error: JsonError) -> ParseError {
    let offset = error.range().start;
    match error.kind() {
        ParseErrorKind::NestingDepthExceeded => ParseError::too_deep(offset),
        kind => {
            let help = "look here and just before for a missing or full-width comma, quote or bracket";
            ParseError::syntax(offset, format!("not valid JSON: {kind}"), help)
        }
    }
}

/// Converts a value that stands within `depth` lists and objects.
fn convert_value(value: ast::Value<'_>, depth: usize) -> Result<Node, ParseError> {
    if depth > limits::NESTING {
        return Err(ParseError::too_deep(value.start()));
    }

    let span = span_of(&value);
    let value = match value {
        ast::Value::NullKeyword(_) => Value::Null,
        ast::Value::StringLit(text) => Value::Scalar(text.value.into()),
        ast::Value::NumberLit(number) => Value::Scalar(number.value.into()),
        ast::Value::BooleanLit(flag) => Value::Scalar(if flag.value { "true" } else { "false" }.into()),
        ast::Value::Array(list) => {
            let items = list.elements.into_iter().map(|item| convert_value(item, depth + 1));
            Value::List(items.collect::<Result<_, _>>()?)
        }
        ast::Value::Object(object) => {
            let entries = object.properties.into_iter().map(|entry| convert_entry(entry, depth + 1));
            Value::Object(entries.collect::<Result<_, _>>()?)
        }
    };
    Ok(Node { span, value })
}

fn convert_entry(entry: ast::ObjectProp<'_>, depth: usize) -> Result<Entry, ParseError> {
    Ok(Entry {
        key: entry.name.as_str().into(),
        key_span: span_of(&entry.name),
        node: convert_value(entry.value, depth)?,
    })
}

fn span_of(syntax: &impl Ranged) -> Span {
    syntax.start() as u32..syntax.end() as u32
}
