//! The time left for a request, as it is written in headers.

use std::time::Duration;

use bytes::{BufMut, BytesMut};
use http::{HeaderMap, HeaderName};
use liveway_policy::request::field;

use crate::clock::{Nanos, SECOND};

static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
/// The same for HTTP, in the same format.
pub(crate) static TIMEOUT: HeaderName = HeaderName::from_static("x-liveway-timeout");

const MILLISECOND: Nanos = SECOND / 1_000;
const HOUR: Nanos = 3_600 * SECOND;
const YEAR: Nanos = 366 * 24 * HOUR;

/// Each unit's letter and its length, the shortest first.
const UNITS: [(u8, Nanos); 6] =
    [(b'n', 1), (b'u', 1_000), (b'm', MILLISECOND), (b'S', SECOND), (b'M', 60 * SECOND), (b'H', HOUR)];
/// The format allows eight digits.
const MOST_DIGITS: usize = 8;
const LARGEST_COUNT: u64 = 99_999_999;

pub(crate) fn header(is_grpc: bool) -> &'static HeaderName {
    if is_grpc { &GRPC_TIMEOUT } else { &TIMEOUT }
}

/// The time that a request gives. A value that cannot be read gives none, and more than a year
/// counts as a year.
#[inline]
pub(crate) fn read(headers: &HeaderMap, is_grpc: bool) -> Option<Duration> {
    let (unit, digits) = field(headers, header(is_grpc))?.as_bytes().split_last()?;
    if !(1..=MOST_DIGITS).contains(&digits.len()) || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let count = digits.iter().fold(0, |count, digit| count * 10 + u64::from(digit - b'0'));
    let (_, length) = UNITS.iter().find(|(letter, _)| letter == unit)?;
    Some(Duration::from_nanos(count.saturating_mul(*length).min(YEAR)))
}

/// Writes the time that is `left`, rounded down but never to 0. The unit is the millisecond where
/// that fits, and otherwise the shortest that does.
pub(crate) fn write(left: Nanos, out: &mut BytesMut) {
    let (unit, count) = match left / MILLISECOND {
        millis @ 1..=LARGEST_COUNT => (b'm', millis),
        _ => UNITS
            .iter()
            .map(|&(unit, length)| (unit, left / length))
            .find(|(_, count)| *count <= LARGEST_COUNT)
            .unwrap_or((b'H', LARGEST_COUNT)),
    };
    out.put_slice(itoa::Buffer::new().format(count.max(1)).as_bytes());
    out.put_u8(unit);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_has_at_most_eight_digits_and_never_grows() {
        for (left, text) in [
            (0, "1n"),
            (999_999, "999999n"),
            (250_900_000, "250m"),
            (200_000 * SECOND, "200000S"),
            (Nanos::MAX, "5124095H"),
        ] {
            let mut out = BytesMut::new();
            write(left, &mut out);
            assert_eq!(out, text);
        }
    }

    #[test]
    fn only_digits_and_a_unit_are_a_timeout() {
        let read =
            |text: &str| read(&[(GRPC_TIMEOUT.clone(), text.parse().unwrap())].into_iter().collect(), true);
        assert_eq!(read("2M"), Some(Duration::from_secs(120)));
        assert_eq!(read("99999999H"), Some(Duration::from_secs(366 * 24 * 3_600)));
        for text in ["", "m", "-1m", "+1m", "1", "1s", "123456789m"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
