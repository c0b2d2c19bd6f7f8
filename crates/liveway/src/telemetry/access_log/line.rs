//! One line of the access log.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use liveway_policy::Text;
use serde::{Serialize, Serializer};
use serde_json::ser::Formatter;

/// A text is cut off after this many bytes.
const MAX_TEXT_BYTES: usize = 2_048;
/// Enough for most lines, so that one is allocated once.
const USUAL_LINE_BYTES: usize = 512;

/// The fields, in the order in which they are written. `docs/access-log.md` says what each means.
#[derive(Default, Serialize)]
pub(super) struct Line {
    #[serde(serialize_with = "as_rfc_3339")]
    pub(super) time: Option<SystemTime>,
    pub(super) method: Text,
    pub(super) host: Option<Text>,
    pub(super) path: Text,
    pub(super) status: Option<u16>,
    pub(super) grpc_status: Option<u16>,
    #[serde(rename = "duration_ms", serialize_with = "as_milliseconds")]
    pub(super) duration: Duration,
    pub(super) bytes_received: u64,
    pub(super) bytes_sent: u64,
    pub(super) client_ip: Option<IpAddr>,
    pub(super) service: Option<Text>,
    pub(super) unit: Option<Text>,
    pub(super) cell: Option<Text>,
    pub(super) lane: Option<Text>,
    pub(super) instance: Option<Text>,
    pub(super) attempts: u32,
    pub(super) refusal: Option<&'static str>,
    pub(super) refusal_text: Option<Text>,
    pub(super) error: Option<Text>,
    pub(super) request_id: Option<Text>,
    pub(super) trace_id: Option<Text>,
}

impl Line {
    /// The line as JSON, with its line break.
    pub(super) fn to_json(&self) -> Vec<u8> {
        let mut json = Vec::with_capacity(USUAL_LINE_BYTES);
        // Writing to a `Vec` cannot fail, and neither can any of the fields.
        let _ = self.serialize(&mut serde_json::Serializer::with_formatter(&mut json, SingleLine));
        json.push(b'\n');
        json
    }
}

/// The start of a text, so that a line has a bound.
pub(super) fn shortened(text: &str) -> Text {
    text[..text.floor_char_boundary(MAX_TEXT_BYTES)].into()
}

fn as_rfc_3339<S: Serializer>(time: &Option<SystemTime>, serializer: S) -> Result<S::Ok, S::Error> {
    match time.and_then(|time| Timestamp::try_from(time).ok()) {
        Some(time) => serializer.collect_str(&format_args!("{time:.3}")),
        None => serializer.serialize_none(),
    }
}

fn as_milliseconds<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_micros() as f64 / 1_000.0)
}

/// JSON that also escapes what JSON allows, but some readers take for a line break or a terminal's command.
struct SingleLine;

impl Formatter for SingleLine {
    fn write_string_fragment<W: ?Sized + io::Write>(
        &mut self,
        writer: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        let is_escaped =
            |character: char| character.is_control() || matches!(character, '\u{2028}' | '\u{2029}');
        while let Some((at, character)) = text.char_indices().find(|&(_, character)| is_escaped(character)) {
            write!(writer, "{}\\u{:04x}", &text[..at], u32::from(character))?;
            text = &text[at + character.len_utf8()..];
        }
        writer.write_all(text.as_bytes())
    }
}
