//! What the tests are built from.

pub(crate) mod frames;
mod message;
mod net;
mod process;
pub(crate) mod redis;
mod script;
pub(crate) mod tracer;

use std::path::{Path, PathBuf};

use liveway::{Builder, Document, Governance, Instance, Location};
use liveway_policy::explain::{Question, explain};
use liveway_policy::load::Loaded;
use liveway_policy::snapshot::Snapshot;

pub(crate) use self::message::*;
pub(crate) use self::net::*;
pub(crate) use self::process::*;
pub(crate) use self::script::*;

/// `alice` has slot 3040 and lives in east, the centre; `bob` has slot 7717 and lives in west.
pub(crate) const SPACE: &str = "
spec:
  id: shop
  units:
    - {code: east, type: CENTER, cells: [{code: east-a}, {code: east-b}]}
    - {code: west, cells: [{code: west-a}, {code: west-b}]}
  variables: [{name: user, sources: [{name: query, scope: QUERY, key: user}]}]
  unitRules:
    - id: users
      variable: user
      variableSource: query
      variableFunction: BKDRHash
      modulo: 10000
      units:
        - {code: east, ranges: [{from: 0, to: 5000}]}
        - {code: west, ranges: [{from: 5000, to: 10000}]}
  domains: [{host: shop.test, paths: [{path: /, ruleId: users}]}]
";

pub(crate) const LANES: &str = "
id: releases
defaultSpace: true
lanes: [{code: stable, defaultLane: true}, {code: beta}, {code: gray}]
rules: [{id: testers, laneCode: beta, conditions: [{type: header, key: x-beta, values: ['1']}]}]
";

/// `text` with a part replaced that must be there.
pub(crate) fn edited(text: &str, old: &str, new: &str) -> String {
    assert!(text.contains(old), "{old:?} is not in {text}");
    text.replacen(old, new, 1)
}

/// The service `svc`, also called `shop.test`, with these fields in its default group's policy.
pub(crate) fn service(policy: &str) -> String {
    format!(
        "{{name: svc, aliases: [shop.test], groups: [{{defaultGroup: true, servicePolicy: {{{policy}}}}}]}}"
    )
}

pub(crate) fn documents(texts: &[&str]) -> Vec<Document> {
    texts.iter().enumerate().map(|(index, text)| Document::new(format!("{index}.yaml"), *text)).collect()
}

/// Instances of `svc` from words such as `a`, `b@east-a` or `c@east-a+beta,weight=5`.
pub(crate) fn instances(words: &str) -> Vec<Instance> {
    let instance = |word: &str| {
        let mut parts = word.split(',');
        let (name, place) =
            parts.next().map(|first| first.split_at(first.find(['@', '+']).unwrap_or(first.len()))).unwrap();
        let instance =
            Instance::new("svc", if name.contains(':') { name.to_owned() } else { format!("{name}:80") })
                .unwrap();
        parts
            .filter_map(|label| label.split_once('='))
            .fold(instance.located(at(place)), |instance, (key, value)| instance.label(key, value))
    };
    words.split_whitespace().map(instance).collect()
}

/// A location from `east-a`, `east-a+beta` or `+beta`.
pub(crate) fn at(place: &str) -> Location {
    let (cell, lane) =
        place.trim_start_matches('@').split_once('+').unwrap_or((place.trim_start_matches('@'), ""));
    Location::new()
        .unit(cell.split('-').next().unwrap())
        .cell(if cell.contains('-') { cell } else { "" })
        .lane(lane)
}

pub(crate) fn builder(name: &str, texts: &[&str], members: &str) -> Builder {
    fastrand::seed(7);
    documents(texts)
        .into_iter()
        .fold(Governance::builder(name), Builder::policy)
        .instances(instances(members))
}

pub(crate) async fn govern(name: &str, texts: &[&str], members: &str) -> Governance {
    builder(name, texts, members).build().await.unwrap()
}

pub(crate) fn load(texts: &[&str]) -> Loaded {
    liveway_policy::load::load(&documents(texts)).unwrap()
}

/// What `explain --batch` prints for a GET.
pub(crate) fn explained(
    loaded: &Loaded,
    place: &str,
    url: &str,
    headers: &[(&str, &str)],
) -> serde_json::Value {
    let question = Question::new(url, "GET", headers.iter().copied(), None).unwrap();
    explain(&Snapshot::of(loaded, "gateway", &at(place)), None, &question, 0).summary()
}

/// A path in the checkout.
pub(crate) fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub(crate) fn folder(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    folder
}

/// The value of the one series in a Prometheus text whose line has all the parts.
///
/// It panics if there is no such series or several, so that a test cannot pass on a misspelt name.
#[track_caller]
pub(crate) fn metric(text: &str, parts: &[&str]) -> f64 {
    let has_all_parts = |line: &&str| !line.starts_with('#') && parts.iter().all(|part| line.contains(part));
    let series: Vec<_> = text.lines().filter(has_all_parts).collect();
    let [line] = series[..] else { panic!("{} series have {parts:?} in:\n{text}", series.len()) };
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(11);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}

pub(crate) const fn ms(millis: u64) -> std::time::Duration {
    std::time::Duration::from_millis(millis)
}
