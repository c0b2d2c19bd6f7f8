//! Regular expressions written for Java or Go, compiled for Rust's `regex`.
//!
//! The three dialects agree on most syntax. A pattern is rewritten where they differ, and refused
//! where Rust's `regex` would give it another meaning.

use std::sync::Arc;

use regex::{Regex, RegexBuilder};

use crate::{Map, Text, limits};

/// The largest count that Go allows in a repeat such as `a{2,5}`.
const GO_MAX_REPEAT: u32 = 1_000;

/// The language for which a pattern was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Dialect {
    /// JoyLive's dialect. A pattern must match the whole value.
    Java,
    /// BFE's dialect. A pattern may match anywhere in the value.
    Go,
}

impl Dialect {
    /// The members of the class `\s`. Only Java counts the vertical tab.
    fn white_space(self) -> &'static str {
        match self {
            Self::Java => r"\t\n\x0B\f\r\x20",
            Self::Go => r"\t\n\f\r\x20",
        }
    }
}

/// The patterns of one policy. Each is compiled once, however many rules use it.
#[derive(Default)]
pub(crate) struct Patterns(Map<(Dialect, Text), Result<Arc<Regex>, String>>);

impl Patterns {
    /// Compiles a pattern. The error is a clause that says why the pattern is refused.
    pub(crate) fn compile(&mut self, pattern: &str, dialect: Dialect) -> Result<Arc<Regex>, String> {
        if pattern.chars().count() > limits::EXPRESSION_CHARS {
            return Err(format!("it is longer than {} characters", limits::EXPRESSION_CHARS));
        }
        if self.0.len() > limits::REGEXES {
            return Err(format!("the policy holds more than {} of them", limits::REGEXES));
        }

        let entry = self.0.entry((dialect, pattern.into()));
        entry.or_insert_with(|| compile(pattern, dialect).map(Arc::new)).clone()
    }
}

fn compile(pattern: &str, dialect: Dialect) -> Result<Regex, String> {
    let translated = Translator::translate(pattern, dialect)?;

    // A Java pattern is also built unanchored, so that a stray `)` in it is an error and cannot
    // pair with the anchoring group.
    let unanchored = build(&translated)?;
    match dialect {
        Dialect::Java => build(&format!(r"\A(?:{translated})\z")),
        Dialect::Go => Ok(unanchored),
    }
}

/// Builds a pattern in Rust's dialect, within the limit on its size.
fn build(pattern: &str) -> Result<Regex, String> {
    let built = RegexBuilder::new(pattern)
        .size_limit(limits::REGEX_BYTES)
        .dfa_size_limit(limits::REGEX_BYTES)
        .build();

    // The error's last line is the cause. The lines above it quote the translated pattern, which
    // the user did not write.
    built.map_err(|error| {
        let text = error.to_string();
        text.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
    })
}

/// Rewrites a pattern into Rust's dialect, from left to right.
struct Translator<'a> {
    dialect: Dialect,
    /// The part of the pattern that has not been read yet.
    rest: &'a str,
    output: String,
    /// How many character classes are open. Java nests them, as in `[a-z&&[^b]]`.
    open_classes: usize,
}

impl<'a> Translator<'a> {
    fn translate(pattern: &'a str, dialect: Dialect) -> Result<String, String> {
        let mut translator = Self { dialect, rest: pattern, output: String::new(), open_classes: 0 };

        while let Some(character) = translator.next_character() {
            if character == '\\' {
                translator.escape()?;
            } else if translator.is_in_class() {
                translator.character_in_class(character);
            } else {
                translator.character_outside_class(character)?;
            }
        }
        Ok(translator.output)
    }

    fn next_character(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn is_in_class(&self) -> bool {
        self.open_classes > 0
    }

    /// Translates what follows a backslash.
    fn escape(&mut self) -> Result<(), String> {
        match self.next_character().ok_or("it ends in a backslash")? {
            'Q' => self.quotation(),

            // These classes and the word boundary are ASCII in Java and Go, and Unicode in Rust.
            'd' => self.output += "[0-9]",
            'D' => self.output += "[^0-9]",
            'w' => self.output += "[0-9A-Za-z_]",
            'W' => self.output += "[^0-9A-Za-z_]",
            's' => self.output += &format!("[{}]", self.dialect.white_space()),
            'S' => self.output += &format!("[^{}]", self.dialect.white_space()),
            'b' if !self.is_in_class() => self.output += r"(?-u:\b)",
            'B' if !self.is_in_class() => self.output += r"(?-u:\B)",

            // Rust would read `\<` and `\>` as the start and the end of a word.
            literal @ ('<' | '>') => self.output.push(literal),

            // The braces of `\p{Han}` or `\x{41}` are copied here, so that they are not taken for a repeat.
            letter @ ('p' | 'P' | 'x') if self.rest.starts_with('{') => {
                let (argument, rest) = self.rest.split_once('}').ok_or("a `{` is not closed")?;
                self.output += &format!("\\{letter}{argument}}}");
                self.rest = rest;
            }

            other => self.output.extend(['\\', other]),
        }
        Ok(())
    }

    /// Escapes the text after a `\Q`, up to the next `\E` or the end of the pattern.
    fn quotation(&mut self) {
        let (quoted, rest) = self.rest.split_once(r"\E").unwrap_or((self.rest, ""));
        self.output += &regex::escape(quoted);
        self.rest = rest;
    }

    fn character_outside_class(&mut self, character: char) -> Result<(), String> {
        match character {
            '[' => self.open_class(),
            '{' if self.dialect == Dialect::Go => {
                // Go reads a `{` that starts no repeat as an ordinary character.
                self.output += if starts_go_repeat(self.rest)? { "{" } else { r"\{" };
            }
            // Rust would read the possessive `a*+` as `(a*)+`.
            '*' | '+' | '?' if self.rest.starts_with('+') && !self.output.ends_with('(') => {
                return Err("possessive quantifiers are not supported".to_owned());
            }
            other => self.output.push(other),
        }
        Ok(())
    }

    fn character_in_class(&mut self, character: char) {
        let is_go = self.dialect == Dialect::Go;
        match character {
            // Go nests only named classes, such as `[:alpha:]`.
            '[' if is_go && !starts_named_class(self.rest) => self.output += r"\[",
            '[' => self.open_class(),
            ']' => {
                self.open_classes -= 1;
                self.output.push(']');
            }
            // Rust has the set operators `~~` and `&&`. Java has only `&&`, and Go has neither.
            '~' => self.output += r"\~",
            '&' if is_go => self.output += r"\&",
            other => self.output.push(other),
        }
    }

    /// Opens a class. A `]` that comes first in it is a member, and does not close it.
    fn open_class(&mut self) {
        self.open_classes += 1;
        self.output.push('[');

        if let Some(rest) = self.rest.strip_prefix("^]") {
            self.output += r"^\]";
            self.rest = rest;
        } else if let Some(rest) = self.rest.strip_prefix(']') {
            self.output += r"\]";
            self.rest = rest;
        }
    }
}

fn starts_named_class(after_bracket: &str) -> bool {
    after_bracket.starts_with(':') && after_bracket.contains(":]")
}

/// Whether Go reads a `{` as the start of a repeat. Fails for a count that Go refuses.
fn starts_go_repeat(after_brace: &str) -> Result<bool, String> {
    let Some((counts, _)) = after_brace.split_once('}') else { return Ok(false) };
    let (min, max) = counts.split_once(',').unwrap_or((counts, ""));

    let is_all_digits = min.bytes().chain(max.bytes()).all(|byte| byte.is_ascii_digit());
    if min.is_empty() || !is_all_digits {
        return Ok(false);
    }

    let is_allowed =
        |count: &str| count.is_empty() || count.parse().is_ok_and(|count: u32| count <= GO_MAX_REPEAT);
    if !is_allowed(min) || !is_allowed(max) {
        return Err(format!("a repeat count is above {GO_MAX_REPEAT}"));
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::Dialect::{Go, Java};
    use super::compile;

    #[test]
    fn patterns_mean_what_they_mean_in_their_dialect() {
        let cases = [
            (Java, "a|b", "ab", false),
            (Java, r"\d+", "42", true),
            (Java, r"\d+", "٤٢", false),
            (Java, r"[\w-]+", "a-b", true),
            (Java, r"\Qa.b\E.", "a.bc", true),
            (Java, r"\Qa.b\E.", "axbc", false),
            (Java, "[a-z&&[^b]]", "b", false),
            (Go, "b", "abc", true),
            (Go, r"\w", "é", false),
            (Go, r"\bb", "éb", true),
            (Go, "a{b}", "a{b}", true),
            (Go, "[[a]", "[", true),
            (Go, "[]a]", "]", true),
            (Go, "[a&&b]", "&", true),
            (Go, "^[[:alpha:]]$", "q", true),
            (Go, r"\p{Han}", "张", true),
            (Go, r"\<a", "<a", true),
        ];

        for (dialect, pattern, text, matches) in cases {
            assert_eq!(compile(pattern, dialect).unwrap().is_match(text), matches, "{pattern} on {text}");
        }
    }

    #[test]
    fn what_would_be_misread_is_refused() {
        let cases =
            [(Java, "a)(b"), (Java, "a*+a"), (Java, "(?=a)"), (Go, "a{1001}"), (Go, r"(\pL{900}){900}")];

        for (dialect, pattern) in cases {
            assert!(compile(pattern, dialect).is_err(), "{pattern}");
        }
    }
}
