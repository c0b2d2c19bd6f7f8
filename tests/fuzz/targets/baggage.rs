//! Keys that are read from any headers and written again arrive the same, within the limits.
#![no_main]

use http::{HeaderMap, HeaderValue};
use liveway_policy::keys::{Forms, Keys, OutgoingKeys, Writer};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let names = ["baggage", "baggage", "x-live-uid", "x-lane-code", "x-live-other"];
    let (mut headers, mut keys) = (HeaderMap::new(), Keys::default());
    for (name, line) in names.into_iter().zip(bytes.split(|&byte| byte == b'\n')) {
        headers.extend(
            HeaderValue::from_bytes(line)
                .ok()
                .map(|value| (name.parse::<http::HeaderName>().unwrap(), value)),
        );
    }
    if keys.read(&headers, Forms::BOTH).is_err() {
        return;
    }
    let (mut sent, mut again) = (HeaderMap::new(), Keys::default());
    Writer::default().write(&OutgoingKeys::of(&keys), &mut sent, Forms::BOTH).unwrap();
    let baggage = sent.get("baggage").map_or("", |baggage| baggage.to_str().unwrap());
    assert!(baggage.len() <= 8_192 && baggage.split(',').count() <= 64);
    again.read(&sent, Forms::BOTH).unwrap();
    assert_eq!(
        (&again.space, &again.rule, &again.user, &again.lane),
        (&keys.space, &keys.rule, &keys.user, &keys.lane)
    );
});
