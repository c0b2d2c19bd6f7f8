//! Times as BFE's primitives write them: digits, and a letter for the zone.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

const SECONDS_PER_HOUR: i64 = 3_600;
pub(super) const SECONDS_PER_DAY: i64 = 24 * SECONDS_PER_HOUR;

/// The digits of a date and a time, as messages show them.
pub(super) const DATE_TIME_DIGITS: &str = "yyyyMMddHHmmss";
/// The digits of a time of day, as messages show them.
pub(super) const TIME_OF_DAY_DIGITS: &str = "HHmmss";

/// What the clocks of some zone show.
pub(super) struct ZonedTime {
    /// The seconds since those clocks showed the start of 1970.
    pub(super) local_seconds: i64,
    /// How many seconds the zone is east of UTC.
    pub(super) zone_offset: i64,
}

impl ZonedTime {
    /// Parses a date and a time, such as `20240131235959H`.
    pub(super) fn parse_date_time(text: &str) -> Option<Self> {
        let (digits, zone) = text.split_at_checked(DATE_TIME_DIGITS.len())?;
        let zone_offset = zone_hours(zone)? * SECONDS_PER_HOUR;

        // `strptime` is more lenient than BFE: it accepts padding, and a leap second.
        let is_all_digits = digits.bytes().all(|byte| byte.is_ascii_digit());
        let is_leap_second = digits.ends_with("60");
        if !is_all_digits || is_leap_second {
            return None;
        }

        let time = DateTime::strptime("%Y%m%d%H%M%S", digits).ok()?;
        let epoch = Offset::UTC.to_datetime(Timestamp::UNIX_EPOCH);
        Some(Self { local_seconds: time.duration_since(epoch).as_secs(), zone_offset })
    }

    /// Parses a time of day, such as `235959H`. It is taken to be on the first day of 1970, so its
    /// `local_seconds` are the seconds since midnight.
    pub(super) fn parse_time_of_day(text: &str) -> Option<Self> {
        Self::parse_date_time(&format!("19700101{text}"))
    }

    /// The seconds since 1970 in UTC.
    pub(super) fn unix_seconds(&self) -> i64 {
        self.local_seconds - self.zone_offset
    }
}

/// How many hours a military zone letter, in either case, is east of UTC. There is no zone `J`.
fn zone_hours(zone: &str) -> Option<i64> {
    let [letter] = zone.as_bytes() else { return None };
    match letter.to_ascii_uppercase() {
        b'Z' => Some(0),
        letter @ b'A'..=b'I' => Some(1 + i64::from(letter - b'A')),
        letter @ b'K'..=b'M' => Some(10 + i64::from(letter - b'K')),
        letter @ b'N'..=b'Y' => Some(-1 - i64::from(letter - b'N')),
        _ => None,
    }
}
