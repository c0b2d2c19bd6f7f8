//! Regular expressions written for Java or Go, compiled for Rust's `regex`.

use std::sync::Arc;

use regex::{Regex, RegexBuilder};

use crate::{Map, Text, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Dialect {
    /// JoyLive's: must match the whole value.
    Java,
    /// BFE's: may match anywhere.
    Go,
}

/// Compiles each pattern of a policy once.
#[derive(Default)]
pub(crate) struct Patterns(Map<(Dialect, Text), Result<Arc<Regex>, String>>);

impl Patterns {
    pub(crate) fn compile(&mut self, pattern: &str, dialect: Dialect) -> Result<Arc<Regex>, String> {
        if pattern.chars().count() > limits::EXPRESSION_CHARS {
            return Err(format!("it is longer than {} characters", limits::EXPRESSION_CHARS));
        } else if self.0.len() > limits::REGEXES {
            return Err(format!("the policy holds more than {} of them", limits::REGEXES));
        }
        self.0
            .entry((dialect, pattern.into()))
            .or_insert_with(|| compile(pattern, dialect).map(Arc::new))
            .clone()
    }
}

fn compile(pattern: &str, dialect: Dialect) -> Result<Regex, String> {
    let build = |pattern: &str| {
        RegexBuilder::new(pattern)
            .size_limit(limits::REGEX_BYTES)
            .dfa_size_limit(limits::REGEX_BYTES)
            .build()
            .map_err(|error| {
                let text = error.to_string();
                text.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
            })
    };
    let translated = translate(pattern, dialect)?;
    // Built bare first, so that a stray `)` cannot pair with the anchoring group.
    let bare = build(&translated)?;
    if dialect == Dialect::Java { build(&format!(r"\A(?:{translated})\z")) } else { Ok(bare) }
}

/// In both dialects `\d`, `\w`, `\s` and `\b` are ASCII, and `\Q…\E` quotes.
fn translate(pattern: &str, dialect: Dialect) -> Result<String, String> {
    let go = dialect == Dialect::Go;
    let (mut out, mut rest, mut classes) = (String::new(), pattern, 0usize);
    while let Some(character) = take(&mut rest) {
        match character {
            '\\' => match take(&mut rest).ok_or("it ends in a backslash")? {
                'Q' => {
                    let quoted;
                    (quoted, rest) = rest.split_once(r"\E").unwrap_or((rest, ""));
                    out += &regex::escape(quoted);
                }
                'd' => out += "[0-9]",
                'D' => out += "[^0-9]",
                'w' => out += "[0-9A-Za-z_]",
                'W' => out += "[^0-9A-Za-z_]",
                's' => out += if go { r"[\t\n\f\r\x20]" } else { r"[\t\n\x0B\f\r\x20]" },
                'S' => out += if go { r"[^\t\n\f\r\x20]" } else { r"[^\t\n\x0B\f\r\x20]" },
                'b' if classes == 0 => out += r"(?-u:\b)",
                'B' if classes == 0 => out += r"(?-u:\B)",
                literal @ ('<' | '>') => out.push(literal),
                class @ ('p' | 'P' | 'x') if rest.starts_with('{') => {
                    let name;
                    (name, rest) = rest.split_once('}').ok_or("a `{` is not closed")?;
                    out += &format!("\\{class}{name}}}");
                }
                other => out.extend(['\\', other]),
            },
            '[' if classes > 0 && go && !(rest.starts_with(':') && rest.contains(":]")) => out += r"\[",
            '[' => {
                classes += 1;
                out.push('[');
                // A `]` that opens a class is a member of it.
                if let Some((start, after)) =
                    ["^]", "]"].iter().find_map(|start| Some((start, rest.strip_prefix(start)?)))
                {
                    out += &start.replace(']', r"\]");
                    rest = after;
                }
            }
            ']' if classes > 0 => {
                classes -= 1;
                out.push(']');
            }
            '~' if classes > 0 => out += r"\~",
            '&' if classes > 0 && go => out += r"\&",
            '{' if classes == 0 && go => out += if is_go_repeat(rest)? { "{" } else { r"\{" },
            '*' | '+' | '?' | '}'
                if classes == 0 && rest.starts_with('+') && !out.ends_with('(') && character != '}' =>
            {
                return Err("possessive quantifiers are not supported".to_owned());
            }
            other => out.push(other),
        }
    }
    Ok(out)
}

fn take(rest: &mut &str) -> Option<char> {
    let character = rest.chars().next()?;
    *rest = &rest[character.len_utf8()..];
    Some(character)
}

/// Go reads a `{` that starts no count as a letter, and refuses counts above 1000.
fn is_go_repeat(after_brace: &str) -> Result<bool, String> {
    let Some((inside, _)) = after_brace.split_once('}') else { return Ok(false) };
    let (least, most) = inside.split_once(',').unwrap_or((inside, ""));
    if least.is_empty() || !least.bytes().chain(most.bytes()).all(|byte| byte.is_ascii_digit()) {
        return Ok(false);
    }
    let too_many = |count: &str| !count.is_empty() && !count.parse().is_ok_and(|count: u32| count <= 1000);
    if too_many(least) || too_many(most) { Err("a repeat count is above 1000".to_owned()) } else { Ok(true) }
}

#[cfg(test)]
mod tests {
    use super::Dialect::{Go, Java};
    use super::compile;

    #[test]
    fn patterns_mean_what_they_mean_in_their_dialect() {
        for (dialect, pattern, text, matches) in [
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
        ] {
            assert_eq!(compile(pattern, dialect).unwrap().is_match(text), matches, "{pattern} on {text}");
        }
    }

    #[test]
    fn what_would_be_misread_is_refused() {
        for (dialect, pattern) in
            [(Java, "a)(b"), (Java, "a*+a"), (Java, "(?=a)"), (Go, "a{1001}"), (Go, r"(\pL{900}){900}")]
        {
            assert!(compile(pattern, dialect).is_err(), "{pattern}");
        }
    }
}
