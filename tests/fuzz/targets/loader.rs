//! Any bytes load or are refused, and what loads can be explained, compared and shifted.
#![no_main]

use liveway_policy::diff::Diff;
use liveway_policy::explain::{Question, explain};
use liveway_policy::load::{Loaded, Loader, Options};
use liveway_policy::shift::Shift;
use liveway_policy::snapshot::Snapshot;
use liveway_policy::{Document, Location};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let documents = [Document::new(if bytes.len().is_multiple_of(2) { "a.json" } else { "a.yaml" }, bytes)];
    let loaded = match Loader::new(Options { java: true, ..Options::default() }).load(&documents) {
        Ok(loaded) => loaded,
        Err(errors) => return assert!(!errors.errors().to_string().is_empty()),
    };
    let question =
        Question::new("http://shop.test/cart?user=alice", "POST", [("x-beta", "1")], None).unwrap();
    let snapshot = Snapshot::of(&loaded, "gateway", &Location::new().unit("east").cell("east-a"));
    let _ = (
        loaded.warnings.to_string(),
        explain(&snapshot, None, &question, 0).to_string(),
        Diff::new(&Loaded::default(), &loaded),
    );
    for percent in [30.0, 100.0] {
        let shift = Shift { from: "east".into(), to: "west".into(), percent };
        let baseline = shift.baseline(&loaded.policy, &Default::default());
        let _ = shift.moved(&documents, &shift.step(&loaded.policy, &baseline));
    }
    assert_eq!(Diff::new(&loaded, &loaded).to_string(), "no change\n");
});
