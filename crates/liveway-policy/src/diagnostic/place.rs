//! Where in a document something is written.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// The file name that is shown for what was given in code.
const NO_FILE_NAME: &str = "code";

/// A decoded document, kept so that a diagnostic can quote it.
#[derive(Debug, Default)]
pub struct File {
    pub name: String,
    pub text: String,
    /// The byte offset of each line. It is computed when the first line number is asked for.
    line_starts: OnceLock<Vec<usize>>,
}

/// A line and a column, both counted from 1. The column counts characters.
pub(super) struct Position {
    pub(super) line: usize,
    pub(super) column: usize,
}

impl File {
    pub(crate) fn new(name: &str, text: String) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), text, line_starts: OnceLock::new() })
    }

    /// The place of a range of bytes in this file.
    pub(crate) fn place(self: &Arc<Self>, span: Range<usize>) -> Place {
        Place { file: Some(self.clone()), start: span.start as u32, end: span.end as u32 }
    }

    fn position_of(&self, offset: usize) -> Position {
        let line_starts = self.line_starts.get_or_init(|| {
            let after_newlines = self.text.match_indices('\n').map(|(newline, _)| newline + 1);
            std::iter::once(0).chain(after_newlines).collect()
        });

        let offset = self.text.floor_char_boundary(offset);
        let line = line_starts.partition_point(|&start| start <= offset);
        let column = self.text[line_starts[line - 1]..offset].chars().count() + 1;
        Position { line, column }
    }
}

/// A range of bytes in a document. It is displayed as `file:line`.
///
/// What was given in code has the default place, which is in no file.
#[derive(Clone, Default)]
pub struct Place {
    file: Option<Arc<File>>,
    start: u32,
    end: u32,
}

impl Place {
    /// The start of a document whose text is not at hand.
    pub(crate) fn of_file(name: &str) -> Self {
        File::new(name, String::new()).place(0..0)
    }

    /// The document, or `None` for what was given in code.
    pub fn file(&self) -> Option<&File> {
        self.file.as_deref()
    }

    /// The byte offsets in the file's text.
    pub fn span(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub(super) fn file_name(&self) -> &str {
        self.file().map_or(NO_FILE_NAME, |file| &file.name)
    }

    /// Where the place starts.
    pub(super) fn position(&self) -> Position {
        match &self.file {
            Some(file) => file.position_of(self.start as usize),
            None => Position { line: 1, column: 1 },
        }
    }

    /// The place of the character at byte `offset` of `value`, the string that was read from here.
    ///
    /// Where the value cannot be traced through its source, as in a folded YAML scalar, the whole
    /// place is returned.
    pub(crate) fn within(&self, value: &str, offset: usize) -> Self {
        let source = self.file().and_then(|file| file.text.get(self.span()));
        let value_before = &value[..value.floor_char_boundary(offset)];
        let Some(rest) = source.and_then(|source| source_after(source, value_before)) else {
            return self.clone();
        };

        let start = self.end - rest.len() as u32;
        let width = rest.chars().next().map_or(0, char::len_utf8) as u32;
        Self { file: self.file.clone(), start, end: start + width }
    }
}

/// What is left of a string's `source` after the opening quote and the text that spells `prefix`.
fn source_after<'a>(source: &'a str, prefix: &str) -> Option<&'a str> {
    let quote = source.chars().next();
    let mut rest = source.strip_prefix(['"', '\'']).unwrap_or(source);

    for character in prefix.chars() {
        let width = match (quote, rest.as_bytes()) {
            (Some('"'), [b'\\', b'u', ..]) => r"\u0000".len() * character.len_utf16(),
            (Some('"'), [b'\\', ..]) => r"\n".len(),
            (Some('\''), [b'\'', b'\'', ..]) => "''".len(),
            _ if rest.starts_with(character) => character.len_utf8(),
            _ => return None,
        };
        rest = rest.get(width..)?;
    }
    Some(rest)
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file_name(), self.position().line)
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
