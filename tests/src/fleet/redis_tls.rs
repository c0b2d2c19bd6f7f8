//! A real Redis behind TLS, with a private authority.

use std::net::SocketAddr;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::rig::redis::{Redis, hourly};
use crate::rig::*;

/// `ca.pem`, and the `.pem` and `.key` files that it has signed: `server` for 127.0.0.1, and `client`.
fn certificates() -> tempfile::TempDir {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, "private authority");
    let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();

    let files = folder(&[("ca.pem", &authority.pem())]);
    for (name, host) in [("server", "127.0.0.1"), ("client", "gateway.test")] {
        let key = KeyPair::generate().unwrap();
        let signed = CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
        std::fs::write(files.path().join(format!("{name}.pem")), signed.pem()).unwrap();
        std::fs::write(files.path().join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }
    files
}

/// A server that speaks only TLS, and asks its clients for a certificate.
async fn secure_redis(files: &Path, more: &str) -> Redis {
    let address = spare_port();
    let files = files.display();
    let lines = [
        &format!("port 0\ntls-port {}\ntls-replication yes", address.port()),
        &format!("tls-cert-file {files}/server.pem\ntls-key-file {files}/server.key"),
        &format!("tls-ca-cert-file {files}/ca.pem"),
        more,
    ];
    Redis::start_at(address, &lines.join("\n")).await
}

/// A gateway that admits three requests an hour.
struct Limited {
    gateway: Server,
    admin: SocketAddr,
    _policy: tempfile::TempDir,
}

impl Limited {
    /// In `flags`, `FILES` stands for the folder of the certificates.
    async fn start(parameters: &str, flags: &str, files: &Path) -> Self {
        let limit = hourly("all", 3, &format!("{parameters}, timeout: 2s"));
        let policy = folder(&[(
            "a.yaml",
            &format!("{{name: gateway, servicePolicy: {{rateLimitPolicies: {limit}}}}}"),
        )]);
        let flags = flags.replace("FILES", files.to_str().unwrap());
        let (gateway, admin) =
            Server::gateway(&format!("--policy {} {flags}", policy.path().display())).await;
        Self { gateway, admin, _policy: policy }
    }

    /// How many of two requests pass the limit, and how many decisions have been made without Redis.
    async fn ask_twice(&self) -> (usize, f64) {
        let mut passed = 0;
        for _ in 0..2 {
            let reply = send(&plain(), request(&format!("http://{}/", self.gateway.address), &[])).await;
            passed += usize::from(reply.status != 429);
        }
        let metrics = ask(&plain(), &format!("http://{}/metrics", self.admin), &[]).await;
        (passed, metric(&metrics, &["redis_fallbacks"]))
    }
}

const TRUST: &str = "--redis-ca FILES/ca.pem";
const IDENTITY: &str = "--redis-cert FILES/client.pem --redis-key FILES/client.key";

#[tokio::test]
async fn gateways_share_a_limit_over_tls_directly_and_through_a_sentinel() {
    let files = certificates();
    let redis = secure_redis(files.path(), "").await;
    let monitor = format!("sentinel monitor limits 127.0.0.1 {} 1", redis.address.port());
    let sentinel = secure_redis(files.path(), &monitor).await;

    for (parameters, expected) in [
        (format!("address: 'rediss://{}'", redis.address), 2),
        (format!("type: SENTINEL, address: 'rediss://{}'", sentinel.address), 1),
    ] {
        let limited = Limited::start(&parameters, &format!("{TRUST} {IDENTITY}"), files.path()).await;
        assert_eq!(limited.ask_twice().await, (expected, 0.0), "{}", limited.gateway.log());
    }
}

#[tokio::test]
async fn a_clusters_node_that_the_address_does_not_name_is_reached_over_tls() {
    let files = certificates();
    // The ports in the clear are for this test's own commands.
    let node = async |bus_port: u16| {
        let clear = spare_port();
        let more =
            format!("port {}\ncluster-enabled yes\ntls-cluster yes\ncluster-port {bus_port}", clear.port());
        let mut redis = secure_redis(files.path(), &more).await;
        let secure = std::mem::replace(&mut redis.address, clear);
        (redis, secure)
    };
    let bus_port = spare_port().port();
    let (owner, owner_address) = node(bus_port).await;
    let (seed, seed_address) = node(spare_port().port()).await;
    owner.run("CLUSTER ADDSLOTSRANGE 0 16383").await;
    seed.run(&format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", owner_address.port())).await;
    for node in [&owner, &seed] {
        node.comes_to_say("CLUSTER INFO", "cluster_state:ok").await;
    }

    let parameters = format!("type: CLUSTER, address: 'rediss://{seed_address}'");
    let limited = Limited::start(&parameters, &format!("{TRUST} {IDENTITY}"), files.path()).await;
    assert_eq!(limited.ask_twice().await, (2, 0.0), "{}", limited.gateway.log());
    assert_eq!(owner.run("DBSIZE").await, "1");
}

#[tokio::test]
async fn a_certificate_that_is_untrusted_or_for_another_host_is_refused_and_logged() {
    let files = certificates();
    let redis = secure_redis(files.path(), "").await;

    for (host, flags, cause) in [
        ("127.0.0.1", IDENTITY.to_owned(), "UnknownIssuer"),
        ("localhost", format!("{TRUST} {IDENTITY}"), "not valid for name"),
        ("127.0.0.1", TRUST.to_owned(), "cannot connect to Redis"),
    ] {
        let parameters = format!("address: 'rediss://{host}:{}'", redis.address.port());
        let limited = Limited::start(&parameters, &flags, files.path()).await;
        assert_eq!(limited.ask_twice().await, (2, 2.0), "{cause}");
        eventually(cause, async || limited.gateway.log().contains(cause)).await;
    }
}

#[tokio::test]
async fn replaced_files_are_used_for_the_next_connection() {
    let files = certificates();
    let renewed = certificates();
    let redis = secure_redis(renewed.path(), "").await;
    let parameters = format!("address: 'rediss://{}'", redis.address);
    let limited = Limited::start(&parameters, &format!("{TRUST} {IDENTITY}"), files.path()).await;
    assert_eq!(limited.ask_twice().await, (2, 2.0));

    for name in ["ca.pem", "client.pem", "client.key"] {
        std::fs::copy(renewed.path().join(name), files.path().join(name)).unwrap();
    }
    tokio::time::sleep(ms(600)).await;
    assert_eq!(limited.ask_twice().await, (2, 2.0));
}

#[tokio::test]
async fn a_file_that_cannot_be_used_stops_the_start_and_is_named() {
    let files = certificates();
    let policy = folder(&[("a.yaml", "name: gateway")]);

    for (flags, expected) in [
        ("--redis-ca FILES/none.pem", "none.pem"),
        ("--redis-ca FILES/client.key", "client.key: no PEM certificate"),
        ("--redis-cert FILES/client.pem --redis-key FILES/ca.pem", "ca.pem: no PEM private key"),
        ("--redis-cert FILES/client.pem --redis-key FILES/server.key", "server.key: "),
    ] {
        let flags = flags.replace("FILES", files.path().to_str().unwrap());
        let arguments = format!("gateway --listen 127.0.0.1:0 --policy {} {flags}", policy.path().display());
        liveway(&arguments).await.says(1, &["TLS for Redis", expected]);
    }
}
