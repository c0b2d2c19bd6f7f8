//! YAML: several documents to a file, anchors, aliases and `<<` merges.

use std::collections::HashSet;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput};

use super::{Entry, Fault, Node, Value};
use crate::{Map, limits};

pub(super) fn parse(text: &str) -> Result<Vec<Node>, Fault> {
    let parser = Parser::new_from_str(text);
    let mut reader = Reader { text, parser, anchors: Map::default(), values: 0, copied: 0, cursor: (0, 0) };
    let mut roots = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(roots),
            (Event::StreamStart | Event::DocumentStart(..) | Event::DocumentEnd | Event::Nothing, _) => {}
            (event, span) => roots.push(reader.node(event, span, 0)?),
        }
    }
}

type Span = std::ops::Range<u32>;

struct Reader<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    anchors: Map<usize, Node>,
    values: usize,
    /// Bytes copied for anchors and aliases so far.
    copied: usize,
    /// The last position converted, in characters and in bytes.
    cursor: (usize, usize),
}

impl<'a> Reader<'a> {
    /// The parser counts characters. Events come nearly in order, so a cursor converts cheaply.
    fn offset(&mut self, marker: &Marker) -> usize {
        let (index, (at, offset)) = (marker.index(), self.cursor);
        let offset = if index >= at {
            offset + self.text[offset..].chars().take(index - at).map(char::len_utf8).sum::<usize>()
        } else {
            offset - self.text[..offset].chars().rev().take(at - index).map(char::len_utf8).sum::<usize>()
        };
        if offset < self.text.len() {
            self.cursor = (index, offset);
        }
        offset
    }

    fn next(&mut self) -> Result<(Event<'a>, Span), Fault> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => {
                Ok((event, self.offset(&span.start) as u32..self.offset(&span.end) as u32))
            }
            Some(Err(error)) => Err(syntax(self.offset(error.marker()) as u32, error.info())),
            None => Ok((Event::StreamEnd, 0..0)),
        }
    }

    fn node(&mut self, event: Event<'a>, mut span: Span, depth: usize) -> Result<Node, Fault> {
        self.values += 1;
        if depth > limits::NESTING {
            return Err(Fault::too_deep(span.start as usize));
        } else if self.values > limits::VALUES {
            return Err(Fault::too_many(span.start as usize));
        }
        // The event of a collection in brackets starts at its anchor.
        let bracket = span.end.saturating_sub(1);
        if let (Event::SequenceStart(1.., _), Some(b'[')) | (Event::MappingStart(1.., _), Some(b'{')) =
            (&event, self.text.as_bytes().get(bracket as usize))
        {
            span.start = bracket;
        }
        let (value, anchor) = match event {
            Event::Alias(anchor) => {
                let node = self
                    .anchors
                    .get(&anchor)
                    .ok_or_else(|| syntax(span.start, "an alias inside its own anchor"))?;
                charge(&mut self.copied, node, depth, span.start)?;
                (node.value.clone(), 0)
            }
            Event::Scalar(text, ScalarStyle::Plain, anchor, None)
                if matches!(&*text, "" | "~" | "null" | "Null" | "NULL") =>
            {
                (Value::Null, anchor)
            }
            Event::Scalar(text, _, anchor, _) => (Value::Scalar(text.into()), anchor),
            Event::SequenceStart(anchor, _) => {
                let mut items = Vec::new();
                while let Some(item) = self.child(&mut span, depth)? {
                    items.push(item);
                }
                (Value::List(items), anchor)
            }
            Event::MappingStart(anchor, _) => (Value::Object(self.entries(&mut span, depth)?), anchor),
            _ => return Err(syntax(span.start, "a value is missing")),
        };
        let node = Node { span, value };
        if anchor != 0 {
            charge(&mut self.copied, &node, depth, node.span.start)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    /// The next child of a collection, whose `span` grows to hold it and a closing bracket.
    fn child(&mut self, span: &mut Span, depth: usize) -> Result<Option<Node>, Fault> {
        let (event, at) = self.next()?;
        if matches!(event, Event::SequenceEnd | Event::MappingEnd) {
            let byte = |offset: u32| self.text.as_bytes().get(offset as usize);
            if matches!(
                (byte(span.start), byte(at.start)),
                (Some(b'['), Some(b']')) | (Some(b'{'), Some(b'}'))
            ) {
                span.end = at.start + 1;
            }
            return Ok(None);
        }
        let child = self.node(event, at, depth + 1)?;
        span.end = span.end.max(child.span.end);
        Ok(Some(child))
    }

    fn entries(&mut self, span: &mut Span, depth: usize) -> Result<Vec<Entry>, Fault> {
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        while let Some(key) = self.child(span, depth)? {
            let (Value::Scalar(name), Some(node)) = (key.value, self.child(span, depth)?) else {
                return Err(syntax(key.span.start, "a key must be text"));
            };
            match (name.as_str(), node.value) {
                ("<<", Value::Object(inherited)) => merged.extend(inherited),
                ("<<", Value::List(sources)) => {
                    merged.extend(sources.iter().flat_map(Node::entries).cloned())
                }
                (_, value) => entries.push(Entry {
                    key: name,
                    key_span: key.span,
                    node: Node { span: node.span, value },
                }),
            }
        }
        if !merged.is_empty() {
            let mut keys: HashSet<_> = entries.iter().map(|entry| entry.key.clone()).collect();
            entries.extend(merged.into_iter().filter(|entry| keys.insert(entry.key.clone())));
        }
        Ok(entries)
    }
}

/// Counts a copy of `node`, placed at `depth`, against the limits before it is made.
fn charge(copied: &mut usize, node: &Node, depth: usize, at: u32) -> Result<(), Fault> {
    *copied += size_of::<Entry>() + node.text().map_or(0, str::len);
    if depth > limits::NESTING {
        return Err(Fault::too_deep(at as usize));
    } else if *copied > limits::ALIAS_BYTES {
        let message = format!("anchors and aliases expand to more than {} MiB", limits::ALIAS_BYTES >> 20);
        return Err(Fault {
            code: "limit",
            offset: at as usize,
            message,
            help: "use fewer aliases within aliases",
        });
    }
    match &node.value {
        Value::List(items) => items.iter().try_for_each(|item| charge(copied, item, depth + 1, at)),
        Value::Object(entries) => entries.iter().try_for_each(|entry| {
            *copied += entry.key.len();
            charge(copied, &entry.node, depth + 1, at)
        }),
        Value::Null | Value::Scalar(_) => Ok(()),
    }
}

fn syntax(offset: u32, cause: &str) -> Fault {
    let help = "indent with spaces, and quote text that holds `: ` or starts with `*`, `!`, `&` or `[`";
    Fault { code: "syntax", offset: offset as usize, message: format!("not valid YAML: {cause}"), help }
}
