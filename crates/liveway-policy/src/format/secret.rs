//! Fields that hold secrets, which no output may show.

use std::fmt;

use serde_json::Value as Json;

use super::field::{Definitions, Field};
use super::reader::Reader;
use crate::Text;
use crate::diagnostic::Report;
use crate::document::Node;

/// What is shown in place of a secret.
pub(super) const HIDDEN: &str = "(hidden)";

/// The text of a token or a key.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Text);

impl Secret {
    pub fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

impl Field for Secret {
    /// Reads `""` as unset.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        Text::read(node, reader).filter(|text| !text.is_empty()).map(Self)
    }

    fn schema(definitions: &mut Definitions) -> Json {
        Text::schema(definitions)
    }

    fn json(&self) -> Json {
        HIDDEN.into()
    }
}

/// A part of a document in which any value may be a misplaced secret, so that no diagnostic quotes one.
///
/// Its faults are kept back until it is opened. A service that does not require authentication
/// loads whatever stands here.
#[derive(Debug)]
pub struct Confidential<T> {
    value: Option<T>,
    faults: Report,
}

impl<T> Confidential<T> {
    /// Reports the faults. Returns `None` only after reporting an error.
    pub(crate) fn open(&self, report: &mut Report) -> Option<&T> {
        report.extend(&self.faults);
        self.value.as_ref()
    }

    pub(crate) fn has_unknown_field(&self) -> bool {
        self.faults.has("unknown-field")
    }
}

impl<T: Field> Field for Confidential<T> {
    /// Reads a blank value as unset.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        if node.is_blank() {
            return None;
        }
        let mut faults = Report::new(reader.report.java);
        let value =
            T::read(node, &mut Reader { file: reader.file.clone(), report: &mut faults, hides_values: true });
        Some(Self { value, faults })
    }

    fn schema(definitions: &mut Definitions) -> Json {
        T::schema(definitions)
    }

    fn json(&self) -> Json {
        self.value.as_ref().map_or(Json::Null, T::json)
    }
}
