//! The alert rules and the dashboard in `deploy`, against promtool and a real Prometheus.

use std::net::SocketAddr;

use serde_json::Value as Json;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::rig::*;

fn deployed(path: &str) -> String {
    std::fs::read_to_string(project(&format!("deploy/{path}"))).unwrap()
}

#[tokio::test]
async fn every_alert_has_a_test_that_promtool_passes() {
    let folder = project("deploy/prometheus");
    finish(program("promtool").args(["test", "rules", "alerts.test.yml"]).current_dir(folder), "")
        .await
        .says(0, &["SUCCESS"]);

    let rules = deployed("prometheus/alerts.yml");
    let tests = deployed("prometheus/alerts.test.yml");
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "{alert} is never seen to fire");
    }
    for reasons in rules.split("{reason=").skip(1).filter_map(|rest| rest.split('"').nth(1)) {
        let is_reason = |name| liveway::Reason::ALL.iter().any(|reason| reason.as_str() == name);
        assert!(reasons.split('|').all(is_reason), "{reasons}");
    }
}

/// `multi-unit --serve`.
struct Demo {
    _process: Child,
    /// The demo is killed, and would leave its policy behind.
    _temporary: tempfile::TempDir,
    gateway: SocketAddr,
    admin: SocketAddr,
}

impl Demo {
    async fn start() -> Self {
        let temporary = folder(&[]);
        let mut process =
            program("multi-unit").arg("--serve").env("TMPDIR", temporary.path()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut addresses = Vec::new();
        while let Some(line) =
            lines.next_line().await.unwrap().filter(|line| !line.starts_with("Edit the policy"))
        {
            addresses.extend(
                line.split("http://")
                    .nth(1)
                    .map(|url| url.split('/').next().unwrap().parse::<SocketAddr>().unwrap()),
            );
        }
        Self {
            _process: process,
            _temporary: temporary,
            gateway: addresses[0],
            admin: *addresses.last().unwrap(),
        }
    }

    /// Sends requests that are served, that the gateway's limit refuses, and whose call is refused.
    async fn use_it(&self) {
        let client = plain();
        for target in ["/cart?user=alice", "/offers?user=bob"].into_iter().chain(["/search?user=bob"; 6]) {
            ask(&client, &format!("http://{}{target}", self.gateway), &[("host", "shop.test")]).await;
        }
        let too_short = [("host", "shop.test"), ("grpc-timeout", "1n")];
        ask(&client, &format!("GRPC http://{}/shop.Orders/Place", self.gateway), &too_short).await;
    }
}

struct Prometheus {
    _process: Child,
    _folder: tempfile::TempDir,
    address: SocketAddr,
}

impl Prometheus {
    async fn scraping(target: SocketAddr) -> Self {
        let rules = project("deploy/prometheus/alerts.yml");
        let scrape = format!(
            "{{job_name: demo, scrape_interval: 250ms, static_configs: [{{targets: ['{target}']}}]}}"
        );
        let folder = folder(&[(
            "prometheus.yml",
            &format!("{{rule_files: [{rules:?}], scrape_configs: [{scrape}]}}"),
        )]);
        let address = spare_port();
        let path = folder.path().display();
        let flags = format!(
            "--config.file {path}/prometheus.yml --storage.tsdb.path {path}/data --web.listen-address {address}"
        );
        Self { _process: daemon("prometheus", &flags, address).await, _folder: folder, address }
    }

    /// The `data` of an answer of its API, or null while it is starting.
    async fn get(&self, path: &str, parameters: &[(&str, &str)]) -> Json {
        let url =
            reqwest::Url::parse_with_params(&format!("http://{}/api/v1/{path}", self.address), parameters)
                .unwrap();
        let reply = send(&plain(), request(url.as_str(), &[])).await;
        assert!([200, 503].contains(&reply.status), "{parameters:?}: {}", reply.text);
        if reply.status == 200 { reply.json()["data"].take() } else { Json::Null }
    }

    /// Whether a query has a result that is a number.
    async fn has_data(&self, query: &str) -> bool {
        let data = self.get("query", &[("query", query)]).await;
        data["result"].as_array().is_some_and(|series| series.iter().any(|one| one["value"][1] != "NaN"))
    }
}

/// A query as Grafana sends it when every job and service is chosen.
fn with_variables(query: &Json) -> String {
    query.as_str().unwrap().replace("$__rate_interval", "1m").replace("$job", ".*").replace("$service", ".*")
}

#[tokio::test]
async fn every_query_of_the_dashboard_finds_data_in_a_prometheus_that_scrapes_the_demo() {
    let demo = Demo::start().await;
    let prometheus = Prometheus::scraping(demo.admin).await;
    let dashboard: Json = serde_json::from_str(&deployed("grafana/dashboard.json")).unwrap();

    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|panel| panel["targets"].as_array())
        .flatten();
    let queries = Vec::from_iter(targets.map(|target| with_variables(&target["expr"])));
    assert_eq!(queries.len(), deployed("grafana/dashboard.json").matches("\"expr\"").count());
    for query in &queries {
        let finds_data = async || {
            demo.use_it().await;
            prometheus.has_data(query).await
        };
        eventually(query, finds_data).await;
    }

    let variables = dashboard["templating"]["list"].as_array().unwrap();
    for query in variables
        .iter()
        .filter(|variable| variable["type"] == "query")
        .map(|variable| with_variables(&variable["query"]))
    {
        let arguments = query.strip_prefix("label_values(").and_then(|rest| rest.strip_suffix(')')).unwrap();
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        let values = prometheus.get(&format!("label/{label}/values"), &[("match[]", selector)]).await;
        assert!(values[0].is_string(), "{query}");
    }

    // promtool's tests make up their series, so only this shows that the alerts name real metrics.
    let rules = deployed("prometheus/alerts.yml");
    let words = rules.split(|character: char| !character.is_alphanumeric() && character != '_');
    for name in words.filter(|word| word.starts_with("liveway_")) {
        assert!(prometheus.has_data(name).await, "{name}");
    }
}
