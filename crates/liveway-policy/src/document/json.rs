//! JSON, with the comments and trailing commas that people write.

use jsonc_parser::common::{Range, Ranged};
use jsonc_parser::errors::ParseErrorKind;
use jsonc_parser::{CollectOptions, ParseOptions, ast, parse_to_ast};

use super::{Entry, Fault, Node, Value};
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

pub(super) fn parse(text: &str) -> Result<Vec<Node>, Fault> {
    // Every value but the first follows one of these, so this bounds the tree before it is built.
    if let Some((offset, _)) = text.match_indices([',', '[', '{']).nth(limits::VALUES) {
        return Err(Fault::too_many(offset));
    }
    let parsed =
        parse_to_ast(text, &CollectOptions::default(), &OPTIONS).map_err(|error| match error.kind() {
            ParseErrorKind::NestingDepthExceeded => Fault::too_deep(error.range().start),
            kind => Fault {
                code: "syntax",
                offset: error.range().start,
                message: format!("not valid JSON: {kind}"),
                help: "look here and just before for a missing or full-width comma, quote or bracket",
            },
        })?;
    parsed.value.into_iter().map(|value| convert(value, 0)).collect()
}

fn convert(value: ast::Value<'_>, depth: usize) -> Result<Node, Fault> {
    let span = |range: Range| range.start as u32..range.end as u32;
    let range = value.range();
    if depth > limits::NESTING {
        return Err(Fault::too_deep(range.start));
    }
    let entry = |property: ast::ObjectProp<'_>| {
        let (key, key_span) = (property.name.as_str().into(), span(property.name.range()));
        Ok(Entry { key, key_span, node: convert(property.value, depth + 1)? })
    };
    let value = match value {
        ast::Value::NullKeyword(_) => Value::Null,
        ast::Value::StringLit(text) => Value::Scalar(text.value.into()),
        ast::Value::NumberLit(number) => Value::Scalar(number.value.into()),
        ast::Value::BooleanLit(flag) => Value::Scalar(if flag.value { "true" } else { "false" }.into()),
        ast::Value::Array(list) => Value::List(
            list.elements.into_iter().map(|item| convert(item, depth + 1)).collect::<Result<_, _>>()?,
        ),
        ast::Value::Object(object) => {
            Value::Object(object.properties.into_iter().map(entry).collect::<Result<_, _>>()?)
        }
    };
    Ok(Node { span: span(range), value })
}
