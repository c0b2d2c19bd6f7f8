//! Compiles a subdomain: the host and the backend of a live domain in one unit.

use http::HeaderValue;

use crate::Text;
use crate::diagnostic::Report;
use crate::format::space as written;
use crate::instance::parse_address;
use crate::space::declaration::domain_host;
use crate::space::domain::Subdomain;
use crate::space::live_space::Space;
use crate::space::spaces::Spaces;

/// Compiles a subdomain of `parent_host`. Returns it with the key under which its host is looked up.
pub(super) fn compile(
    written: &written::Subdomain,
    parent_host: &str,
    spaces: &Spaces,
    space: &Space,
    report: &mut Report,
) -> Option<(Text, Subdomain)> {
    let unit_name = written.unit.required("unit", &written.at, report)?;
    let Some(unit) = find_unit(unit_name, spaces, space) else {
        report.dangling(&unit_name.at, "unit", unit_name, spaces.unit_codes(space));
        return None;
    };

    let host = match written.host.given() {
        Some(host) => domain_host(host, report),
        None => {
            report.java(&written.at, "JoyLive cannot load a subdomain without a `host`", "write it out");
            default_host(unit_name, parent_host)
        }
    };

    let backend = written.backend.text();
    let address = parse_address(&backend_url(backend, &host));
    let (Ok((secure, authority)), Ok(host_header)) = (address, HeaderValue::from_str(&host)) else {
        let message = format_args!("`{host}` with the backend `{backend}` is not an address");
        let help = "write `:port`, `host:port` or a URL";
        report.error("bad-address", written.backend.at(&written.at), message, help);
        return None;
    };

    let secure = has_scheme(backend).then_some(secure);
    Some((host, Subdomain { unit, host: host_header, secure, backend: authority }))
}

/// Finds a unit by its exact code. Failing that, `name` may be a unit's decorator or code as a host
/// name spells it: in any case, and with `-` for `_`.
fn find_unit(name: &str, spaces: &Spaces, space: &Space) -> Option<usize> {
    let is_spelt_by_name = |text: &str| text.replace('_', "-").eq_ignore_ascii_case(name);
    let matches_loosely = |&unit: &usize| {
        let unit = &spaces.units[unit];
        is_spelt_by_name(&unit.decorator) || is_spelt_by_name(&unit.code)
    };

    spaces.unit(space, name).or_else(|| space.units.iter().copied().find(matches_loosely))
}

fn default_host(unit_name: &str, parent_host: &str) -> Text {
    let prefix = unit_name.to_ascii_lowercase().replace('_', "-");
    format!("{prefix}-{parent_host}").into()
}

/// Completes a backend, which may be empty, `:port`, `host:port` or already a URL.
fn backend_url(backend: &str, host: &str) -> String {
    if has_scheme(backend) {
        backend.to_owned()
    } else if backend.is_empty() || backend.starts_with(':') {
        format!("http://{host}{backend}")
    } else {
        format!("http://{backend}")
    }
}

fn has_scheme(backend: &str) -> bool {
    backend.contains("://")
}
