//! No output shows a token or a key.

use liveway::policy::{Credential, Service};

use crate::rig::*;

const POLICY: &str = "
- name: svc
  authorized: true
  colour: red
  authPolicies:
    - {application: gateway, type: token, tokenPolicies: [{token: TOPSECRET1, colour: red}]}
    - {application: other, type: jwt, jwtPolicies: [{secretKey: TOPSECRET2}]}
- name: old
  servicePolicy: {authPolicy: {type: token, params: {token: TOPSECRET3}}}
- instances: [{service: svc, address: '127.0.0.1:1'}, {service: old, address: '127.0.0.1:1'}]
";

#[track_caller]
fn assert_hidden(output: &str) {
    // The second is the first in base64.
    assert!(!output.contains("TOPSECRET") && !output.contains("VE9QU0VDUkVU"), "{output}");
}

#[tokio::test]
async fn the_commands_hide_secrets_and_diff_still_says_that_one_changes() {
    let changed = POLICY.replace("SECRET1", "SECRET4");
    let folder = folder(&[("old.yaml", POLICY), ("new.yaml", &changed), ("none.yaml", "[]")]);
    let path = folder.path().display();
    for (command, part) in [
        (format!("check {path}/old.yaml --java"), "unknown field `colour`"),
        (format!("check {path}/old.yaml --format json"), "unknown field `colour`"),
        (format!("explain --policy {path}/old.yaml http://svc/"), "sends its token"),
        (format!("explain --policy {path}/old.yaml http://old/"), "(hidden)"),
        (format!("diff {path}/none.yaml {path}/old.yaml"), "(hidden)"),
        (format!("diff {path}/old.yaml {path}/new.yaml"), "service `svc`: its tokens or secret keys change"),
    ] {
        let ran = liveway(&command).await;
        assert!(ran.out.contains(part), "{ran:?}");
        assert_hidden(&format!("{ran:?}"));
    }
}

#[tokio::test]
async fn a_fault_beside_a_secret_does_not_quote_it() {
    for entry in [
        "TOPSECRET",
        "{type: token, tokenPolicies: [TOPSECRET]}",
        "{type: token, params: {token:TOPSECRET}}",
        "{type: token, params: {TOPSECRET}}",
        "{type: token, params: {token: a, endTime: TOPSECRET}}",
        "{type: token, params: {token: \"TOPSECRET}}",
        "{type: token, params: {token: *TOPSECRET}}",
        "{type: token, params: {token: !TOPSECRET x y: }",
        "{type: jwt, params: {algorithm: RS256, publicKey: '-----BEGIN TOPSECRET'}}",
    ] {
        let text = format!("name: svc\nauthorized: true\nauthPolicy: {entry}\n");
        let json = r#"{"name": "svc", "authPolicy": {"params": {"token": "a" "TOPSECRET": TOPSECRET}}}"#;
        for file in [("a.yaml", text.as_str()), ("a.json", json)] {
            let folder = folder(&[file]);
            let ran = liveway(&format!("check --deny-warnings --name svc {}", folder.path().display())).await;
            assert_hidden(&format!("{:?}", ran.says(1, &[file.0])));
        }
    }
}

#[tokio::test]
async fn a_gateways_pages_and_logs_hide_secrets() {
    let folder = folder(&[("a.yaml", POLICY)]);
    let arguments = format!("--policy {} --access-log -", folder.path().display());
    let (gateway, admin) = Server::gateway_with(&arguments, &[("RUST_LOG", "trace")]).await;
    for host in ["svc", "old"] {
        assert_eq!(
            ask(&plain(), &format!("http://{}/", gateway.address), &[("host", host)]).await,
            "unreachable"
        );
    }
    for page in ["/", "/status.json", "/metrics", "/?part=explain&url=http://old/"] {
        let reply = send(&plain(), request(&format!("http://{admin}{page}"), &[])).await;
        assert_eq!(reply.status, 200, "{page}");
        assert_hidden(&reply.text);
    }
    assert_hidden(&gateway.log());
    assert_hidden(&gateway.last_lines().await.concat());
}

#[tokio::test]
async fn debug_output_hides_secrets() {
    let credential = Credential::token("TOPSECRET");
    let service = Service::new("svc")
        .caller("caller", [credential.clone()])
        .other_callers([Credential::jwt_secret("TOPSECRET")]);
    assert_hidden(&format!("{credential:?} {service:?} {:?}", liveway::Document::from(service.clone())));
    assert_hidden(&format!("{:?}", load(&[POLICY])));

    let rig = Rig::of(builder("caller", &[], "a").service(service)).await;
    rig.ask("/", &[]).await;
    let seen = rig.seen();
    assert!(seen[0].headers.contains_key("authorization"));
    assert_hidden(&format!("{seen:?}"));
}
