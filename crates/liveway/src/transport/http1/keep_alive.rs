//! How long a server keeps an idle connection open, by its `Keep-Alive` header.

use std::time::Duration;

use http::{HeaderMap, HeaderName};

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// A connection is given up this long before the server would close it, or at half time if that is later.
const MARGIN: Duration = Duration::from_secs(1);

/// How long a connection may lie idle and still be used, if the response says when the server closes it.
pub(super) fn usable_for(headers: &HeaderMap) -> Option<Duration> {
    let lines = headers.get_all(&KEEP_ALIVE).into_iter().filter_map(|line| line.to_str().ok());
    let timeout = lines.flat_map(|line| line.split([',', ';'])).filter_map(timeout_of).min()?;
    Some(timeout - MARGIN.min(timeout / 2))
}

fn timeout_of(parameter: &str) -> Option<Duration> {
    let (name, value) = parameter.split_once('=')?;
    if !name.trim().eq_ignore_ascii_case("timeout") {
        return None;
    }
    Duration::try_from_secs_f64(value.trim().trim_matches('"').parse().ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_given_up_before_its_server_closes_it() {
        for (value, millis) in [
            ("timeout=5", Some(4_000)),
            ("max=100, Timeout = \"2\"", Some(1_000)),
            ("timeout=1", Some(500)),
            ("timeout=0", Some(0)),
            ("timeout=-1", None),
            ("timeout=1e999", None),
            ("max=5", None),
        ] {
            let headers = HeaderMap::from_iter([(KEEP_ALIVE.clone(), value.parse().unwrap())]);
            assert_eq!(usable_for(&headers), millis.map(Duration::from_millis), "{value}");
        }
    }
}
