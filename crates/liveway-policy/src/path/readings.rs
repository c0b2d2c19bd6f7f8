//! The ways in which backends read a path, and the choice of a match whose rules none of them escapes.
//!
//! A path goes on unchanged, and we cannot know which reading its backend has. `/admin%2Fusers` is one segment
//! to axum, and lies under `/admin` for a WSGI server.

use std::borrow::Cow;

use super::normal::{has_dot_segment, normal, normalise_escapes, split_escape};
use crate::refusal::{Reason, Refusal};

/// A path as some backend reads it. Its escapes are in normal form, and its dot segments may be unresolved.
#[derive(Debug, PartialEq)]
pub(crate) struct Reading {
    pub(crate) path: String,
    /// Whether the first segment has been taken for a host, as a URL parser does with `//host/path`.
    pub(crate) has_lost_host: bool,
}

/// The readings of a path would send its request to different units or lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AmbiguousPath;

impl From<AmbiguousPath> for Refusal {
    fn from(_: AmbiguousPath) -> Self {
        Self::from(Reason::BadPath).because("Servers read this path in ways that are routed differently.")
    }
}

#[derive(Clone, Copy)]
struct Backend {
    /// Whether `%2F` and `%5C` are decoded before the path is split.
    decodes_separators: bool,
    splits_at_backslash: bool,
    parameters: Parameters,
    dots: Dots,
}

/// What becomes of the `;name=value` at the end of a segment.
#[derive(Clone, Copy, PartialEq)]
enum Parameters {
    Kept,
    DroppedFirst,
    /// They are dropped after decoding, so `%3B` starts one too.
    DroppedLast,
}

/// What becomes of `.` and `..`.
#[derive(Clone, Copy, PartialEq)]
enum Dots {
    Kept,
    Resolved,
    /// As in the URL standard, where `..` may remove an empty segment and `//` at the start names a host.
    ResolvedAsUrl,
}

/// axum, Express and Go's `ServeMux` match the path much as it is written.
const LITERAL: Backend = Backend {
    decodes_separators: false,
    splits_at_backslash: false,
    parameters: Parameters::Kept,
    dots: Dots::Kept,
};
const WSGI: Backend = Backend { decodes_separators: true, ..LITERAL };
const NGINX: Backend = Backend { dots: Dots::Resolved, ..WSGI };
/// Spring's path patterns.
const SPRING: Backend = Backend { parameters: Parameters::DroppedFirst, ..LITERAL };
const SERVLET: Backend = Backend { dots: Dots::Resolved, ..SPRING };
/// Tomcat or Jetty, where escaped slashes are allowed.
const DECODING_SERVLET: Backend = Backend { decodes_separators: true, ..SERVLET };
const NGINX_BEFORE_SERVLET: Backend =
    Backend { parameters: Parameters::DroppedLast, splits_at_backslash: true, ..NGINX };
/// Node's `url.parse`.
const NODE_LEGACY: Backend = Backend { splits_at_backslash: true, ..LITERAL };
/// Node's `new URL`.
const NODE: Backend = Backend { dots: Dots::ResolvedAsUrl, ..NODE_LEGACY };
/// A file server on Windows.
const WINDOWS: Backend = Backend { splits_at_backslash: true, ..NGINX };

const BACKENDS: [Backend; 10] = [
    LITERAL,
    WSGI,
    NGINX,
    SPRING,
    SERVLET,
    DECODING_SERVLET,
    NGINX_BEFORE_SERVLET,
    NODE_LEGACY,
    NODE,
    WINDOWS,
];

/// The readings of `path` other than its normal form. Nearly every path has none.
#[inline]
pub(crate) fn other_readings(path: &str) -> Vec<Reading> {
    let is_plain =
        !path.starts_with("//") && !path.bytes().any(|byte| matches!(byte, b'%' | b';' | b'\\' | b'.'));
    if is_plain || !may_be_read_otherwise(path) { Vec::new() } else { read_by_all(path) }
}

fn may_be_read_otherwise(path: &str) -> bool {
    let escapes_punctuation = |at: usize| {
        split_escape(&path.as_bytes()[at..]).is_some_and(|(byte, _)| is_decodable_punctuation(byte))
    };
    path.starts_with("//")
        || path.contains([';', '\\'])
        || path.match_indices('%').any(|(at, _)| escapes_punctuation(at))
        || has_dot_segment(path)
}

#[cold]
fn read_by_all(path: &str) -> Vec<Reading> {
    let usual = normal(path);
    let escaped = normalise_escapes(path);
    let mut readings = Vec::new();
    for backend in BACKENDS {
        let reading = backend.read(&escaped);
        if reading.path != usual && !readings.contains(&reading) {
            readings.push(reading);
        }
    }
    readings
}

impl Backend {
    fn read(self, path: &str) -> Reading {
        let mut path = path.to_owned();
        if self.parameters == Parameters::DroppedFirst {
            path = without_parameters(&path);
        }
        path = decoded(&path, |byte| self.decodes_separators || !matches!(byte, b'/' | b'\\'));
        if self.splits_at_backslash {
            path = path.replace('\\', "/");
        }
        if self.parameters == Parameters::DroppedLast {
            path = without_parameters(&path);
        }

        let mut segments: Vec<_> = path.split('/').skip(1).collect();
        let has_lost_host = self.dots == Dots::ResolvedAsUrl && path.starts_with("//");
        if has_lost_host {
            segments = segments.into_iter().skip_while(|segment| segment.is_empty()).skip(1).collect();
        }
        Reading { path: format!("/{}", self.dots.apply(segments).join("/")), has_lost_host }
    }
}

impl Dots {
    fn apply(self, segments: Vec<&str>) -> Vec<&str> {
        if self == Self::Kept {
            return segments;
        }
        let mut resolved = Vec::new();
        for segment in segments {
            match segment {
                "" if self == Self::Resolved => {}
                "." => {}
                ".." => {
                    resolved.pop();
                }
                _ => resolved.push(segment),
            }
        }
        resolved
    }
}

fn without_parameters(path: &str) -> String {
    let bare = path.split('/').map(|segment| segment.split_once(';').map_or(segment, |(name, _)| name));
    bare.collect::<Vec<_>>().join("/")
}

/// Whether `byte` is punctuation whose escape a backend may decode, where the normal form keeps it.
fn is_decodable_punctuation(byte: u8) -> bool {
    byte.is_ascii_punctuation() && byte != b'%'
}

/// Decodes the escapes of the `wanted` punctuation in a path that is ASCII.
fn decoded(path: &str, wanted: impl Fn(u8) -> bool) -> String {
    let mut out = String::with_capacity(path.len());
    let mut rest = path.as_bytes();
    while let [first, after_first @ ..] = rest {
        let escape = split_escape(rest).filter(|&(byte, _)| is_decodable_punctuation(byte) && wanted(byte));
        let (byte, after) = escape.unwrap_or((*first, after_first));
        out.push(byte.into());
        rest = after;
    }
    out
}

/// A path in normal form, as a router sees it that ignores case and decodes within each segment.
pub(crate) fn caseless(path: &str) -> Cow<'_, str> {
    if !path.bytes().any(|byte| byte == b'%' || byte.is_ascii_uppercase()) {
        return path.into();
    }
    let mut path = decoded(path, |byte| byte != b'/');
    path.make_ascii_lowercase();
    path.into()
}

/// Chooses what a request for `path` is routed by. `matches` has what its normal form matches, and then what each
/// other reading does.
///
/// That is the first match that `covers` the rules of all the others. If there is none, a path such as
/// `/pay;jsessionid=1` goes as a servlet container reads it, since those make such paths themselves.
pub(crate) fn choose_match<T: Copy>(
    path: &str,
    matches: &[T],
    covers: impl Fn(T, T) -> bool,
) -> Result<T, AmbiguousPath> {
    let covers_all = |&chosen: &T| matches.iter().all(|&other| covers(chosen, other));
    match (matches.iter().copied().find(covers_all), matches) {
        (Some(chosen), _) => Ok(chosen),
        (None, &[_, without_parameters]) if has_only_final_parameters(path) => Ok(without_parameters),
        (None, _) => Err(AmbiguousPath),
    }
}

/// Whether backends differ on nothing but the parameters that follow the last segment.
fn has_only_final_parameters(path: &str) -> bool {
    path.split_once(';').is_some_and(|(bare, parameters)| {
        !bare.ends_with('/') && !may_be_read_otherwise(bare) && !parameters.contains(['/', '\\', '%'])
    })
}
