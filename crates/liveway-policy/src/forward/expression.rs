//! BFE's condition language. `!` binds tightest, then `||`, then `&&`.

use winnow::ascii::{multispace1, till_line_ending};
use winnow::combinator::{alt, preceded, repeat};
use winnow::prelude::*;
use winnow::token::{one_of, take_while};

use super::primitive;
use super::syntax::{Fault, Invocation, Literal};
use super::test::Test;
use crate::limits;
use crate::pattern::Patterns;
use crate::request::Request;

#[derive(Debug)]
pub struct Expression(Node);

#[derive(Debug)]
enum Node {
    Test(Test),
    Not(Box<Node>),
    Any(Vec<Node>),
    All(Vec<Node>),
}

impl Node {
    fn holds(&self, request: &Request<'_>, now: &dyn Fn() -> i64) -> bool {
        match self {
            Self::Test(test) => test.holds(request, now),
            Self::Not(node) => !node.holds(request, now),
            Self::Any(nodes) => nodes.iter().any(|node| node.holds(request, now)),
            Self::All(nodes) => nodes.iter().all(|node| node.holds(request, now)),
        }
    }
}

impl Expression {
    /// Compiles one expression by itself, and returns its warnings too.
    pub fn compile(text: &str) -> Result<(Self, Vec<Fault>), Fault> {
        let mut warnings = Vec::new();
        Ok((Self::parse(text, &mut Patterns::default(), &mut warnings)?, warnings))
    }

    pub(super) fn parse(
        text: &str,
        patterns: &mut Patterns,
        warnings: &mut Vec<Fault>,
    ) -> Result<Self, Fault> {
        if text.chars().count() > limits::EXPRESSION_CHARS {
            let message = format!("the expression is longer than {} characters", limits::EXPRESSION_CHARS);
            return Err(Fault { code: "limit", ..Fault::new(0, message, "split it into several rules") });
        } else if let Some(offset) = text.find('\0') {
            return Err(Fault::new(offset, "a NUL character", "remove it"));
        }
        let mut reading = Reading {
            length: text.len(),
            rest: text.strip_prefix('\u{feff}').unwrap_or(text),
            patterns,
            warnings,
        };
        let node = reading.all(0)?;
        if reading.rest.is_empty() { Ok(Self(node)) } else { Err(reading.expected("`&&`, `||` or the end")) }
    }

    /// `now` gives seconds since 1970.
    pub fn holds(&self, request: &Request<'_>, now: &dyn Fn() -> i64) -> bool {
        self.0.holds(request, now)
    }

    pub(super) fn is_default(&self) -> bool {
        matches!(self.0, Node::Test(Test::Always))
    }
}

struct Reading<'a, 'c> {
    length: usize,
    rest: &'a str,
    patterns: &'c mut Patterns,
    warnings: &'c mut Vec<Fault>,
}

fn blank(input: &mut &str) -> winnow::Result<()> {
    let comment = preceded("//", take_while(0.., |letter| letter != '\n'));
    repeat(0.., alt((multispace1, comment))).parse_next(input)
}

/// What may follow a backslash. Escapes are checked and never decoded, as in BFE.
fn escape(input: &mut &str) -> winnow::Result<()> {
    let number = |digits: usize, radix: u32, most: u32| {
        let valid = move |digits: &str| {
            u32::from_str_radix(digits, radix)
                .is_ok_and(|value| value <= most && char::from_u32(value).is_some())
        };
        take_while(digits, move |digit: char| digit.is_digit(radix)).verify(valid).void()
    };
    alt((
        one_of(['a', 'b', 'f', 'n', 'r', 't', 'v', '.', '\\', '"']).void(),
        number(3, 8, 255),
        preceded('x', number(2, 16, 255)),
        preceded('u', number(4, 16, u32::MAX)),
        preceded('U', number(8, 16, u32::MAX)),
    ))
    .parse_next(input)
}

impl<'a> Reading<'a, '_> {
    /// Skips what is blank, and says where the next token starts.
    fn offset(&mut self) -> usize {
        let _ = blank(&mut self.rest);
        self.length - self.rest.len()
    }

    fn eat(&mut self, token: &str) -> bool {
        self.offset();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self) -> &'a str {
        let mut word = take_while::<_, _, ()>(0.., |letter: char| letter.is_alphanumeric() || letter == '_');
        word.parse_next(&mut self.rest).unwrap_or_default()
    }

    fn expected(&mut self, what: &str) -> Fault {
        let offset = self.offset();
        let line = till_line_ending::<_, ()>.parse_peek(self.rest).map_or(self.rest, |(_, line)| line);
        let found = if line.is_empty() {
            "the end".to_owned()
        } else {
            format!("`{}`", &line[..line.floor_char_boundary(16)])
        };
        Fault::new(
            offset,
            format!("expected {what}, found {found}"),
            "a condition looks like `req_host_in(\"a.com\") && !req_query_exist()`",
        )
    }

    fn all(&mut self, depth: usize) -> Result<Node, Fault> {
        let (mut parts, mut first_or) = (Vec::new(), None);
        loop {
            let mut choices = vec![self.operand(depth)?];
            while self.eat("||") {
                first_or = first_or.or(Some(self.length - self.rest.len() - 2));
                choices.push(self.operand(depth)?);
            }
            parts.push(if choices.len() == 1 { choices.remove(0) } else { Node::Any(choices) });
            if !self.eat("&&") {
                break;
            }
        }
        if let (Some(offset), 2..) = (first_or, parts.len()) {
            let fault = Fault::new(
                offset,
                "`||` binds tighter than `&&` here, as in BFE",
                "add parentheses to say which is meant",
            );
            self.warnings.push(Fault { code: "mixed-operators", ..fault });
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Node::All(parts) })
    }

    fn operand(&mut self, depth: usize) -> Result<Node, Fault> {
        let offset = self.offset();
        if depth > limits::EXPRESSION_DEPTH {
            let message = format!("the expression is nested more than {} deep", limits::EXPRESSION_DEPTH);
            return Err(Fault { code: "limit", ..Fault::new(offset, message, "flatten it") });
        } else if self.eat("!") {
            return Ok(Node::Not(Box::new(self.operand(depth + 1)?)));
        } else if self.eat("(") {
            let node = self.all(depth + 1)?;
            return if self.eat(")") { Ok(node) } else { Err(self.expected("`)`")) };
        }
        let name = self.word();
        if name.is_empty() {
            return Err(self.expected("a primitive"));
        } else if !self.eat("(") {
            return Err(self.expected("`(`"));
        }
        let mut arguments = Vec::new();
        while !self.eat(")") {
            if !arguments.is_empty() && !self.eat(",") {
                return Err(self.expected("`,` or `)`"));
            }
            let offset = self.offset();
            arguments.push((self.literal(offset)?, offset));
        }
        primitive::compile(&Invocation { name, offset, arguments }, self.patterns, self.warnings)
            .map(Node::Test)
    }

    fn literal(&mut self, offset: usize) -> Result<Literal, Fault> {
        let unclosed = || Fault::new(offset, "this string is not closed", "close it on the same line");
        if self.eat("`") {
            let raw;
            (raw, self.rest) = self.rest.split_once('`').ok_or_else(unclosed)?;
            return Ok(Literal::Text(raw.replace('\r', "")));
        }
        let curly = self.eat("“") || self.eat("”");
        if !curly && !self.eat("\"") {
            let before = self.rest;
            let flag = self.word().parse().map(Literal::Flag);
            return flag.map_err(|_| {
                self.rest = before;
                self.expected("a string in double quotes, `true` or `false`")
            });
        } else if curly {
            let fault =
                Fault::new(offset, "curly quotes are read as straight ones, which BFE refuses", "write `\"`");
            self.warnings.push(Fault { code: "curly-quotes", ..fault });
        }
        let start = self.rest;
        loop {
            let mut letters = self.rest.chars();
            let (letter, read) = (letters.next(), start.len() - self.rest.len());
            self.rest = letters.as_str();
            match letter {
                None | Some('\n') => return Err(unclosed()),
                Some(close) if close == '"' || curly && matches!(close, '“' | '”') => {
                    return Ok(Literal::Text(start[..read].to_owned()));
                }
                Some('\\') if escape(&mut self.rest).is_err() => {
                    let help = "put a regular expression between backticks";
                    return Err(Fault::new(
                        self.length - start.len() + read,
                        "this escape is not allowed",
                        help,
                    ));
                }
                Some(_) => {}
            }
        }
    }
}
