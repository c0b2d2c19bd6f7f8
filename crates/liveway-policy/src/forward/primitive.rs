//! The names and arguments of BFE's primitives.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use http::HeaderName;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::syntax::{Fault, Invocation, Literal};
use super::test::{Address, Check, Fit, Subject, Test, as_number, upper};
use crate::diagnostic::suggest;
use crate::pattern::{Dialect, Patterns};

type Build = fn(&mut Arguments<'_>) -> Result<Test, Fault>;

/// A subject, and how a list is compared with it when the last argument says whether to ignore case.
macro_rules! list {
    ($subject:ident, $fit:ident) => {
        |given| Ok(Test::Value(given.$subject()?, given.list(Fit::$fit, None)?))
    };
}

const PRIMITIVES: &[(&str, Build)] = &[
    ("default_t", |_| Ok(Test::Always)),
    ("req_host_in", |given| Ok(Test::Value(Subject::Host, given.hosts()?))),
    ("req_host_suffix_in", |given| Ok(Test::Value(Subject::Host, given.list(Fit::Suffix, Some(true))?))),
    ("req_host_regmatch", |given| Ok(Test::Value(Subject::Host, given.pattern()?))),
    ("req_port_in", |given| Ok(Test::Value(Subject::Port, given.list(Fit::Whole, Some(false))?))),
    ("req_method_in", |given| Ok(Test::Value(Subject::Method, given.list(Fit::Whole, Some(true))?))),
    ("req_path_in", list!(path, Whole)),
    ("req_path_prefix_in", list!(path, Prefix)),
    ("req_path_suffix_in", list!(path, Suffix)),
    ("req_path_contain", list!(path, Part)),
    ("req_path_element_prefix_in", list!(path, Segments)),
    ("req_path_regmatch", |given| Ok(Test::Value(Subject::Path, given.pattern()?))),
    ("req_url_regmatch", |given| Ok(Test::Value(Subject::Target, given.pattern()?))),
    ("req_query_exist", |_| Ok(Test::QueryKey(Check::list(Fit::Prefix, "", false)))),
    ("req_query_key_in", |given| Ok(Test::QueryKey(given.list(Fit::Whole, Some(false))?))),
    ("req_query_key_prefix_in", |given| Ok(Test::QueryKey(given.list(Fit::Prefix, Some(false))?))),
    ("req_query_value_in", list!(query, Whole)),
    ("req_query_value_prefix_in", list!(query, Prefix)),
    ("req_query_value_suffix_in", list!(query, Suffix)),
    ("req_query_value_contain", list!(query, Part)),
    ("req_query_value_regmatch", |given| Ok(Test::Value(given.query()?, given.pattern()?))),
    ("req_query_value_hash_in", |given| Ok(Test::Value(given.query()?, given.buckets(None)?))),
    ("req_header_key_in", |given| Ok(Test::HeaderKey(given.text()?.split('|').filter_map(header).collect()))),
    ("req_header_value_in", list!(header, Whole)),
    ("req_header_value_prefix_in", list!(header, Prefix)),
    ("req_header_value_suffix_in", list!(header, Suffix)),
    ("req_header_value_contain", list!(header, Part)),
    ("req_header_value_regmatch", |given| Ok(Test::Value(given.header()?, given.pattern()?))),
    ("req_header_value_hash_in", |given| Ok(Test::Value(given.header()?, given.buckets(None)?))),
    ("req_ua_regmatch", |given| Ok(Test::Value(Subject::Header(header("user-agent")), given.pattern()?))),
    ("req_cookie_key_in", |given| Ok(Test::CookieKey(given.list(Fit::Whole, Some(false))?))),
    ("req_cookie_value_in", list!(cookie, Whole)),
    ("req_cookie_value_prefix_in", list!(cookie, Prefix)),
    ("req_cookie_value_suffix_in", list!(cookie, Suffix)),
    ("req_cookie_value_contain", list!(cookie, Part)),
    ("req_cookie_value_hash_in", |given| Ok(Test::Value(given.cookie()?, given.buckets(None)?))),
    ("req_cip_range", |given| given.range(Address::Client)),
    ("req_cip_hash_in", |given| Ok(Test::Value(Subject::ClientAddress, given.buckets(Some(false))?))),
    ("req_cip_trusted", |_| Ok(Test::Trusted)),
    ("ses_sip_range", |given| given.range(Address::Peer)),
    ("req_vip_in", |given| given.local_addresses()),
    ("req_vip_range", |given| given.range(Address::Local)),
    ("ses_vip_range", |given| given.range(Address::Local)),
    ("req_proto_secure", |_| Ok(Test::Secure)),
    ("req_proto_match", |given| {
        let items = vec![upper(given.text()?.as_bytes()).to_vec().into()];
        Ok(Test::Value(Subject::Protocol, Check::List { fit: Fit::Whole, items, any_case: true }))
    }),
    ("ses_tls_sni_in", |given| Ok(Test::Value(Subject::ServerName, given.list(Fit::Whole, Some(true))?))),
    ("ses_tls_client_auth", |_| {
        Ok(Test::Value(Subject::ClientAuthority, Check::list(Fit::Prefix, "", false)))
    }),
    ("ses_tls_client_ca_in", |given| {
        Ok(Test::Value(Subject::ClientAuthority, given.list(Fit::Whole, Some(false))?))
    }),
    ("bfe_time_range", |given| given.period()),
    ("bfe_periodic_time_range", |given| given.hours()),
];

/// BFE's other primitives, and what they need.
const UNSUPPORTED: &[(&str, &str)] = &[
    ("res_code_in", "the response"),
    ("res_header_key_in", "the response"),
    ("res_header_value_in", "the response"),
    ("req_host_tag_in", "BFE's host table"),
    ("req_tag_match", "the tags of BFE's modules"),
    ("req_context_value_in", "the context of BFE's modules"),
    ("req_body_json_in", "the request's body"),
    ("req_body_json_prefix_in", "the request's body"),
];

pub(super) fn compile(
    call: &Invocation<'_>,
    patterns: &mut Patterns,
    warnings: &mut Vec<Fault>,
) -> Result<Test, Fault> {
    let name = call.name;
    if let Some((_, needs)) = UNSUPPORTED.iter().find(|(own, _)| *own == name) {
        let help = "only primitives on the request's head, the connection and the clock are supported";
        return Err(Fault {
            code: "unsupported",
            ..Fault::new(call.offset, format!("`{name}` is not supported: it needs {needs}"), help)
        });
    }
    let unknown = || {
        Fault::new(
            call.offset,
            format!("unknown primitive `{name}`"),
            suggest(name, PRIMITIVES.iter().map(|(name, _)| *name)),
        )
    };
    let (_, build) = PRIMITIVES.iter().find(|(own, _)| *own == name).ok_or_else(unknown)?;
    let mut given = Arguments { call, taken: 0, patterns, warnings };
    let test = build(&mut given)?;
    match call.arguments.get(given.taken) {
        Some((_, offset)) => {
            Err(Fault::new(*offset, format!("`{name}` takes {} arguments", given.taken), "remove this one"))
        }
        None => Ok(test),
    }
}

/// No request has a header whose name is not one.
fn header(name: &str) -> Option<HeaderName> {
    HeaderName::from_bytes(name.as_bytes()).ok()
}

struct Arguments<'a> {
    call: &'a Invocation<'a>,
    taken: usize,
    patterns: &'a mut Patterns,
    warnings: &'a mut Vec<Fault>,
}

impl<'a> Arguments<'a> {
    /// A fault of the argument that was taken last.
    fn fault(&self, message: impl Into<String>, help: &str) -> Fault {
        let argument = self.call.arguments.get(self.taken.wrapping_sub(1));
        Fault::new(argument.map_or(self.call.offset, |(_, offset)| *offset), message, help)
    }

    fn text(&mut self) -> Result<&'a str, Fault> {
        self.taken += 1;
        match self.call.arguments.get(self.taken - 1) {
            Some((Literal::Text(text), _)) => Ok(text),
            _ => Err(self.fault(
                format!("argument {} of `{}` must be a string", self.taken, self.call.name),
                "write one in double quotes",
            )),
        }
    }

    /// Whether case is ignored: `fixed` by the primitive, or else its last argument.
    fn any_case(&mut self, fixed: Option<bool>) -> Result<bool, Fault> {
        let (None, Some((literal, _))) = (fixed, self.call.arguments.get(self.taken)) else {
            if fixed.is_none() {
                let message =
                    format!("`{}` lacks its last argument, which BFE needs; case counts", self.call.name);
                self.warnings
                    .push(Fault { code: "missing-argument", ..self.fault(message, "add `, false`") });
            }
            return Ok(fixed.unwrap_or(false));
        };
        self.taken += 1;
        match literal {
            Literal::Flag(flag) => Ok(*flag),
            Literal::Text(_) => Err(self.fault("expected `true` or `false`", "write it without quotes")),
        }
    }

    fn path(&self) -> Result<Subject, Fault> {
        Ok(Subject::Path)
    }

    fn query(&mut self) -> Result<Subject, Fault> {
        Ok(Subject::Query(self.text()?.into()))
    }

    fn header(&mut self) -> Result<Subject, Fault> {
        Ok(Subject::Header(header(self.text()?)))
    }

    fn cookie(&mut self) -> Result<Subject, Fault> {
        Ok(Subject::Cookie(self.text()?.into()))
    }

    fn list(&mut self, fit: Fit, any_case: Option<bool>) -> Result<Check, Fault> {
        Ok(Check::list(fit, self.text()?, self.any_case(any_case)?))
    }

    fn hosts(&mut self) -> Result<Check, Fault> {
        let list = self.text()?;
        if list.split('|').any(|host| host.contains(':') && !(host.starts_with('[') && host.ends_with(']'))) {
            return Err(self.fault("a host cannot have a port here", "test the port with `req_port_in`"));
        }
        Ok(Check::list(Fit::Whole, list, true))
    }

    fn pattern(&mut self) -> Result<Check, Fault> {
        let text = self.text()?;
        let compiled = self.patterns.compile(text, Dialect::Go);
        compiled
            .map(Check::Pattern)
            .map_err(|cause| self.fault(format!("not a regular expression: {cause}"), "the dialect is Go's"))
    }

    fn buckets(&mut self, any_case: Option<bool>) -> Result<Check, Fault> {
        let range = |item: &str| {
            let item = item.replace(' ', "");
            let (from, to) = item.split_once('-').unwrap_or((&item, &item));
            Some(from.parse::<u64>().ok()?..=to.parse().ok()?)
                .filter(|range| !range.is_empty() && *range.end() < 10_000)
        };
        let ranges = self.text()?.split('|').map(range).collect::<Option<_>>();
        let ranges = ranges.ok_or_else(|| {
            self.fault("not a list of buckets", "write numbers and ranges from 0 to 9999, as in `7|100-199`")
        })?;
        Ok(Check::Buckets { ranges, any_case: self.any_case(any_case)? })
    }

    fn address(&self, text: &str) -> Result<IpAddr, Fault> {
        text.parse()
            .map(|address: IpAddr| address.to_canonical())
            .map_err(|_| self.fault(format!("`{text}` is not an IP address"), "write one, with no `/`"))
    }

    fn range(&mut self, address: Address) -> Result<Test, Fault> {
        let (from, to) = (
            self.text().and_then(|text| self.address(text))?,
            self.text().and_then(|text| self.address(text))?,
        );
        if from.is_ipv4() != to.is_ipv4() || from > to {
            return Err(
                self.fault("these addresses are not a range", "write two of one family, the lower first")
            );
        }
        Ok(Test::Address(address, vec![as_number(from)..=as_number(to)]))
    }

    fn local_addresses(&mut self) -> Result<Test, Fault> {
        let addresses =
            self.text()?.split('|').map(|text| self.address(text).map(|one| as_number(one)..=as_number(one)));
        Ok(Test::Address(Address::Local, addresses.collect::<Result<_, _>>()?))
    }

    /// Seconds since 1970 of `date` followed by the argument, and its zone's seconds east of UTC.
    fn moment(&mut self, date: &str, form: &str) -> Result<(i64, i64), Fault> {
        let text = format!("{date}{}", self.text()?).to_ascii_uppercase();
        let parse = || {
            let (digits, zone) = text
                .split_at_checked(14)
                .filter(|(digits, _)| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
            let hours = match *zone.as_bytes() {
                [b'Z'] => 0,
                [letter @ b'A'..=b'I'] => i64::from(letter - b'A') + 1,
                [letter @ b'K'..=b'M'] => i64::from(letter - b'K') + 10,
                [letter @ b'N'..=b'Y'] => -i64::from(letter - b'N') - 1,
                _ => return None,
            };
            let time = DateTime::strptime("%Y%m%d%H%M%S", digits).ok().filter(|_| !digits.ends_with("60"))?;
            let epoch = Offset::UTC.to_datetime(jiff::Timestamp::UNIX_EPOCH);
            Some((time.duration_since(epoch).as_secs() - hours * 3600, hours * 3600))
        };
        parse().ok_or_else(|| {
            self.fault(
                "not a time",
                &format!("write {form} and a zone letter, such as Z for UTC or H for UTC+8"),
            )
        })
    }

    fn ordered(&self, range: RangeInclusive<i64>) -> Result<RangeInclusive<i64>, Fault> {
        if range.is_empty() {
            Err(self.fault("the range ends before it starts", "put the earlier time first"))
        } else {
            Ok(range)
        }
    }

    fn period(&mut self) -> Result<Test, Fault> {
        let range = self.moment("", "yyyyMMddHHmmss")?.0..=self.moment("", "yyyyMMddHHmmss")?.0;
        self.ordered(range).map(Test::Period)
    }

    fn hours(&mut self) -> Result<Test, Fault> {
        let ((from, zone), (to, other_zone)) =
            (self.moment("19700101", "HHmmss")?, self.moment("19700101", "HHmmss")?);
        if zone != other_zone {
            return Err(self.fault("the two times have different zones", "give them one zone letter"));
        }
        let seconds = self.ordered(from + zone..=to + zone)?;
        if self.text()?.is_empty() {
            Ok(Test::Daily { seconds, zone })
        } else {
            Err(self.fault("the only period is a day", "write `\"\"`"))
        }
    }
}
