//! Takes a primitive's arguments one after another, and checks each.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use http::HeaderName;

use super::case::Case;
use super::matcher::{BUCKET_COUNT, Comparison, Matcher};
use super::predicate::{AddressRange, Predicate};
use super::subject::Subject;
use super::syntax::{Fault, Invocation, Literal};
use super::time::{DATE_TIME_DIGITS, TIME_OF_DAY_DIGITS, ZonedTime};
use crate::pattern::{Dialect, Patterns};

/// What separates the items of a list within one string argument.
const ITEM_SEPARATOR: char = '|';

/// The arguments of one invocation. Each method takes the next one or more of them.
pub(super) struct Arguments<'a> {
    invocation: &'a Invocation<'a>,
    /// How many arguments have been taken.
    taken: usize,
    patterns: &'a mut Patterns,
    warnings: &'a mut Vec<Fault>,
}

impl<'a> Arguments<'a> {
    pub(super) fn new(
        invocation: &'a Invocation<'a>,
        patterns: &'a mut Patterns,
        warnings: &'a mut Vec<Fault>,
    ) -> Self {
        Self { invocation, taken: 0, patterns, warnings }
    }

    /// Fails if an argument has not been taken.
    pub(super) fn finish(self) -> Result<(), Fault> {
        let Some(extra) = self.invocation.arguments.get(self.taken) else { return Ok(()) };
        let message = format!("`{}` takes {} arguments", self.invocation.name, self.taken);
        Err(Fault::new(extra.offset, message, "remove this one"))
    }

    /// Takes the name of a query parameter.
    pub(super) fn query(&mut self) -> Result<Subject, Fault> {
        Ok(Subject::Query(self.text()?.into()))
    }

    /// Takes the name of a header.
    pub(super) fn header(&mut self) -> Result<Subject, Fault> {
        Ok(Subject::Header(header_name(self.text()?)))
    }

    /// Takes the name of a cookie.
    pub(super) fn cookie(&mut self) -> Result<Subject, Fault> {
        Ok(Subject::Cookie(self.text()?.into()))
    }

    /// Takes a list of header names, and leaves out the invalid ones.
    pub(super) fn header_names(&mut self) -> Result<Vec<HeaderName>, Fault> {
        Ok(self.text()?.split(ITEM_SEPARATOR).filter_map(header_name).collect())
    }

    /// Takes a list, for a primitive that fixes whether case counts.
    pub(super) fn list(&mut self, comparison: Comparison, case: Case) -> Result<Matcher, Fault> {
        Ok(Matcher::list(comparison, self.text()?.split(ITEM_SEPARATOR), case))
    }

    /// Takes a list, and the flag that says whether to ignore case.
    pub(super) fn list_and_case(&mut self, comparison: Comparison) -> Result<Matcher, Fault> {
        let items = self.text()?.split(ITEM_SEPARATOR);
        let case = self.case()?;
        Ok(Matcher::list(comparison, items, case))
    }

    /// Takes a list of hosts without ports.
    pub(super) fn hosts(&mut self) -> Result<Matcher, Fault> {
        let hosts = self.text()?.split(ITEM_SEPARATOR);
        if hosts.clone().any(has_port) {
            return Err(self.fault("a host cannot have a port here", "test the port with `req_port_in`"));
        }
        Ok(Matcher::list(Comparison::Equals, hosts, Case::Insensitive))
    }

    /// Takes the name of one protocol. It is not a list, so a `|` is part of the name.
    pub(super) fn protocol(&mut self) -> Result<Matcher, Fault> {
        Ok(Matcher::list(Comparison::Equals, [self.text()?], Case::Insensitive))
    }

    /// Takes a regular expression.
    pub(super) fn pattern(&mut self) -> Result<Matcher, Fault> {
        let text = self.text()?;
        match self.patterns.compile(text, Dialect::Go) {
            Ok(pattern) => Ok(Matcher::Pattern(pattern)),
            Err(cause) => {
                Err(self.fault(format!("not a regular expression: {cause}"), "the dialect is Go's"))
            }
        }
    }

    /// Takes a list of hash buckets, for a primitive in which case counts.
    pub(super) fn buckets(&mut self) -> Result<Matcher, Fault> {
        Ok(Matcher::Buckets { ranges: self.bucket_ranges()?, case: Case::Sensitive })
    }

    /// Takes a list of hash buckets, and the flag that says whether to ignore case.
    pub(super) fn buckets_and_case(&mut self) -> Result<Matcher, Fault> {
        let ranges = self.bucket_ranges()?;
        let case = self.case()?;
        Ok(Matcher::Buckets { ranges, case })
    }

    /// Takes the first and the last address of a range.
    pub(super) fn address_range(&mut self) -> Result<AddressRange, Fault> {
        let first = self.address()?;
        let last = self.address()?;
        if first.is_ipv4() != last.is_ipv4() || first > last {
            return Err(
                self.fault("these addresses are not a range", "write two of one family, the lower first")
            );
        }
        Ok(AddressRange::new(first, last))
    }

    /// Takes a list of addresses, and returns each as a range of one.
    pub(super) fn address_list(&mut self) -> Result<Vec<AddressRange>, Fault> {
        let mut ranges = Vec::new();
        for item in self.text()?.split(ITEM_SEPARATOR) {
            let address = self.parse_address(item)?;
            ranges.push(AddressRange::new(address, address));
        }
        Ok(ranges)
    }

    /// Takes the date and time at which a period starts, and those at which it ends.
    pub(super) fn period(&mut self) -> Result<Predicate, Fault> {
        let start = self.date_time()?;
        let end = self.date_time()?;
        self.time_range(start.unix_seconds(), end.unix_seconds()).map(Predicate::Period)
    }

    /// Takes two times of day in one zone, and the period, which must be `""` for a day.
    pub(super) fn daily_period(&mut self) -> Result<Predicate, Fault> {
        let start = self.time_of_day()?;
        let end = self.time_of_day()?;
        if start.zone_offset != end.zone_offset {
            return Err(self.fault("the two times have different zones", "give them one zone letter"));
        }
        let seconds = self.time_range(start.local_seconds, end.local_seconds)?;

        let period = self.text()?;
        if !period.is_empty() {
            return Err(self.fault("the only period is a day", "write `\"\"`"));
        }
        Ok(Predicate::Daily { seconds, zone_offset: start.zone_offset })
    }

    /// Takes a string.
    fn text(&mut self) -> Result<&'a str, Fault> {
        let argument = self.invocation.arguments.get(self.taken);
        self.taken += 1;

        if let Some(Literal::Text(text)) = argument.map(|argument| &argument.value) {
            return Ok(text);
        }
        let message = format!("argument {} of `{}` must be a string", self.taken, self.invocation.name);
        Err(self.fault(message, "write one in double quotes"))
    }

    /// Takes the flag that says whether to ignore case. If it is left out, case counts.
    fn case(&mut self) -> Result<Case, Fault> {
        let Some(argument) = self.invocation.arguments.get(self.taken) else {
            let name = self.invocation.name;
            let message = format!("`{name}` lacks its last argument, which BFE needs; case counts");
            self.warnings.push(self.fault(message, "add `, false`").with_code("missing-argument"));
            return Ok(Case::Sensitive);
        };
        self.taken += 1;

        match argument.value {
            Literal::Flag(true) => Ok(Case::Insensitive),
            Literal::Flag(false) => Ok(Case::Sensitive),
            Literal::Text(_) => Err(self.fault("expected `true` or `false`", "write it without quotes")),
        }
    }

    fn bucket_ranges(&mut self) -> Result<Vec<RangeInclusive<u64>>, Fault> {
        let ranges: Option<_> = self.text()?.split(ITEM_SEPARATOR).map(parse_bucket_range).collect();
        let help = "write numbers and ranges from 0 to 9999, as in `7|100-199`";
        ranges.ok_or_else(|| self.fault("not a list of buckets", help))
    }

    fn address(&mut self) -> Result<IpAddr, Fault> {
        let text = self.text()?;
        self.parse_address(text)
    }

    fn parse_address(&self, text: &str) -> Result<IpAddr, Fault> {
        match text.parse::<IpAddr>() {
            Ok(address) => Ok(address.to_canonical()),
            Err(_) => Err(self.fault(format!("`{text}` is not an IP address"), "write one, with no `/`")),
        }
    }

    fn date_time(&mut self) -> Result<ZonedTime, Fault> {
        ZonedTime::parse_date_time(self.text()?).ok_or_else(|| self.not_a_time(DATE_TIME_DIGITS))
    }

    fn time_of_day(&mut self) -> Result<ZonedTime, Fault> {
        ZonedTime::parse_time_of_day(self.text()?).ok_or_else(|| self.not_a_time(TIME_OF_DAY_DIGITS))
    }

    fn not_a_time(&self, digits: &str) -> Fault {
        self.fault(
            "not a time",
            format!("write {digits} and a zone letter, such as Z for UTC or H for UTC+8"),
        )
    }

    fn time_range(&self, start: i64, end: i64) -> Result<RangeInclusive<i64>, Fault> {
        if start > end {
            return Err(self.fault("the range ends before it starts", "put the earlier time first"));
        }
        Ok(start..=end)
    }

    /// A fault at the argument that was taken last or, if that is missing, at the primitive's name.
    fn fault(&self, message: impl Into<String>, help: impl Into<String>) -> Fault {
        let last_taken = self.taken.checked_sub(1).and_then(|index| self.invocation.arguments.get(index));
        let offset = last_taken.map_or(self.invocation.offset, |argument| argument.offset);
        Fault::new(offset, message, help)
    }
}

/// An invalid header name is not a fault: no request has such a header.
fn header_name(name: &str) -> Option<HeaderName> {
    HeaderName::from_bytes(name.as_bytes()).ok()
}

fn has_port(host: &str) -> bool {
    let is_ipv6_address = host.starts_with('[') && host.ends_with(']');
    host.contains(':') && !is_ipv6_address
}

/// Parses one bucket such as `7`, or a range such as `100-199`. Spaces are ignored.
fn parse_bucket_range(item: &str) -> Option<RangeInclusive<u64>> {
    let item = item.replace(' ', "");
    let (first, last) = item.split_once('-').unwrap_or((&item, &item));

    let first: u64 = first.parse().ok()?;
    let last: u64 = last.parse().ok()?;
    (first <= last && last < BUCKET_COUNT).then_some(first..=last)
}
