//! BFE's tables as published, and its routes API.

use std::net::SocketAddr;

use futures_util::future::join_all;
use liveway::gateway::Admin;
use serde_json::{Value as Json, json};

use crate::resilience::published::printed;
use crate::rig::*;

const TOKEN: (&str, &str) = ("authorization", "Token secret");

fn tables(host: &str, cluster: &str) -> Json {
    json!({
        "basic_forward_rules": [{ "host_names": [host], "paths": ["/aaa"], "cluster_name": "GO_TO_ADVANCED_RULES", "description": "" }],
        "forward_rules": [
            { "name": "b", "description": "", "expression": "req_host_in(\"b.com\")", "cluster_name": "Cluster1" },
            { "name": "rest", "description": "", "expression": "default_t()", "cluster_name": cluster },
        ],
    })
}

/// A folder with the product `shop`, two clusters that answer with their names, and one with no instance.
async fn policy(file: &str, text: &str) -> tempfile::TempDir {
    let mut instances = String::from("instances:");
    for name in ["Cluster1", "Cluster2"] {
        instances += &format!(
            "\n- {{service: {name}, address: '{}'}}",
            serve(axum::Router::new().fallback(async move || name)).await
        );
    }
    folder(&[(file, text), ("instances.yaml", &instances), ("empty.yaml", "{name: Empty}")])
}

async fn patch(admin: SocketAddr, body: &str) -> Reply {
    send(
        &plain(),
        request(&format!("PATCH http://{admin}/products/shop/routes"), &[TOKEN])
            .map(|_| body.to_owned().into()),
    )
    .await
}

async fn stored(admin: SocketAddr, product: &str) -> Json {
    send(&plain(), request(&format!("http://{admin}/open-api/v1/products/{product}/routes"), &[]))
        .await
        .json()
}

#[tokio::test]
async fn a_patch_takes_effect_at_once_and_survives_a_kill() {
    for body in [tables("a.com", "Cluster2").to_string()]
        .into_iter()
        .chain(printed("forwarding.zh.md", "forward_rules"))
    {
        let policy = policy("shop.yaml", "basic_forward_rules: [] # none yet\n").await;
        let arguments = format!("--policy {}", policy.path().display());
        let ((mut gateway, admin), expected) = (
            Server::gateway(&arguments).await,
            json!({ "ErrNum": 200, "ErrMsg": "success", "Data": body.parse::<Json>().unwrap() }),
        );
        let routed = async |to: SocketAddr| {
            join_all(
                ["a.com", "b.com"]
                    .map(async |host| ask(&plain(), &format!("http://{to}/aaa"), &[("host", host)]).await),
            )
            .await
        };
        assert_eq!(routed(gateway.address).await, ["no_route"; 2]);
        assert_eq!(patch(admin, &body).await.json(), expected);
        assert_eq!(routed(gateway.address).await, ["Cluster2", "Cluster1"]);
        gateway.kill().await;
        let (gateway, admin) = Server::gateway(&arguments).await;
        assert_eq!(
            (routed(gateway.address).await, stored(admin, "shop").await),
            (vec!["Cluster2".into(), "Cluster1".into()], expected)
        );
    }
}

#[tokio::test]
async fn a_bad_patch_is_refused_with_its_cause_and_changes_nothing() {
    let good = tables("a.com", "Cluster2").to_string();
    let policy = policy("shop.json", &good).await;
    let (_gateway, admin) = Server::gateway(&format!("--policy {}", policy.path().display())).await;
    for (body, cause) in [
        ("{".to_owned(), "not a JSON object"),
        ("{}".to_owned(), "missing or empty"),
        (
            r#"{"basic_forward_rules": [{"cluster_name": "Cluster1", "paths": ["*"]}], "forward_rules": []}"#
                .into(),
            "missing or empty",
        ),
        (edited(&good, "req_host_in", "req_hots_in"), "did you mean `req_host_in`?"),
        (edited(&good, r#"["a.com"]"#, r#"["a.com", "A.com."]"#), "repeats"),
        (edited(&good, "default_t()", "req_query_exist()"), "not `default_t()`"),
        (edited(&good, "Cluster2", "Cluster9"), "Cluster Cluster9 Not Exist"),
        (edited(&good, "Cluster2", "Empty"), "Cluster Empty Not Ready"),
        (edited(&good, "Cluster1", "GO_TO_ADVANCED_RULES"), "cannot jump"),
        (edited(&good, "\"forward_rules", "\"forwrad_rules"), "did you mean `forward_rules`?"),
        (r#"{"forward_rules": [null]}"#.into(), "expected an object"),
        (edited(&good, "rest", &"n".repeat(256)), "at most 255"),
        (format!("{good}{}", " ".repeat(8 << 20)), "at most 8 MiB"),
    ] {
        let reply = patch(admin, &body).await;
        let message = reply.json()["ErrMsg"].as_str().unwrap().to_owned();
        assert!(
            reply.status == 422
                && reply.json()["ErrNum"] == 422
                && message.starts_with("Param Illegal: ")
                && message.contains(cause),
            "{reply:?}"
        );
    }
    let mut others = std::fs::read_dir(policy.path()).unwrap().map(|entry| entry.unwrap().path());
    std::fs::remove_file(others.find(|path| !path.ends_with("shop.json")).unwrap()).unwrap();
    assert_eq!(patch(admin, &tables("b.com", "Cluster2").to_string()).await.status, 500);
    assert_eq!(std::fs::read_to_string(policy.path().join("shop.json")).unwrap(), good);
    assert_eq!(stored(admin, "other").await["ErrMsg"], "Param Illegal: Product Not Exist");
}

#[tokio::test]
async fn concurrent_patches_never_mix_and_a_conf_file_keeps_its_other_products() {
    let conf = r#"{"Version": "1", "ProductRule": {"bank": [{"Cond": "default_t()", "ClusterName": "Cluster1"}], "shop": []}}"#;
    let policy = policy("route_rule.data", conf).await;
    let arguments = format!("--policy {}", policy.path().display());
    liveway(&format!("gateway --listen 127.0.0.1:0 {arguments}")).await.says(1, &["--product", "bank, shop"]);
    let (_gateway, admin) = Server::gateway(&format!("{arguments} --product shop")).await;
    let (bank, bodies) = (
        stored(admin, "bank").await,
        Vec::from_iter((0..20).map(|n| tables(&format!("h{n}.com"), ["Cluster1", "Cluster2"][n % 2]))),
    );
    assert!(
        join_all(bodies.iter().map(async |body| patch(admin, &body.to_string()).await.status))
            .await
            .iter()
            .all(|status| *status == 200)
    );
    let (_again, restarted) = Server::gateway(&format!("{arguments} --product bank")).await;
    let shop = stored(admin, "shop").await;
    assert!(bodies.contains(&shop["Data"]));
    assert_eq!([stored(restarted, "shop").await, stored(restarted, "bank").await], [shop, bank]);
    assert!(
        std::fs::read_to_string(policy.path().join("route_rule.data")).unwrap().contains("ADVANCED_MODE")
    );
}

#[tokio::test]
async fn the_token_is_needed_for_every_write_and_for_reads_unless_they_are_open() {
    let governance = govern("gateway", &["forward_rules: []"], "").await;
    let (closed, browser) =
        (Admin::new(&governance).token("secret"), ("authorization", "Basic OnNlY3JldA=="));
    let (open, tokenless) =
        (closed.clone().open_reads(true), Admin::new(&governance).token("").open_reads(true));
    for (admin, line, header, status) in [
        (&closed, "/healthz", ("a", "b"), 401),
        (&closed, "/metrics", ("authorization", "Token secre"), 401),
        (&closed, "/metrics", TOKEN, 200),
        (&closed, "/", browser, 200),
        (&closed, "PATCH /products/0/routes", browser, 401),
        (&open, "/products/0/routes", ("a", "b"), 200),
        (&open, "PATCH /products/0/routes", ("a", "b"), 401),
        (&open, "DELETE /products/0/routes", TOKEN, 405),
        (&tokenless, "PATCH /products/0/routes", ("authorization", "Token "), 401),
    ] {
        assert_eq!(send(admin, request(line, &[header])).await.status, status, "{line} {header:?}");
    }
    liveway("gateway --policy none --listen 127.0.0.1:0 --admin 0.0.0.0:0")
        .await
        .says(1, &["LIVEWAY_ADMIN_TOKEN"]);
}

/// The cells of each row of the published table that follows `heading`.
fn printed_rows(heading: &str) -> Option<Vec<Vec<String>>> {
    let text = std::fs::read_to_string(
        std::path::Path::new(&std::env::var_os("LIVEWAY_REFERENCE")?).join("published/forwarding.zh.md"),
    )
    .unwrap();
    let rows = text
        .split(heading)
        .nth(1)
        .unwrap()
        .lines()
        .map(str::trim)
        .skip_while(|line| !line.starts_with('|'))
        .take_while(|line| line.starts_with('|'));
    Some(
        rows.skip(2).map(|row| row.split('|').skip(1).map(|cell| cell.trim().to_owned()).collect()).collect(),
    )
}

#[test]
fn the_published_advanced_table_works_with_its_curly_quotes_and_missing_arguments() {
    let path = r#"req_host_in("www.xyz.com")&&req_path_in(“/path1”)"#;
    let own = [
        (format!(r#"{path}&&req_cookie_value_in("key1","value1")"#), "Cluster1"),
        (path.into(), "Cluster2"),
        ("default_t()".into(), "Cluster3"),
    ];
    for rows in [own.map(|(condition, cluster)| vec![condition, cluster.into()]).to_vec()]
        .into_iter()
        .chain(printed_rows("### 高级转发表"))
    {
        let loaded = load(&[&json!({ "forward_rules": Json::from_iter(rows.iter().map(|row| json!({ "expression": row[0], "cluster_name": row[1] }))) }).to_string()]);
        for (path, cookie, cluster) in [
            ("/path1", "key1=value1", "Cluster1"),
            ("/path1", "key1=other", "Cluster2"),
            ("/PATH1", "key1=value1", "Cluster3"),
        ] {
            assert_eq!(
                explained(&loaded, "", &format!("http://www.xyz.com{path}"), &[("cookie", cookie)])["cluster"],
                cluster
            );
        }
    }
}

#[test]
fn the_published_basic_table_is_refused_for_its_duplicates() {
    let own = [
        "www.abc.com",
        "www.xyz.com /path1",
        "a.com /path2",
        "www.xyz.com /path1,/path2",
        "b.com /path1",
        "www.xyz.com /path1",
    ];
    for rows in [own.map(|condition| vec![condition.to_owned(), "a".into()]).to_vec()]
        .into_iter()
        .chain(printed_rows("### 基础转发表"))
    {
        let words = |row: &[String], part: char| {
            Json::from_iter(row[0].split([' ', ',']).filter(|word| word.contains(part)))
        };
        let rules = Json::from_iter(rows.iter().map(
            |row| json!({ "host_names": words(row, '.'), "paths": words(row, '/'), "cluster_name": row[1] }),
        ));
        let errors =
            liveway_policy::load::load(&documents(&[&json!({ "basic_forward_rules": rules }).to_string()]))
                .unwrap_err()
                .errors();
        let messages: Vec<_> =
            errors.iter().map(|error| error.message().split(", at").next().unwrap()).collect();
        assert_eq!(
            messages,
            [
                "rule 4 repeats `www.xyz.com` with `/path1`, which rule 2 has",
                "rule 6 repeats `www.xyz.com` with `/path1`, which rule 4 has"
            ]
        );
    }
}

#[test]
fn bfes_accidents_are_not_copied() {
    for (expression, url, header) in [
        (r#"req_host_in("[2001:db8::1]") && req_port_in("8080")"#, "http://[2001:db8::1]:8080/", ("a", "b")),
        (r#"req_port_in("443")"#, "https://a.com/", ("a", "b")),
        (r#"req_cookie_value_in("k", "v", false)"#, "http://a.com/", ("cookie", ";a=b;; k=v")),
        (r#"req_header_value_in("Host", "a.com", false)"#, "http://a.com/", ("a", "b")),
        (
            r#"!bfe_time_range("20300101000000Z", "20310101000000Z")"#,
            "http://a.com/",
            ("x-bfe-debug-time", "20300601000000Z"),
        ),
    ] {
        let table = json!({ "forward_rules": [{ "expression": expression, "cluster_name": "yes" }, { "expression": "default_t()", "cluster_name": "no" }] });
        assert_eq!(
            explained(&load(&[&table.to_string()]), "", url, &[header])["cluster"],
            "yes",
            "{expression}"
        );
    }
}
