//! The tokens of an expression: operators, words and strings.

use winnow::ascii::{multispace1, till_line_ending};
use winnow::combinator::{alt, preceded, repeat};
use winnow::prelude::*;
use winnow::token::{one_of, take_while};

use super::syntax::{Fault, Literal};

const BYTE_ORDER_MARK: char = '\u{feff}';
/// The quotes that word processors put in place of `"`.
const CURLY_QUOTES: [char; 2] = ['“', '”'];
/// The most bytes of an unexpected text that a message quotes.
const QUOTED_BYTES: usize = 16;

/// A position in an expression. White space and `//` comments between tokens are skipped.
pub(super) struct Scanner<'text> {
    /// The length of the whole expression, from which offsets are computed.
    length: usize,
    /// The text that has not been read yet.
    rest: &'text str,
}

impl<'text> Scanner<'text> {
    pub(super) fn new(text: &'text str) -> Self {
        Self { length: text.len(), rest: text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text) }
    }

    /// Moves to the next token, and returns its offset.
    pub(super) fn next_offset(&mut self) -> usize {
        self.skip_blanks();
        self.offset()
    }

    pub(super) fn is_at_end(&mut self) -> bool {
        self.skip_blanks();
        self.rest.is_empty()
    }

    /// Consumes `token` if it comes next, and returns whether it did.
    pub(super) fn eat(&mut self, token: &str) -> bool {
        self.skip_blanks();
        let Some(rest) = self.rest.strip_prefix(token) else { return false };
        self.rest = rest;
        true
    }

    /// Consumes `token`, or fails with a message that says what was `expected`.
    pub(super) fn require(&mut self, token: &str, expected: &str) -> Result<(), Fault> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(expected)) }
    }

    /// Consumes letters, digits and underscores. The word is empty if something else comes next.
    pub(super) fn word(&mut self) -> &'text str {
        self.skip_blanks();
        let word = leading_word(self.rest);
        self.rest = &self.rest[word.len()..];
        word
    }

    /// The fault that the next token is not `what` the grammar needs there.
    pub(super) fn expected(&mut self, what: &str) -> Fault {
        let offset = self.next_offset();
        let line = till_line_ending::<_, ()>.parse_peek(self.rest).map_or(self.rest, |(_, line)| line);
        let found = if line.is_empty() {
            "the end".to_owned()
        } else {
            format!("`{}`", &line[..line.floor_char_boundary(QUOTED_BYTES)])
        };

        let help = "a condition looks like `req_host_in(\"a.com\") && !req_query_exist()`";
        Fault::new(offset, format!("expected {what}, found {found}"), help)
    }

    /// Consumes an argument: a string in backticks or quotes, `true` or `false`.
    pub(super) fn literal(&mut self, warnings: &mut Vec<Fault>) -> Result<Literal, Fault> {
        let start = self.next_offset();

        if self.eat("`") {
            return self.raw_string(start).map(Literal::Text);
        }
        if self.eat("\"") {
            return self.quoted_string(start, |character| character == '"').map(Literal::Text);
        }
        if let Some(rest) = self.rest.strip_prefix(CURLY_QUOTES) {
            self.rest = rest;
            let message = "curly quotes are read as straight ones, which BFE refuses";
            warnings.push(Fault::new(start, message, "write `\"`").with_code("curly-quotes"));

            let is_any_quote = |character| character == '"' || CURLY_QUOTES.contains(&character);
            return self.quoted_string(start, is_any_quote).map(Literal::Text);
        }
        self.flag().map(Literal::Flag)
    }

    fn flag(&mut self) -> Result<bool, Fault> {
        let word = leading_word(self.rest);
        let Ok(flag) = word.parse() else {
            return Err(self.expected("a string in double quotes, `true` or `false`"));
        };
        self.rest = &self.rest[word.len()..];
        Ok(flag)
    }

    /// Consumes the rest of a string whose backtick is at `start`. As in Go, it has no escapes and
    /// loses its carriage returns.
    fn raw_string(&mut self, start: usize) -> Result<String, Fault> {
        let (content, rest) = self.rest.split_once('`').ok_or_else(|| unclosed_string(start))?;
        self.rest = rest;
        Ok(content.replace('\r', ""))
    }

    /// Consumes the rest of a string whose opening quote is at `start`. As in BFE, its escapes are
    /// checked and never decoded.
    fn quoted_string(&mut self, start: usize, is_closing_quote: fn(char) -> bool) -> Result<String, Fault> {
        let content = self.rest;
        let content_start = self.offset();
        loop {
            let offset = self.offset();
            match self.next_character() {
                None | Some('\n') => return Err(unclosed_string(start)),
                Some(quote) if is_closing_quote(quote) => {
                    return Ok(content[..offset - content_start].to_owned());
                }
                Some('\\') => escape(&mut self.rest).map_err(|_| bad_escape(offset))?,
                Some(_) => {}
            }
        }
    }

    fn next_character(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn skip_blanks(&mut self) {
        // `blanks` also accepts no blanks at all, so it cannot fail.
        let _ = blanks(&mut self.rest);
    }

    fn offset(&self) -> usize {
        self.length - self.rest.len()
    }
}

/// The letters, digits and underscores with which `text` starts.
fn leading_word(text: &str) -> &str {
    let end = text.find(|character: char| !character.is_alphanumeric() && character != '_');
    &text[..end.unwrap_or(text.len())]
}

/// Any amount of white space and comments.
fn blanks(input: &mut &str) -> winnow::Result<()> {
    let comment = preceded("//", take_while(0.., |character| character != '\n'));
    repeat(0.., alt((multispace1, comment))).parse_next(input)
}

/// What may follow a backslash: Go's escapes, and a dot.
fn escape(input: &mut &str) -> winnow::Result<()> {
    const OCTAL: u32 = 8;
    const HEX: u32 = 16;
    const MAX_BYTE: u32 = u8::MAX as u32;
    const MAX_CHAR: u32 = char::MAX as u32;

    let code_point = |digit_count: usize, radix: u32, max: u32| {
        let is_valid = move |digits: &str| {
            u32::from_str_radix(digits, radix).is_ok_and(|code| code <= max && char::from_u32(code).is_some())
        };
        take_while(digit_count, move |digit: char| digit.is_digit(radix)).verify(is_valid).void()
    };

    alt((
        one_of(['a', 'b', 'f', 'n', 'r', 't', 'v', '.', '\\', '"']).void(),
        code_point(3, OCTAL, MAX_BYTE),
        preceded('x', code_point(2, HEX, MAX_BYTE)),
        preceded('u', code_point(4, HEX, MAX_CHAR)),
        preceded('U', code_point(8, HEX, MAX_CHAR)),
    ))
    .parse_next(input)
}

fn unclosed_string(offset: usize) -> Fault {
    Fault::new(offset, "this string is not closed", "close it on the same line")
}

fn bad_escape(offset: usize) -> Fault {
    Fault::new(offset, "this escape is not allowed", "put a regular expression between backticks")
}
