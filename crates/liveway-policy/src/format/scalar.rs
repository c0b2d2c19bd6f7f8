//! Fields that hold text, a boolean or a number.
//!
//! The tree keeps every scalar as text, so a number is read alike with and without quotes.

use serde_json::{Value as Json, json};

use super::field::{Definitions, Field};
use super::reader::Reader;
use crate::Text;
use crate::document::Node;

/// From this size on, an `f64` cannot tell neighbouring whole numbers apart.
const FIRST_INEXACT_F64: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

impl Field for Text {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let Some(text) = node.text() else {
            reader.report_wrong_type(node, "text", "write one value, in quotes");
            return None;
        };
        Some(text.into())
    }

    fn schema(_: &mut Definitions) -> Json {
        json!({ "type": ["string", "number", "boolean"] })
    }

    fn json(&self) -> Json {
        self.as_str().into()
    }
}

/// A boolean or a number: a [`Field`] that is parsed from a scalar's text.
pub(super) trait Scalar: Copy + Into<Json> {
    /// The type's name in JSON Schema.
    const SCHEMA_TYPE: &str;
    /// What a message calls a value of this type.
    const DESCRIPTION: &str;

    fn parse(text: &str) -> Option<Self>;
}

impl<T: Scalar> Field for T {
    /// Reads `""` as unset, and ignores spaces around any other value.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        if node.text() == Some("") {
            return None;
        }

        let value = node.text().and_then(|text| T::parse(text.trim()));
        if value.is_none() {
            let help = "write the bare value, with no unit, sign of percent or digit separator";
            reader.report_wrong_type(node, T::DESCRIPTION, help);
        }
        value
    }

    fn schema(_: &mut Definitions) -> Json {
        json!({ "type": [T::SCHEMA_TYPE, "string"] })
    }

    fn json(&self) -> Json {
        (*self).into()
    }
}

impl Scalar for bool {
    const SCHEMA_TYPE: &str = "boolean";
    const DESCRIPTION: &str = "`true` or `false`";

    fn parse(text: &str) -> Option<Self> {
        text.to_ascii_lowercase().parse().ok()
    }
}

impl Scalar for f64 {
    const SCHEMA_TYPE: &str = "number";
    const DESCRIPTION: &str = "a number";

    fn parse(text: &str) -> Option<Self> {
        text.parse::<f64>().ok().filter(|number| number.is_finite())
    }
}

impl Scalar for i64 {
    const SCHEMA_TYPE: &str = "integer";
    const DESCRIPTION: &str = "a whole number";

    /// Also reads `100.0` and `1e3`, as long as no digit is lost.
    fn parse(text: &str) -> Option<Self> {
        if let Ok(number) = text.parse() {
            return Some(number);
        }

        let number: f64 = text.parse().ok()?;
        let is_exact = number.fract() == 0.0 && number.abs() < FIRST_INEXACT_F64;
        is_exact.then_some(number as i64)
    }
}

impl Scalar for u16 {
    const SCHEMA_TYPE: &str = "integer";
    const DESCRIPTION: &str = "a whole number from 0 to 65535";

    fn parse(text: &str) -> Option<Self> {
        i64::parse(text)?.try_into().ok()
    }
}

impl Scalar for i32 {
    const SCHEMA_TYPE: &str = "integer";
    const DESCRIPTION: &str = "a whole number within 32 bits";

    fn parse(text: &str) -> Option<Self> {
        i64::parse(text)?.try_into().ok()
    }
}
