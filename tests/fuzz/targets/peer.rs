//! Whatever a peer sends, its frames and its `Keep-Alive` header are read without a panic.
#![no_main]

// The modules are private to `liveway`, so they are compiled here.
#[path = "../../../crates/liveway/src/protocol/http2/frames.rs"]
mod frames;
#[path = "../../../crates/liveway/src/transport/http1/keep_alive.rs"]
mod keep_alive;

use frames::{Event, FrameScanner};
use http::{HeaderMap, HeaderName, HeaderValue};

fn events(bytes: &[u8], piece_size: usize) -> Vec<Event> {
    let mut scanner = FrameScanner::default();
    let mut events = Vec::new();
    for piece in bytes.chunks(piece_size) {
        scanner.scan(piece, |event| events.push(event));
    }
    events
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = events(bytes, usize::MAX);
    assert!(whole == events(bytes, 1) && whole == events(bytes, 7));

    if let Ok(value) = HeaderValue::from_bytes(bytes) {
        keep_alive::usable_for(&HeaderMap::from_iter([(HeaderName::from_static("keep-alive"), value)]));
    }
});
