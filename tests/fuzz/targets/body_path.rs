//! Property paths and JSON paths compile or are refused, and read a body.
#![no_main]

use liveway_policy::property::BodyPath;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let body = serde_json::json!({ "a": [{ "b": 1 }, "c", null], "code": { "a": true } });
    for path in
        [BodyPath::argument(text), BodyPath::properties(text), BodyPath::json(text)].into_iter().flatten()
    {
        path.find(&body);
    }
});
