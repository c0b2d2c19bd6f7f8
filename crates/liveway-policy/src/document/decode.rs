//! From stored bytes to text: UTF-8, UTF-16 and GBK.

use std::sync::Arc;

use encoding_rs::{Encoding, GB18030, UTF_8, UTF_16BE, UTF_16LE};

use super::Document;
use crate::diagnostic::{File, Report};
use crate::limits;

const HELP: &str = "save the file as UTF-8";

pub(super) fn decode(document: &Document, report: &mut Report) -> Option<Arc<File>> {
    let (name, bytes) = (document.name(), document.content());
    if bytes.len() > limits::FILE_BYTES {
        let message = format_args!("the file is larger than {} MiB", limits::FILE_BYTES >> 20);
        report.error(
            "limit",
            &File::new(name, String::new()).place(0..0),
            message,
            "split it into several files",
        );
        return None;
    }
    // Without a mark, UTF-16 shows in the zero half of the first character, which is ASCII.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let fault = if malformed { text.find(char::REPLACEMENT_CHARACTER) } else { text.find('\0') };
    let Some(fault) = fault else {
        return Some(File::new(name, text.trim_start_matches('\u{feff}').to_owned()));
    };

    if (encoding, mark) == (UTF_8, 0)
        && let Some(chinese) = GB18030.decode_without_bom_handling_and_without_replacement(bytes)
        && is_plausibly_chinese(bytes)
        && !chinese.contains('\0')
    {
        let file = File::new(name, chinese.into_owned());
        let first = file.text.find(|character: char| !character.is_ascii()).unwrap_or(0);
        report.warn(
            "encoding",
            &file.place(first..first),
            "the file is not UTF-8, and was read as GBK",
            HELP,
        );
        return Some(file);
    }
    let place = File::new(name, text.into_owned()).place(fault..fault);
    report.error("encoding", &place, "the file is not text in UTF-8, UTF-16 or GBK", HELP);
    None
}

/// An accented Latin-1 letter and the ASCII letter after it also make a valid GBK pair. In Chinese
/// text nearly every pair has both bytes above ASCII.
fn is_plausibly_chinese(bytes: &[u8]) -> bool {
    let (mut common, mut rare) = (0, 0);
    let mut rest = bytes.iter();
    while rest.any(|byte| !byte.is_ascii()) {
        *if rest.next().is_some_and(u8::is_ascii) { &mut rare } else { &mut common } += 1;
    }
    common > rare
}
