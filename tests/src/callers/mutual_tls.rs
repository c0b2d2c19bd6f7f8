//! Client certificates, server names, and permissions on the certificate of a peer.

use std::net::SocketAddr;
use std::sync::Arc;

use liveway::gateway::Listener;
use liveway::{Builder, CallErrorKind, Instance};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Identity, ServerTlsConfig};
use tower::ServiceExt;

use crate::policy::diagnostics::finds;
use crate::rig::*;

struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, in PEM.
type Pair = (String, String);

impl Authority {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate with this common name, and these DNS names and URIs.
    fn issue(&self, common_name: &str, names: &[&str]) -> Pair {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::OrganizationName, "Shop");
        params.distinguished_name.push(DnType::CommonName, common_name);
        for &name in names {
            let kind = if name.contains("://") { SanType::URI } else { SanType::DnsName };
            params.subject_alt_names.push(kind(name.try_into().unwrap()));
        }
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem())
    }

    /// A caller of `svc` at `address`, which trusts this authority.
    fn caller(&self, address: SocketAddr, server_name: &str) -> Builder {
        let instance = Instance::new("svc", format!("https://{address}")).unwrap().server_name(server_name);
        builder("caller", &[], "").instances([instance]).trust_certificates(self.0.pem())
    }

    /// `svc` under our listener, which asks for a certificate of this authority.
    async fn listener(&self, policy: &str) -> SocketAddr {
        let (chain, key) = self.issue("svc", &["svc.test"]);
        let (address, socket) = bind().await;
        let listener = Listener::new(socket).mutual_tls(
            chain.as_bytes(),
            key.as_bytes(),
            self.0.pem().as_bytes(),
            "ours",
        );
        let (_, app) = guarded(policy).await;
        tokio::spawn(listener.unwrap().serve(app, std::future::pending()));
        address
    }

    /// The same under tonic's TLS. What it admits is `UNIMPLEMENTED`.
    async fn tonic(&self, policy: &str) -> SocketAddr {
        let (chain, key) = self.issue("svc", &["svc.test"]);
        let tls = ServerTlsConfig::new()
            .identity(Identity::from_pem(chain, key))
            .client_ca_root(Certificate::from_pem(self.0.pem()));
        let (address, socket) = bind().await;
        let (governance, _) = guarded(policy).await;
        let mut server =
            tonic::transport::Server::builder().tls_config(tls).unwrap().layer(governance.server_layer());
        tokio::spawn(server.add_routes(Default::default()).serve_with_incoming(TcpIncoming::from(socket)));
        address
    }
}

async fn client(caller: Builder, (chain, key): &Pair) -> liveway::Client {
    caller.client_certificate(chain, key).build().await.unwrap().client()
}

fn permission(verdict: &str, key: &str, operator: &str, value: &str) -> String {
    let condition = format!("{{type: system, key: {key}, opType: {operator}, values: ['{value}']}}");
    format!("permissionPolicies: {{type: {verdict}, conditions: {condition}}}")
}

#[tokio::test]
async fn permissions_match_a_certificates_names_at_our_listener_and_under_tonic() {
    let authority = Authority::new("ours");
    let certificates = [
        authority.issue("ignored", &["a.shop.test", "Cart.shop.test", "spiffe://shop.test/ns/prod/cart"]),
        authority
            .issue("cart.shop.test", &["spiffe://shop.test/ns/prod/cart", "spiffe://shop.test/ns/dev/cart"]),
        authority.issue("cart.shop.test", &["other.shop.test", "spiffe://shop.test/ns/dev/cart"]),
    ];
    for (policy, admitted) in [
        (permission("ALLOW", "peerName", "EQUAL", "cart.shop.test"), [true, true, false]),
        (permission("DENY", "peerName", "NOT_EQUAL", "cart.shop.test"), [true, true, false]),
        (permission("DENY", "peerName", "PREFIX", "cart."), [false, false, true]),
        (permission("DENY", "peerName", "EQUAL", "CART.shop.test"), [false, false, true]),
        (permission("DENY", "peerName", "REGULAR", "Cart.*"), [false, false, true]),
        (permission("ALLOW", "spiffeId", "PREFIX", "spiffe://shop.test/ns/prod/"), [true, false, false]),
        (permission("DENY", "spiffeId", "NOT_IN", "spiffe://shop.test/ns/dev/cart"), [false, false, true]),
        (permission("ALLOW", "clientIp", "EQUAL", "127.0.0.1"), [true; 3]),
    ] {
        for (address, line) in
            [(authority.listener(&policy).await, "/"), (authority.tonic(&policy).await, PLACE)]
        {
            for (certificate, is_admitted) in certificates.iter().zip(admitted) {
                let client = client(authority.caller(address, "svc.test"), certificate).await;
                let reply = send(&client, request(line, &[])).await;
                let refusal = if is_admitted { "" } else { "permission_denied" };
                assert_eq!(reply.field("x-liveway-refusal"), refusal, "{policy} {line}: {reply:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_permission_on_a_certificate_refuses_a_client_that_shows_none() {
    let policy = permission("DENY", "peerName", "EQUAL", "banned.test");
    let (_, app) = guarded(&policy).await;
    assert_eq!(ask(&app, "/", &[]).await, "permission_denied");

    let gateway = edited(&service(&policy), "name: svc", "name: gateway");
    let folder = folder(&[("a.yaml", &gateway), ("b.yaml", "instances: [{service: a, address: 'a:1'}]")]);
    let explain = async |more| {
        liveway(&format!("explain --policy {} https://a/ {more}", folder.path().display())).await
    };
    explain("").await.says(0, &["none was shown"]);
    explain("--peer-name banned.test").await.says(0, &["permission_denied"]);
    explain("--peer-name cart.test").await.says(0, &["instances  a:1"]);
}

#[tokio::test]
async fn a_failed_handshake_says_why_and_counts_as_never_sent() {
    let ours = Authority::new("ours");
    let theirs = Authority::new("theirs");
    let address = ours.listener("").await;
    let (chain, key) = theirs.issue("cart", &[]);

    for (caller, cause) in [
        (ours.caller(address, "svc.test"), "asks for a client certificate"),
        (
            ours.caller(address, "svc.test").client_certificate(chain, key),
            "authority of this process's certificate",
        ),
        (theirs.caller(address, "svc.test"), "does not trust the authority of the server's"),
        (ours.caller(address, ""), "`serverName`"),
        (ours.caller(serve(echo()).await, "svc.test"), "does not seem to speak TLS"),
    ] {
        let client = caller.build().await.unwrap().client();
        for (version, body_bytes) in
            [(http::Version::HTTP_11, 0), (http::Version::HTTP_11, 4 << 20), (http::Version::HTTP_2, 0)]
        {
            let mut post = request("POST /", &[]).map(|_| liveway::Body::from(vec![0; body_bytes]));
            *post.version_mut() = version;
            let error = client.clone().oneshot(post).await.unwrap_err();
            assert_eq!(
                (error.kind(), error.to_string().as_str()),
                (CallErrorKind::Connect, "the TLS handshake failed"),
                "{error:?}"
            );
            assert!(format!("{error:?}").contains(cause), "{cause}: {error:?}");
        }
    }
}

#[tokio::test]
async fn two_names_at_one_address_share_no_connection() {
    let authority = Authority::new("ours");
    let address = authority.listener("").await;
    let other = Instance::new("other", format!("https://{address}")).unwrap().server_name("other.test");
    let client =
        client(authority.caller(address, "svc.test").instances([other]), &authority.issue("cart", &[])).await;
    assert_eq!(ask(&client, "/", &[]).await, "/");
    assert!(client.get("http://other/").send().await.is_err());
}

#[tokio::test]
#[allow(deprecated, reason = "ring is the provider that the library builds")]
async fn a_configuration_of_the_applications_own_is_used_whole() {
    let authority = Authority::new("ours");
    let address = authority.tonic("").await;
    let (chain, key) = authority.issue("cart", &[]);

    let mut roots = rustls::RootCertStore::empty();
    roots.add(authority.0.der().clone()).unwrap();
    let config =
        rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_client_auth_cert(
                vec![CertificateDer::from_pem_slice(chain.as_bytes()).unwrap()],
                PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap(),
            )
            .unwrap();

    let instances =
        format!("instances: [{{service: svc, address: 'https://{address}', serverName: svc.test}}]");
    let governance = builder("caller", &[&instances], "").tls_config(config.clone()).build().await.unwrap();
    assert_eq!(send(&governance.client(), request(PLACE, &[])).await.field("grpc-status"), "12");

    let error = authority.caller(address, "svc.test").tls_config(config).build().await.unwrap_err();
    assert!(error.to_string().contains("`tls_config` replaces"), "{error}");
}

#[tokio::test]
async fn a_gateway_shows_its_certificate_to_another_and_follows_its_renewal() {
    let ours = Authority::new("ours");
    let (server_chain, server_key) = ours.issue("inner", &["inner.test"]);
    let (old_chain, old_key) = Authority::new("theirs").issue("outer", &[]);
    let instance = format!("instances: [{{service: svc, address: '{}'}}]", serve(echo()).await);
    let folder = folder(&[
        ("ca.pem", &ours.0.pem()),
        ("inner.pem", &server_chain),
        ("inner.key", &server_key),
        ("outer.pem", &old_chain),
        ("outer.key", &old_key),
        ("inner.yaml", &instance),
        ("outer.yaml", "[]"),
    ]);
    let path = folder.path().display();

    let tls = format!("--tls-cert {path}/inner.pem --tls-key {path}/inner.key --tls-client-ca {path}/ca.pem");
    let (inner, _) = Server::gateway(&format!("--policy {path}/inner.yaml {tls}")).await;
    let dns = format!("--dns svc=localhost.:{} --dns-tls svc=inner.test", inner.address.port());
    let trust = format!(
        "--policy {path}/outer.yaml {dns} --instance-ca {path}/ca.pem --instance-cert {path}/outer.pem"
    );
    let (outer, _) = Server::gateway(&format!("{trust} --instance-key {path}/outer.key")).await;
    let get =
        async || send(&plain(), request(&format!("http://{}/", outer.address), &[("host", "svc")])).await;

    eventually("the client is told", async || get().await.text == "`svc`: the TLS handshake failed.\n").await;
    eventually("both sides log the cause", async || {
        outer.log().contains("does not trust the authority") && inner.log().contains("UnknownIssuer")
    })
    .await;

    let (chain, key) = ours.issue("outer", &[]);
    std::fs::write(folder.path().join("outer.pem"), chain).unwrap();
    std::fs::write(folder.path().join("outer.key"), key).unwrap();
    eventually("the new certificate is shown", async || get().await.status == 200).await;

    liveway(&format!("gateway --listen 127.0.0.1:0 {trust} --instance-key {path}/inner.key"))
        .await
        .says(1, &["outer.pem", "the key is not that certificate's"]);
}

#[test]
fn a_name_that_cannot_work_is_reported() {
    let instance = |fields| format!("instances: [{{service: svc, {fields}}}]");
    finds(&[&instance("address: 'a:1', serverName: a.test")], false, "warning no-effect", "in the clear");
    finds(
        &[&instance("address: 'https://a:1', serverName: 'a.test:443'")],
        false,
        "error bad-address",
        "a.test:443",
    );

    let without_scheme = service(&permission("DENY", "spiffeId", "PREFIX", "shop.test/ns/dev"));
    finds(&[&without_scheme], false, "warning never-matches", "no SPIFFE id");
}
