//! Checks on the names, hosts, paths and headers that a policy declares. Lane spaces and services
//! use them too.

use std::net::IpAddr;

use http::HeaderName;

use crate::diagnostic::{Place, Report};
use crate::format::space::MatchType;
use crate::format::{At, Opt};
use crate::request::host_key;
use crate::{Map, Text};

/// These characters in a declared host suggest a scheme, a port, a wildcard or a path.
const NOT_IN_HOST_NAMES: [char; 4] = [':', '*', '/', ' '];

/// Pairs each item with its name, in order. Of two items with one name the later counts, as in
/// JoyLive, and takes the position of the earlier.
///
/// `name_of` returns an item's name and the item's place. The name is required. Diagnostics call
/// the item a `kind` and its name a `field`.
pub(crate) fn distinct<'a, T>(
    items: impl Iterator<Item = &'a T>,
    kind: &str,
    field: &str,
    name_of: impl Fn(&'a T) -> (&'a Opt<Text>, &'a Place),
    report: &mut Report,
) -> Vec<(&'a At<Text>, &'a T)> {
    let mut kept = Vec::<(&At<Text>, &T)>::new();
    let mut positions = Map::default();

    for item in items {
        let (name, item_at) = name_of(item);
        let Some(name) = name.required(field, item_at, report) else { continue };
        if field == "id" {
            warn_if_id_looks_like_float(name, report);
        }

        let position = *positions.entry(&name.value).or_insert(kept.len());
        if let Some((earlier_name, _)) = kept.get(position) {
            warn_replaces(kind, name, &name.at, &earlier_name.at, report);
            kept[position] = (name, item);
        } else {
            kept.push((name, item));
        }
    }
    kept
}

/// Warns of an id such as `1.0`, whose author probably meant `1`.
fn warn_if_id_looks_like_float(id: &At<Text>, report: &mut Report) {
    if let Some(whole) = id.strip_suffix(".0")
        && whole.parse::<u64>().is_ok()
    {
        let message =
            format_args!("the id `{}` is text, and requests that name `{whole}` do not match it", id.value);
        report.warn("suspicious-id", &id.at, message, format_args!("write `{whole}`"));
    }
}

/// Warns that the declaration at `at` replaces the one at `earlier`.
pub(crate) fn warn_replaces(kind: &str, name: &str, at: &Place, earlier: &Place, report: &mut Report) {
    let message = format_args!("the {kind} `{name}` replaces the one at {earlier}");
    report.warn("duplicate", at, message, "keep one of them");
}

/// Warns that the declaration at `at` replaces an earlier one whose place is not known.
pub(crate) fn warn_replaces_earlier(kind: &str, name: &str, at: &Place, report: &mut Report) {
    let message = format_args!("the {kind} `{name}` replaces an earlier one");
    report.warn("duplicate", at, message, "keep one of them");
}

/// Returns the key under which a domain's host is looked up. Warns if no request can have that host.
pub(crate) fn domain_host(host: &At<Text>, report: &mut Report) -> Text {
    let has_foreign_character = host.contains(NOT_IN_HOST_NAMES);
    if has_foreign_character || host.parse::<IpAddr>().is_ok() {
        report.java(&host.at, "JoyLive looks a domain up by name only", "write a host name");
    }

    let is_bracketed_ipv6 = host.starts_with('[');
    if has_foreign_character && !is_bracketed_ipv6 {
        let message = format_args!("no request has the host `{}`", host.value);
        let help = "write one exact host name, with no scheme, port, wildcard or space";
        report.warn("never-matches", &host.at, message, help);
    }

    host_key(host).into()
}

/// Whether a path with this `matchType` leaves out the paths below it.
pub(crate) fn is_exact(match_type: &Opt<MatchType>, by_default: bool, report: &mut Report) -> bool {
    let Some(match_type) = match_type.as_ref() else { return by_default };

    let exact = match_type.value == MatchType::Equal;
    if exact != by_default {
        let message = "JoyLive ignores `matchType`: HTTP paths are prefixes and RPC paths exact";
        report.java(&match_type.at, message, "remove it");
    }
    exact
}

/// Parses a header name, and reports an error if it is not one.
pub(crate) fn header_name(name: &At<Text>, report: &mut Report) -> Option<HeaderName> {
    let parsed = HeaderName::from_bytes(name.as_bytes()).ok();
    if parsed.is_none() {
        let message = format_args!("`{}` is not a header name", name.value);
        report.error("bad-header", &name.at, message, "use letters, digits and `-`");
    }
    parsed
}
