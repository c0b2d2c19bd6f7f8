//! Any text is read as a list of Redis's nodes, or refused.
#![no_main]

// The module is private to `liveway`, so it is compiled here.
#[expect(dead_code)]
#[path = "../../../crates/liveway/src/runtime/redis/address.rs"]
mod address;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(address) = address::Address::parse(text) {
        assert!((1..=64).contains(&address.nodes.len()));
    }
});
