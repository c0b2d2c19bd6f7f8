//! From stored bytes to text: UTF-8, UTF-16 and GBK.

use std::sync::Arc;

use encoding_rs::{Encoding, GB18030, UTF_8, UTF_16BE, UTF_16LE};

use crate::diagnostic::{File, Place, Report};
use crate::limits;

const BYTE_ORDER_MARK: char = '\u{feff}';
const SAVE_AS_UTF_8: &str = "save the file as UTF-8";

/// Decodes the document called `name`. Returns `None` after reporting an error.
pub(super) fn decode(name: &str, bytes: &[u8], report: &mut Report) -> Option<Arc<File>> {
    if bytes.len() > limits::FILE_BYTES {
        let message = format_args!("the file is larger than {} MiB", limits::FILE_BYTES >> 20);
        report.error("limit", &Place::of_file(name), message, "split it into several files");
        return None;
    }

    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess_unicode(bytes), 0));
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    let bad_character = if is_malformed { char::REPLACEMENT_CHARACTER } else { '\0' };
    let Some(bad_offset) = text.find(bad_character) else {
        return Some(File::new(name, text.trim_start_matches(BYTE_ORDER_MARK).to_owned()));
    };

    let may_be_gbk = encoding == UTF_8 && mark_length == 0;
    if may_be_gbk && let Some(text) = decode_gbk(bytes) {
        let first_chinese = text.find(|character: char| !character.is_ascii()).unwrap_or(0);
        let file = File::new(name, text);
        let at = file.place(first_chinese..first_chinese);
        report.warn("encoding", &at, "the file is not UTF-8, and was read as GBK", SAVE_AS_UTF_8);
        return Some(file);
    }

    let at = File::new(name, text.into_owned()).place(bad_offset..bad_offset);
    report.error("encoding", &at, "the file is not text in UTF-8, UTF-16 or GBK", SAVE_AS_UTF_8);
    None
}

/// The encoding of a file that has no byte-order mark.
///
/// A policy starts with an ASCII character, so in UTF-16 one of its first two bytes is zero.
fn guess_unicode(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    }
}

/// The text, if the bytes are valid GBK and look like Chinese.
fn decode_gbk(bytes: &[u8]) -> Option<String> {
    let text = GB18030.decode_without_bom_handling_and_without_replacement(bytes)?;
    if is_plausibly_chinese(bytes) && !text.contains('\0') { Some(text.into_owned()) } else { None }
}

/// Tells GBK from Latin-1.
///
/// An accented Latin-1 letter and the ASCII letter after it also make a valid GBK pair. In Chinese
/// text nearly every pair has both bytes above ASCII.
fn is_plausibly_chinese(bytes: &[u8]) -> bool {
    let mut high_pairs = 0;
    let mut mixed_pairs = 0;

    let mut rest = bytes.iter();
    while let Some(first) = rest.next() {
        if first.is_ascii() {
            continue;
        }
        match rest.next() {
            Some(second) if second.is_ascii() => mixed_pairs += 1,
            _ => high_pairs += 1,
        }
    }
    high_pairs > mixed_pairs
}
