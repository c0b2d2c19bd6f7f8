//! YAML: several documents to a file, anchors, aliases and `<<` merges.

use std::collections::HashSet;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput};

use super::error::ParseError;
use super::tree::{Entry, Node, Span, Value};
use crate::{Map, limits};

/// The anchor id that the parser gives to a node without an anchor.
const NO_ANCHOR: usize = 0;
/// The key whose value is merged into the object that has it.
const MERGE_KEY: &str = "<<";
/// The scalars that mean null when they have neither quotes nor a tag.
const NULL_SPELLINGS: [&str; 5] = ["", "~", "null", "Null", "NULL"];

/// Returns the top-level value of each YAML document in the text.
pub(super) fn parse(text: &str) -> Result<Vec<Node>, ParseError> {
    let mut builder = TreeBuilder::new(text);
    let mut roots = Vec::new();
    loop {
        let (event, span) = builder.next_event()?;
        match event {
            Event::StreamEnd => return Ok(roots),
            Event::StreamStart | Event::DocumentStart(..) | Event::DocumentEnd | Event::Nothing => {}
            _ => roots.push(builder.node(event, span, 0)?),
        }
    }
}

/// Builds nodes from the parser's events, within the limits on depth and size.
struct TreeBuilder<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    cursor: Cursor,
    /// The anchored nodes that are complete, by the parser's anchor id.
    anchors: Map<usize, Node>,
    copies: CopyBudget,
    nodes_built: usize,
}

impl<'a> TreeBuilder<'a> {
    fn new(text: &'a str) -> Self {
        Self {
            text,
            parser: Parser::new_from_str(text),
            cursor: Cursor::default(),
            anchors: Map::default(),
            copies: CopyBudget::default(),
            nodes_built: 0,
        }
    }

    fn next_event(&mut self) -> Result<(Event<'a>, Span), ParseError> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => {
                let start = self.cursor.byte_offset(self.text, &span.start);
                let end = self.cursor.byte_offset(self.text, &span.end);
                Ok((event, start..end))
            }
            Some(Err(error)) => {
                let offset = self.cursor.byte_offset(self.text, error.marker());
                Err(syntax_error(offset, error.info()))
            }
            None => Ok((Event::StreamEnd, 0..0)),
        }
    }

    /// Builds the node that starts with `event`, and stands within `depth` lists and objects.
    fn node(&mut self, event: Event<'a>, mut span: Span, depth: usize) -> Result<Node, ParseError> {
        self.nodes_built += 1;
        if depth > limits::NESTING {
            return Err(ParseError::too_deep(span.start as usize));
        }
        if self.nodes_built > limits::VALUES {
            return Err(ParseError::too_many_values(span.start as usize));
        }

        let anchor = anchor_of(&event);
        if anchor != NO_ANCHOR {
            span.start = self.start_after_anchor(&event, &span);
        }

        let value = match event {
            Event::Alias(target) => self.expand_alias(target, span.start, depth)?,
            Event::Scalar(text, ScalarStyle::Plain, _, None) if NULL_SPELLINGS.contains(&&*text) => {
                Value::Null
            }
            Event::Scalar(text, ..) => Value::Scalar(text.into()),
            Event::SequenceStart(..) => Value::List(self.items(&mut span, depth)?),
            Event::MappingStart(..) => Value::Object(self.entries(&mut span, depth)?),
            _ => return Err(syntax_error(span.start, "a value is missing")),
        };
        let node = Node { span, value };

        if anchor != NO_ANCHOR {
            self.copies.charge(&node, depth, node.span.start)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    /// Where an anchored node starts.
    ///
    /// The event that opens a collection in brackets spans both the anchor and the bracket. The
    /// node starts at the bracket.
    fn start_after_anchor(&self, event: &Event<'a>, span: &Span) -> u32 {
        let last = span.end.saturating_sub(1);
        match (event, self.byte_at(last)) {
            (Event::SequenceStart(..), Some(b'[')) | (Event::MappingStart(..), Some(b'{')) => last,
            _ => span.start,
        }
    }

    /// Copies the value that an alias at byte `offset` refers to.
    fn expand_alias(&mut self, anchor: usize, offset: u32, depth: usize) -> Result<Value, ParseError> {
        let Some(node) = self.anchors.get(&anchor) else {
            return Err(syntax_error(offset, "an alias inside its own anchor"));
        };
        self.copies.charge(node, depth, offset)?;
        Ok(node.value.clone())
    }

    /// Reads the rest of a list.
    fn items(&mut self, span: &mut Span, depth: usize) -> Result<Vec<Node>, ParseError> {
        let mut items = Vec::new();
        while let Some(item) = self.next_child(span, depth)? {
            items.push(item);
        }
        Ok(items)
    }

    /// Reads the rest of an object, and resolves its merges.
    fn entries(&mut self, span: &mut Span, depth: usize) -> Result<Vec<Entry>, ParseError> {
        let mut entries = Vec::new();
        let mut inherited = Vec::new();

        while let Some(entry) = self.next_entry(span, depth)? {
            let is_merge = entry.key == MERGE_KEY;
            match entry.node.value {
                Value::Object(source) if is_merge => inherited.extend(source),
                Value::List(sources) if is_merge => {
                    inherited.extend(sources.iter().flat_map(Node::entries).cloned());
                }
                _ => entries.push(entry),
            }
        }

        merge(&mut entries, inherited);
        Ok(entries)
    }

    fn next_entry(&mut self, span: &mut Span, depth: usize) -> Result<Option<Entry>, ParseError> {
        let Some(key) = self.next_child(span, depth)? else { return Ok(None) };
        let node = self.next_child(span, depth)?;
        match (key.value, node) {
            (Value::Scalar(name), Some(node)) => Ok(Some(Entry { key: name, key_span: key.span, node })),
            _ => Err(syntax_error(key.span.start, "a key must be text")),
        }
    }

    /// The next child of a collection, or `None` at its end.
    ///
    /// The collection's `span` grows to hold each child and, at the end, its closing bracket.
    fn next_child(&mut self, span: &mut Span, depth: usize) -> Result<Option<Node>, ParseError> {
        let (event, event_span) = self.next_event()?;

        if matches!(event, Event::SequenceEnd | Event::MappingEnd) {
            if self.are_matching_brackets(span.start, event_span.start) {
                span.end = event_span.start + 1;
            }
            return Ok(None);
        }

        let child = self.node(event, event_span, depth + 1)?;
        span.end = span.end.max(child.span.end);
        Ok(Some(child))
    }

    fn are_matching_brackets(&self, open: u32, close: u32) -> bool {
        matches!(
            (self.byte_at(open), self.byte_at(close)),
            (Some(b'['), Some(b']')) | (Some(b'{'), Some(b'}'))
        )
    }

    fn byte_at(&self, offset: u32) -> Option<u8> {
        self.text.as_bytes().get(offset as usize).copied()
    }
}

/// The anchor that `event` defines, or [`NO_ANCHOR`].
fn anchor_of(event: &Event<'_>) -> usize {
    match event {
        Event::Scalar(_, _, anchor, _) | Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
            *anchor
        }
        _ => NO_ANCHOR,
    }
}

/// Adds the `inherited` entries whose keys are new. An object's own entry wins over an inherited
/// one, and an earlier inherited entry over a later one.
fn merge(entries: &mut Vec<Entry>, inherited: Vec<Entry>) {
    if inherited.is_empty() {
        return;
    }

    let mut keys: HashSet<_> = entries.iter().map(|entry| entry.key.clone()).collect();
    for entry in inherited {
        let is_new = keys.insert(entry.key.clone());
        if is_new {
            entries.push(entry);
        }
    }
}

fn syntax_error(offset: u32, cause: &str) -> ParseError {
    let help = "indent with spaces, and quote text that holds `: ` or starts with `*`, `!`, `&` or `[`";
    ParseError::syntax(offset as usize, format!("not valid YAML: {cause}"), help)
}

/// Converts the parser's positions, which count characters, to byte offsets.
///
/// The cursor remembers the last position in both units. Events come nearly in order, so the next
/// position is never far away.
#[derive(Default)]
struct Cursor {
    characters: usize,
    bytes: usize,
}

impl Cursor {
    fn byte_offset(&mut self, text: &str, marker: &Marker) -> u32 {
        let characters = marker.index();
        let distance = characters.abs_diff(self.characters);
        let (before, after) = text.split_at(self.bytes);

        let bytes = if characters >= self.characters {
            self.bytes + after.chars().take(distance).map(char::len_utf8).sum::<usize>()
        } else {
            self.bytes - before.chars().rev().take(distance).map(char::len_utf8).sum::<usize>()
        };

        // A marker may lie beyond the end of the text, where the two counts no longer agree.
        if bytes < text.len() {
            *self = Self { characters, bytes };
        }
        bytes as u32
    }
}

/// Bounds the copying for anchors and aliases, by which a small file could fill all memory.
#[derive(Default)]
struct CopyBudget {
    bytes_copied: usize,
}

impl CopyBudget {
    /// Counts a copy of `node`, placed at `depth`, against the limits before the copy is made. An
    /// error points at byte `offset`.
    fn charge(&mut self, node: &Node, depth: usize, offset: u32) -> Result<(), ParseError> {
        self.bytes_copied += size_of::<Entry>() + node.text().map_or(0, str::len);
        if depth > limits::NESTING {
            return Err(ParseError::too_deep(offset as usize));
        }
        if self.bytes_copied > limits::ALIAS_BYTES {
            return Err(ParseError::aliases_too_large(offset as usize));
        }

        match &node.value {
            Value::List(items) => {
                for item in items {
                    self.charge(item, depth + 1, offset)?;
                }
            }
            Value::Object(entries) => {
                for entry in entries {
                    self.bytes_copied += entry.key.len();
                    self.charge(&entry.node, depth + 1, offset)?;
                }
            }
            Value::Null | Value::Scalar(_) => {}
        }
        Ok(())
    }
}
