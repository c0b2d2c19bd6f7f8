//! `liveway explain`.

use std::collections::BTreeSet;

use liveway_policy::explain::{Question, explain};
use liveway_policy::snapshot::Snapshot;
use proptest::prelude::*;
use serde_json::{Value as Json, json};

use crate::rig::*;
use crate::routing::units::any_space;

#[tokio::test]
async fn it_names_each_steps_rule_and_each_settings_level() {
    let mut command = program("liveway");
    command.args(["explain", "--policy"]).arg(project("examples/multi-unit/policy")).args([
        "http://shop.test/offers?user=bob",
        "-X",
        "POST",
        "-H",
        "x-beta: 1",
    ]);
    let parts = [
        "by the basic rule at",
        "by rule `testers`",
        "`west`, which owns slot 7717",
        "a write",
        "falls back",
        "\"UNIT\"  (from group default)",
        "(from path /offers",
    ];
    finish(&mut command, "").await.says(0, &parts);
}

#[tokio::test]
async fn a_batch_fills_the_early_fields_even_with_no_instances() {
    let policy = folder(&[("all.yaml", &[SPACE, LANES, &service("")].join("\n---\n"))]);
    let lines = [
        r#"{"url": "http://shop.test/?user=alice", "headers": [["x-beta", "1"]], "client_ip": "::1"}"#,
        "nonsense",
        r#"{"url": "http://shop.test/"}"#,
    ];
    let ran = finish(
        program("liveway").args(["explain", "--batch", "--policy"]).arg(policy.path()),
        &lines.join("\n"),
    )
    .await;
    let answers: Vec<Json> = ran.says(1, &[]).out.lines().map(|line| line.parse().unwrap()).collect();
    let first = json!({ "cluster": "shop.test", "slot": 3040, "unit": "east", "cells": ["east-a", "east-b"], "lane": "beta", "instances": null, "refusal": "no_instance" });
    assert_eq!(
        (&answers[0], answers[1]["error"].is_string(), &answers[2]["refusal"], answers.len()),
        (&first, true, &json!("no_user"), 3)
    );
}

#[test]
fn it_shows_no_password() {
    let limit = "rateLimitPolicies: [{realizeType: Redis, slidingWindows: [{}], parameters: {password: sesame, address: 'redis://:sesame@cache'}}]";
    let question = Question::new("http://svc/", "GET", [], None).unwrap();
    let text =
        explain(&Snapshot::of(&load(&[&service(limit)]), "gateway", &at("")), None, &question, 0).to_string();
    assert!(text.contains("@cache") && !text.contains("sesame"), "{text}");
}

#[test]
fn it_shows_no_password_of_a_sentinel_or_of_a_list_of_nodes() {
    for parameters in [
        "type: sentinel, sentinelPassword: sesame, address: cache",
        "address: 'redis://:sesame@one,redis://:sesame@cache'",
        "address: 'unix:///run/cache?pass=sesame'",
        "address: 'redis://:sesame@one,unix:///run/cache?pass=open@sesame'",
    ] {
        let limit = format!("{{realizeType: Redis, slidingWindows: [{{}}], parameters: {{{parameters}}}}}");
        let loaded = load(&[&service(&format!("rateLimitPolicies: [{limit}]"))]);
        let question = Question::new("http://svc/", "GET", [], None).unwrap();
        let text = explain(&Snapshot::of(&loaded, "gateway", &at("")), None, &question, 0).to_string();
        assert!(text.contains("cache") && !text.contains("sesame"), "{text}");
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn it_agrees_with_a_running_gateway(
        space in any_space(),
        unit_policy in prop::sample::select(&["''", "NONE", "UNIT", "CENTER", "PREFER_LOCAL_UNIT"][..]),
        place in prop::sample::select(&["", "u0-b", "u1-a"][..]),
        members in prop::collection::vec((0..3, 0..2usize, 0..3usize), 0..7),
        requests in prop::collection::vec(("[abc]{0,2}", any::<(bool, bool, bool)>()), 6),
    ) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let mut listed = String::from("instances:");
            for (unit, cell, lane) in members {
                let (address, socket) = bind().await;
                tokio::spawn(axum::serve(socket, axum::Router::new().fallback(async move || address.to_string())).into_future());
                listed += &format!("\n- {{service: svc, address: '{address}', unit: u{unit}, cell: u{unit}-{}, lane: {}}}", ["a", "b"][cell], ["stable", "stable", "beta"][lane]);
            }
            let live = service(&format!("livePolicy: {{unitPolicy: {unit_policy}, writeProtect: true, methods: [POST], defaultUnitThreshold: 2}}"));
            let texts = [&space, &edited(LANES, "laneCode", "ratio: 0.5, laneCode"), &live, &listed, "basic_forward_rules: [{paths: ['/cart*'], cluster_name: svc}]"];
            let (gateway, client) = (serve_gateway(&builder("gateway", &texts, "").location(at(place)).build().await.unwrap()).await, plain());
            let snapshot = Snapshot::of(&load(&texts), "gateway", &at(place));
            for (user, (write, beta, routed)) in requests {
                let (method, target) = (if write { "POST" } else { "GET" }, format!("/cart{}?user={user}", if routed || write { "/1" } else { "s" }));
                let headers = [("host", "shop.test"), ("x-beta", if beta { "1" } else { "0" }), ("x-live-uid", "forged")];
                let explained = explain(&snapshot, None, &Question::new(&format!("http://shop.test{target}"), method, headers, None).unwrap(), 0);
                let expected: BTreeSet<_> = explained.refusals.iter().map(|(refusal, _)| refusal.reason().to_string()).chain(explained.instances).collect();
                let (mut seen, mut tries) = (BTreeSet::new(), 0);
                while tries < 20 || seen.len() < expected.len() && tries < 1_000 {
                    seen.insert(ask(&client, &format!("{method} http://{gateway}{target}"), &headers).await);
                    tries += 1;
                }
                assert_eq!(seen, expected, "{method} {target}");
            }
        });
    }
}

#[test]
fn an_injected_error_is_a_branch() {
    for (percent, refusal) in [(100, Some("fault_injected")), (50, None)] {
        let policy = service(&format!("faultInjectionPolicies: [{{type: error, percent: {percent}}}]"));
        let line = explained(&load(&[&policy, "{service: svc, address: 'a:1'}"]), "", "http://svc/", &[]);
        assert_eq!((line["refusal"].as_str(), line["instances"].is_null()), (refusal, percent == 100));
    }
}
