//! BFE's primitives by name, and the predicate that each compiles to.

use http::header::USER_AGENT;

use super::arguments::Arguments;
use super::case::Case::{Insensitive, Sensitive};
use super::matcher::Comparison::{Contains, EndsWith, Equals, StartsWith, StartsWithSegments};
use super::matcher::Matcher;
use super::predicate::Predicate::{Address, CookieKey, HeaderKey, QueryKey, Value};
use super::predicate::{AddressRole, Predicate};
use super::subject::Subject;
use super::syntax::{Fault, Invocation};
use crate::diagnostic::suggest;
use crate::pattern::Patterns;

/// Builds a primitive's predicate, taking its arguments from left to right.
type Build = fn(&mut Arguments<'_>) -> Result<Predicate, Fault>;

/// The supported primitives. The help for an unknown name lists the first of them.
const PRIMITIVES: &[(&str, Build)] = &[
    ("default_t", |_| Ok(Predicate::Always)),
    // Host, port and method
    ("req_host_in", |args| Ok(Value(Subject::Host, args.hosts()?))),
    ("req_host_suffix_in", |args| Ok(Value(Subject::Host, args.list(EndsWith, Insensitive)?))),
    ("req_host_regmatch", |args| Ok(Value(Subject::Host, args.pattern()?))),
    ("req_port_in", |args| Ok(Value(Subject::Port, args.list(Equals, Sensitive)?))),
    ("req_method_in", |args| Ok(Value(Subject::Method, args.list(Equals, Insensitive)?))),
    // Path
    ("req_path_in", |args| Ok(Value(Subject::Path, args.list_and_case(Equals)?))),
    ("req_path_prefix_in", |args| Ok(Value(Subject::Path, args.list_and_case(StartsWith)?))),
    ("req_path_suffix_in", |args| Ok(Value(Subject::Path, args.list_and_case(EndsWith)?))),
    ("req_path_contain", |args| Ok(Value(Subject::Path, args.list_and_case(Contains)?))),
    ("req_path_element_prefix_in", |args| Ok(Value(Subject::Path, args.list_and_case(StartsWithSegments)?))),
    ("req_path_regmatch", |args| Ok(Value(Subject::Path, args.pattern()?))),
    ("req_url_regmatch", |args| Ok(Value(Subject::Target, args.pattern()?))),
    // Query
    ("req_query_exist", |_| Ok(QueryKey(Matcher::Anything))),
    ("req_query_key_in", |args| Ok(QueryKey(args.list(Equals, Sensitive)?))),
    ("req_query_key_prefix_in", |args| Ok(QueryKey(args.list(StartsWith, Sensitive)?))),
    ("req_query_value_in", |args| Ok(Value(args.query()?, args.list_and_case(Equals)?))),
    ("req_query_value_prefix_in", |args| Ok(Value(args.query()?, args.list_and_case(StartsWith)?))),
    ("req_query_value_suffix_in", |args| Ok(Value(args.query()?, args.list_and_case(EndsWith)?))),
    ("req_query_value_contain", |args| Ok(Value(args.query()?, args.list_and_case(Contains)?))),
    ("req_query_value_regmatch", |args| Ok(Value(args.query()?, args.pattern()?))),
    ("req_query_value_hash_in", |args| Ok(Value(args.query()?, args.buckets_and_case()?))),
    // Headers
    ("req_header_key_in", |args| Ok(HeaderKey(args.header_names()?))),
    ("req_header_value_in", |args| Ok(Value(args.header()?, args.list_and_case(Equals)?))),
    ("req_header_value_prefix_in", |args| Ok(Value(args.header()?, args.list_and_case(StartsWith)?))),
    ("req_header_value_suffix_in", |args| Ok(Value(args.header()?, args.list_and_case(EndsWith)?))),
    ("req_header_value_contain", |args| Ok(Value(args.header()?, args.list_and_case(Contains)?))),
    ("req_header_value_regmatch", |args| Ok(Value(args.header()?, args.pattern()?))),
    ("req_header_value_hash_in", |args| Ok(Value(args.header()?, args.buckets_and_case()?))),
    ("req_ua_regmatch", |args| Ok(Value(Subject::Header(Some(USER_AGENT)), args.pattern()?))),
    // Cookies
    ("req_cookie_key_in", |args| Ok(CookieKey(args.list(Equals, Sensitive)?))),
    ("req_cookie_value_in", |args| Ok(Value(args.cookie()?, args.list_and_case(Equals)?))),
    ("req_cookie_value_prefix_in", |args| Ok(Value(args.cookie()?, args.list_and_case(StartsWith)?))),
    ("req_cookie_value_suffix_in", |args| Ok(Value(args.cookie()?, args.list_and_case(EndsWith)?))),
    ("req_cookie_value_contain", |args| Ok(Value(args.cookie()?, args.list_and_case(Contains)?))),
    ("req_cookie_value_hash_in", |args| Ok(Value(args.cookie()?, args.buckets_and_case()?))),
    // Addresses
    ("req_cip_range", |args| Ok(Address(AddressRole::Client, vec![args.address_range()?]))),
    ("req_cip_hash_in", |args| Ok(Value(Subject::ClientAddress, args.buckets()?))),
    ("req_cip_trusted", |_| Ok(Predicate::Trusted)),
    ("ses_sip_range", |args| Ok(Address(AddressRole::Peer, vec![args.address_range()?]))),
    ("req_vip_in", |args| Ok(Address(AddressRole::Local, args.address_list()?))),
    ("req_vip_range", |args| Ok(Address(AddressRole::Local, vec![args.address_range()?]))),
    ("ses_vip_range", |args| Ok(Address(AddressRole::Local, vec![args.address_range()?]))),
    // Protocol and TLS
    ("req_proto_secure", |_| Ok(Predicate::Secure)),
    ("req_proto_match", |args| Ok(Value(Subject::Protocol, args.protocol()?))),
    ("ses_tls_sni_in", |args| Ok(Value(Subject::ServerName, args.list(Equals, Insensitive)?))),
    ("ses_tls_client_auth", |_| Ok(Value(Subject::ClientAuthority, Matcher::Anything))),
    ("ses_tls_client_ca_in", |args| Ok(Value(Subject::ClientAuthority, args.list(Equals, Sensitive)?))),
    // Time
    ("bfe_time_range", |args| args.period()),
    ("bfe_periodic_time_range", |args| args.daily_period()),
];

/// BFE's other primitives, each with what it needs and Liveway does not have when it routes.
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

/// Checks the name and the arguments of a primitive, and returns its predicate.
pub(super) fn compile(
    invocation: &Invocation<'_>,
    patterns: &mut Patterns,
    warnings: &mut Vec<Fault>,
) -> Result<Predicate, Fault> {
    let Some((_, build)) = PRIMITIVES.iter().find(|(name, _)| *name == invocation.name) else {
        return Err(no_such_primitive(invocation));
    };

    let mut arguments = Arguments::new(invocation, patterns, warnings);
    let predicate = build(&mut arguments)?;
    arguments.finish()?;
    Ok(predicate)
}

/// The fault for a name that is not in [`PRIMITIVES`].
fn no_such_primitive(invocation: &Invocation<'_>) -> Fault {
    let name = invocation.name;

    if let Some((_, needs)) = UNSUPPORTED.iter().find(|(unsupported, _)| *unsupported == name) {
        let message = format!("`{name}` is not supported: it needs {needs}");
        let help = "only primitives on the request's head, the connection and the clock are supported";
        return Fault::new(invocation.offset, message, help).with_code("unsupported");
    }

    let help = suggest(name, PRIMITIVES.iter().map(|(known, _)| *known));
    Fault::new(invocation.offset, format!("unknown primitive `{name}`"), help)
}
