//! `check`, `init`, `schema` and `completions`, and the programs that the README names.

use serde_json::{Value as Json, json};

use crate::rig::*;

#[tokio::test]
async fn check_keeps_to_its_exit_codes_and_its_json() {
    let files = folder(&[
        ("warned.yaml", &edited(SPACE, "to: 5000", "to: 4000")),
        ("broken.yaml", &edited(LANES, "{code: gray}", "{code: gray, fallbackType: NEVER}")),
    ]);
    let [warned, broken, missing] = ["warned.yaml", "broken.yaml", "missing.yaml"]
        .map(|name| files.path().join(name).display().to_string());
    liveway(&format!("check {warned}"))
        .await
        .says(0, &["warning[range-gap]", "warned.yaml:13:15", "modulo: 10000", "help: widen", "1 warning"]);
    liveway(&format!("check {warned} --deny-warnings")).await.says(1, &[]);
    liveway(&format!("check {missing}")).await.says(1, &["missing.yaml", "unreadable"]);
    liveway("check --frobnicate").await.says(2, &["Usage"]);
    liveway(&format!("check {warned} --format xml")).await.says(2, &[]);
    let found: Json =
        liveway(&format!("check {broken} --format json")).await.says(1, &[]).out.parse().unwrap();
    let message = "unknown value `NEVER` (expected one of `DEFAULT`, `REJECT`, `CUSTOM`)";
    assert_eq!(
        found,
        json!([{ "severity": "error", "code": "unknown-value", "message": message, "file": broken, "line": 4, "column": 85 }])
    );
}

#[tokio::test]
async fn a_policys_text_cannot_steer_the_terminal() {
    let files = folder(&[("a.json", "{\"name\": \"a\", \"\\u001b[2J\": 1 /* \u{1b}[2J */}")]);
    assert!(
        !liveway(&format!("check {}", files.path().display()))
            .await
            .says(0, &["unknown-field"])
            .out
            .contains('\u{1b}')
    );
}

#[tokio::test]
async fn the_simple_starter_has_no_units_and_is_what_check_and_explain_read_by_default() {
    let project = folder(&[]);
    let run = async |arguments: &str| {
        finish(program("liveway").current_dir(project.path()).args(arguments.split(' ')), "").await
    };
    run("check").await.says(1, &["policy", "unreadable"]);

    run("init --simple").await.says(0, &[]);
    assert_eq!(
        run("check --deny-warnings --name storefront").await.says(0, &[]).out,
        "ok: the policy loads\n"
    );
    run("explain http://stock/items/7").await.says(0, &["127.0.0.1:9011", "retryPolicy.timeout = 2000"]);
    run("explain https://api.example.com/").await.says(0, &["external", "retryPolicy.timeout = 5000"]);

    let written = liveway_policy::document::read_path(&project.path().join("policy")).unwrap();
    assert!(liveway_policy::load::load(&written).unwrap().policy.spaces.list.is_empty());
}

#[tokio::test]
async fn the_starter_and_the_demos_policy_are_clean_and_init_overwrites_nothing() {
    let parent = folder(&[]);
    let starter = parent.path().join("policy").display().to_string();
    liveway(&format!("init {starter}")).await.says(0, &[]);
    liveway(&format!("init {starter}")).await.says(1, &["not empty"]);
    for policy in [starter, project("examples/multi-unit/policy").display().to_string()] {
        liveway(&format!("check --deny-warnings {policy}")).await.says(0, &["ok"]);
    }
}

#[tokio::test]
async fn the_schema_accepts_a_policy_and_rejects_a_misspelling() {
    const VALIDATE: &str = "import json, sys, jsonschema, yaml
schema = json.load(sys.stdin)
print([jsonschema.Draft202012Validator(schema).is_valid(yaml.safe_load(open(path))) for path in sys.argv[1:]])";
    let bad = folder(&[
        ("a.yaml", &edited(SPACE, "modulo", "modlo")),
        ("b.yaml", &service("livePolicy: {unitPolicy: UNITS}")),
    ]);
    let demo = ["spaces", "lanes", "services", "shop", "instances"]
        .map(|name| project(&format!("examples/multi-unit/policy/{name}.yaml")));
    let mut python = program("/usr/bin/python3");
    python.args(["-c", VALIDATE]).args(demo).args(["a.yaml", "b.yaml"].map(|name| bad.path().join(name)));
    finish(&mut python, &liveway("schema").await.out)
        .await
        .says(0, &["[True, True, True, True, True, False, False]"]);
}

#[tokio::test]
async fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        liveway(&format!("completions {shell}")).await.says(0, &["explain", "deny-warnings"]);
    }
}

#[tokio::test]
async fn the_demo_tells_its_story() {
    finish(program("multi-unit").arg("--etcd"), "").await.says(
        0,
        &[
            "orders east/east-a beta",
            "error.type=UNAVAILABLE",
            "only the writes of the users who move",
            "Every step held.",
        ],
    );
}

#[tokio::test]
async fn the_hyper_example_calls_a_service_for_its_user() {
    let files = folder(&[]);
    std::fs::create_dir(files.path().join("policy")).unwrap();
    std::fs::write(
        files.path().join("policy/a.yaml"),
        format!("{{service: stock, address: '{}'}}", serve(echo()).await),
    )
    .unwrap();
    finish(program("examples/hyper").current_dir(files.path()), "")
        .await
        .says(0, &["200 OK", "x-live-uid: alice"]);
}
