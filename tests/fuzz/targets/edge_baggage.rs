//! An edge notices every routing key in a client's baggage, and its filters leave none behind.
#![no_main]

// The module is private to `liveway`, so it is compiled here.
#[path = "../../../crates/liveway/src/context/lenient.rs"]
mod lenient;

use http::{HeaderMap, HeaderValue};
use lenient::{BAGGAGE, Fingerprint, is_disguised, remove_members, sent_in, without_disguised};
use liveway_policy::baggage::members;
use liveway_policy::keys::is_routing_key;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(value) = HeaderValue::from_bytes(bytes) else { return };
    let mut headers = HeaderMap::from_iter([(BAGGAGE.clone(), value)]);
    let line = String::from_utf8_lossy(bytes);

    let noticed = sent_in(&headers);
    let plain = without_disguised(&line).unwrap_or_else(|| line.into_owned());
    for member in members(&plain) {
        assert!(!is_disguised(member.key, member.properties));
        if is_routing_key(member.key) {
            assert!(noticed.contains(&Fingerprint::of(member.key, member.value)));
        }
    }

    remove_members(&mut headers, |member| is_routing_key(member.key));
    for line in headers.get_all(&BAGGAGE) {
        for member in members(&String::from_utf8_lossy(line.as_bytes())) {
            assert!(!is_routing_key(member.key) && !is_disguised(member.key, member.properties));
        }
    }
});
