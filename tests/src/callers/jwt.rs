//! JWTs, with Python's PyJWT on the other side.

use std::path::Path;
use std::time::SystemTime;

use liveway::policy::{Credential, Service};
use liveway::{Error, Governance};
use serde_json::{Value as Json, json};

use crate::rig::*;

const SECRET: &str = "a secret that is long enough for PyJWT to take it for HS512, too!";

async fn pyjwt(commands: impl IntoIterator<Item = Json>) -> Vec<Json> {
    let input: String = commands.into_iter().map(|command| format!("{command}\n")).collect();
    let ran = finish(&mut python("jwt_peer.py"), &input).await;
    ran.says(0, &[]).out.lines().map(|line| line.parse().unwrap()).collect()
}

async fn folder_with_keys() -> tempfile::TempDir {
    let folder = folder(&[]);
    pyjwt([json!({"keys": folder.path()})]).await;
    folder
}

fn policy(application: &str, credential: &str) -> String {
    let entry = format!("{{application: '{application}', type: jwt, jwtPolicies: {{{credential}}}}}");
    format!("{{name: Svc, aliases: [shop.test], authorized: true, authPolicy: {entry}}}")
}

async fn start(name: &str, folder: &Path, policy: &str) -> Result<Governance, Error> {
    std::fs::write(folder.join("svc.yaml"), policy).unwrap();
    builder(name, &[], "a").policy_dir(folder).build().await
}

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

#[tokio::test]
async fn tokens_pass_both_ways_with_every_algorithm() {
    let folder = folder_with_keys().await;
    for (algorithm, written, key, form) in [
        ("HS256", "HMAC256", "", ""),
        ("HS384", "HmacSHA384", "", ""),
        ("HS512", "HS512", "", ""),
        ("RS256", "RS256", "rsa", "pem"),
        ("RS384", "RSA384", "rsa", "der"),
        ("RS512", "SHA512withRSA", "rsa", "pem"),
        ("ES256", "ECDSA256", "p256", "der"),
        ("ES384", "SHA384withECDSA", "p384", "pem"),
    ] {
        let key_text = |side| match key {
            "" => SECRET.to_owned(),
            _ => std::fs::read_to_string(folder.path().join(format!("{key}.{side}.pem"))).unwrap(),
        };
        let files = format!("privateKey: {key}.key.{form}, publicKey: /{key}.pub.{form}");
        let policy = policy("caller", &format!("algorithm: {written}, secretKey: '{SECRET}', {files}"));

        let caller = start("caller", folder.path(), &policy).await.unwrap();
        let rig = Rig::of(builder("network", &[], "")).await;
        let client = caller.client().answered_by(rig.backend.clone());
        ask(&client, "http://shop.test/", &[]).await;
        ask(&client, PLACE, &[]).await;
        let seen = rig.seen();
        let ours = seen[1].header("authorization");
        assert_eq!(seen[0].header("authorization"), format!("Bearer {ours}"));

        let claims = json!({"iss": "caller", "aud": "svc", "exp": now() + 600});
        let answers = pyjwt([
            json!({"token": ours, "key": key_text("pub"), "algorithm": algorithm, "audience": "Svc"}),
            json!({"claims": claims, "key": key_text("key"), "algorithm": algorithm}),
        ])
        .await;
        assert_eq!(answers[0]["iss"], "caller");
        assert_eq!(answers[0]["exp"].as_i64().unwrap() - answers[0]["iat"].as_i64().unwrap(), 16 * 60);

        let app = provider(start("svc", folder.path(), &policy).await.unwrap().server_layer());
        let theirs = answers[1].as_str().unwrap();
        let (signed, signature) = theirs.rsplit_once('.').unwrap();
        let forged = format!("{signed}.{}", signature.chars().rev().collect::<String>());
        for (line, value, outcome) in [
            ("/", format!("Bearer {theirs}"), "/"),
            (PLACE, theirs.to_owned(), "/"),
            ("/", forged, "unauthenticated"),
        ] {
            let headers = [("x-service-consumer", "caller"), ("authorization", &value)];
            assert_eq!(ask(&app, line, &headers).await, outcome, "{algorithm}");
        }
    }
}

#[tokio::test]
async fn each_claim_is_checked_with_a_minute_of_skew() {
    let now = now();
    let cases = [
        (json!({}), "HS256", "/"),
        (json!({"aud": ["other", "shop.test"]}), "HS256", "/"),
        (json!({"exp": now - 20, "iat": now + 20, "nbf": now as f64 + 20.5}), "HS256", "/"),
        (json!({"exp": now - 70}), "HS256", "The JWT has expired.\n"),
        (json!({"exp": null}), "HS256", "The JWT has no `exp`.\n"),
        (json!({"nbf": now + 200}), "HS256", "The JWT is not valid yet.\n"),
        (json!({"iat": now + 200}), "HS256", "The JWT is not valid yet.\n"),
        (json!({"iss": "other"}), "HS256", "The JWT's `iss` is not the caller in `x-service-consumer`.\n"),
        (json!({"aud": "other"}), "HS256", "The JWT's `aud` is not this service.\n"),
        (json!({"aud": null}), "HS256", "The JWT's `aud` is not this service.\n"),
        (json!({"nbf": "never"}), "HS256", "The credential is not valid.\n"),
        (json!({}), "HS512", "The credential is not valid.\n"),
        (json!({}), "none", "The credential is not valid.\n"),
    ];
    let tokens = pyjwt(cases.iter().map(|(changes, algorithm, _)| {
        let mut claims = json!({"iss": "caller", "aud": "Svc", "exp": now + 600});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        json!({"claims": claims, "key": (*algorithm != "none").then_some(SECRET), "algorithm": algorithm})
    }))
    .await;

    let governance = govern("svc", &[&policy("", &format!("secretKey: '{SECRET}'"))], "").await;
    let app = provider(governance.server_layer());
    for ((changes, _, text), token) in cases.iter().zip(tokens) {
        let headers = [("x-service-consumer", "caller"), ("authorization", token.as_str().unwrap())];
        let reply = send(&app, request("/", &headers)).await;
        assert_eq!(reply.text, *text, "{changes}");
        assert_eq!(reply.field("www-authenticate"), if reply.status == 401 { "Bearer" } else { "" });
    }
}

#[tokio::test]
async fn a_key_that_cannot_be_used_stops_only_the_process_that_needs_it() {
    let folder = folder_with_keys().await;
    for (credential, of_service, of_caller) in [
        ("algorithm: ES256, privateKey: gone.pem, publicKey: p256.pub.pem", "", "there is no file"),
        ("algorithm: ES256, privateKey: p256.key.pem, publicKey: gone.pem", "there is no file", ""),
        ("algorithm: ES256, publicKey: p256.pub.pem", "", "names no `privateKey`"),
        (
            "algorithm: ES256, privateKey: p256.pub.pem, publicKey: p256.key.pem",
            "no public key",
            "no private key",
        ),
        (
            "algorithm: ES256, privateKey: p384.key.pem, publicKey: p384.pub.der",
            "no public key",
            "no private key",
        ),
        (
            "algorithm: RS256, privateKey: p256.key.der, publicKey: svc.yaml",
            "no public key",
            "no private key",
        ),
        ("algorithm: ES512, privateKey: a, publicKey: b", "ES512 is not supported", "ES512 is not supported"),
        ("algorithm: ES256, keyStore: file, publicKey: p256.pub.pem", "no file p256.pub.pem", "names no"),
        ("algorithm: ES256, privateKey: gone.pem, publicKey: gone.pem, endTime: 1700000000000", "", ""),
    ] {
        for (name, fault) in [("svc", of_service), ("caller", of_caller), ("bystander", "")] {
            let error = start(name, folder.path(), &policy("caller", credential)).await.err();
            let error = error.map(|error| error.to_string()).unwrap_or_default();
            assert!(
                error.contains(fault) && error.is_empty() == fault.is_empty(),
                "{name}, {credential}: {error}"
            );
        }
    }
}

#[tokio::test]
async fn a_missing_key_that_any_caller_might_need_refuses_only_its_calls() {
    let missing = Credential::jwt_files("RS256", "/nowhere/key.pem", "/nowhere/pub.pem");
    let rig =
        Rig::of(builder("caller", &[], "a").service(Service::new("svc").other_callers([missing.clone()])))
            .await;
    assert_eq!(rig.ask("/", &[]).await, "no_credential");
    assert_eq!(rig.ask("http://elsewhere/", &[]).await, "elsewhere");

    // A reload that the process cannot follow leaves the last good policy.
    let by_secret =
        Service::new("svc").caller("caller", [Credential::jwt_secret(SECRET).lifetime(ms(600_000))]);
    rig.governance.set_policy([by_secret.into()]).unwrap();
    let errors =
        rig.governance.set_policy([Service::new("svc").caller("caller", [missing]).into()]).unwrap_err();
    assert!(errors.to_string().contains("error[unusable-key]: `caller` cannot sign JWTs"), "{errors}");
    assert_eq!(rig.ask("/", &[]).await, "a");
}

#[tokio::test]
async fn check_tries_the_keys_of_the_process_that_it_is_told_of() {
    let folder =
        folder(&[("svc.yaml", &policy("caller", "algorithm: RS256, privateKey: a.pem, publicKey: b.pem"))]);
    let check =
        async |more| liveway(&format!("check --deny-warnings {} {more}", folder.path().display())).await;
    check("").await.says(0, &["note[unusable-key]", "b.pem"]);
    check("--name caller").await.says(1, &["error[unusable-key]", "a.pem"]);
    check("--name bystander").await.says(0, &[]);
}
