//! Certificate files that are replaced while the gateway runs.

use liveway::gateway::Listener;

use super::clients::curl;
use super::connections::listing;
use crate::rig::*;

/// Whether a client that trusts only `authority` is served.
async fn is_served(gateway: &Server, authority: &str) -> bool {
    let client =
        builder("caller", &[], &format!("https://{}", gateway.address)).trust_certificates(authority);
    let outcome = tower::ServiceExt::oneshot(client.build().await.unwrap().client(), request("/", &[])).await;
    outcome.is_ok()
}

#[tokio::test]
async fn a_renewed_certificate_is_served_and_a_broken_one_is_not() {
    let (old, old_key) = certificate();
    let (new, new_key) = certificate();
    let files = folder(&[("a.yaml", &service("")), ("cert.pem", &old), ("key.pem", &old_key)]);
    let path = files.path().display();
    let (gateway, _) =
        Server::gateway(&format!("--policy {path} --tls-cert {path}/cert.pem --tls-key {path}/key.pem"))
            .await;

    std::fs::write(files.path().join("cert.pem"), &new).unwrap();
    eventually("the mismatch is logged", async || gateway.log().contains("cert.pem")).await;
    assert!(is_served(&gateway, &old).await);

    std::fs::write(files.path().join("key.pem"), &new_key).unwrap();
    eventually("the new one is served", async || is_served(&gateway, &new).await).await;
    assert!(!is_served(&gateway, &old).await);
}

#[tokio::test]
async fn a_renewed_authority_is_trusted_for_instances() {
    let (chain, key) = certificate();
    let (instance, socket) = bind().await;
    let listener = Listener::new(socket).tls(chain.as_bytes(), key.as_bytes()).unwrap();
    tokio::spawn(listener.serve(echo(), std::future::pending()));

    let files =
        folder(&[("a.yaml", &listing("svc", format!("https://{instance}"))), ("ca.pem", &certificate().0)]);
    let path = files.path().display();
    let (gateway, _) = Server::gateway(&format!("--policy {path} --instance-ca {path}/ca.pem")).await;
    let status = async || {
        send(&plain(), request(&format!("http://{}/", gateway.address), &[("host", "svc")])).await.status
    };

    assert_eq!(status().await, 502);
    std::fs::write(files.path().join("ca.pem"), chain).unwrap();
    eventually("the instance is trusted", async || status().await == 200).await;
}

#[tokio::test]
async fn a_renewed_authority_for_clients_admits_the_new_ones_and_no_longer_the_old() {
    let (old, old_key) = certificate();
    let (new, new_key) = certificate();
    let files = folder(&[
        ("a.yaml", &listing("shop.test", serve(echo()).await.to_string())),
        ("old.pem", &old),
        ("old.key", &old_key),
        ("new.pem", &new),
        ("new.key", &new_key),
        ("ca.pem", &old),
    ]);
    let path = files.path().display();
    let tls = format!("--tls-cert {path}/old.pem --tls-key {path}/old.key --tls-client-ca {path}/ca.pem");
    let (gateway, _) = Server::gateway(&format!("--policy {path} {tls}")).await;
    let admits = async |client: &str| {
        let identity = format!("--cert {path}/{client}.pem --key {path}/{client}.key");
        let target = format!("--cacert {path}/old.pem --connect-to ::{} https://shop.test/", gateway.address);
        curl(&format!("{identity} {target}")).await.code == Some(0)
    };

    assert_eq!([admits("old").await, admits("new").await], [true, false]);
    std::fs::write(files.path().join("ca.pem"), &new).unwrap();
    eventually("the new client is admitted", async || admits("new").await).await;
    assert!(!admits("old").await);
}
