//! The proxies that are compared. Each has one thread, and core 0 to itself.

use std::net::SocketAddr;

use liveway_benches::gateway::{Running, liveway, start};
use serde_json::{Value, json};
use tower::BoxError;

use crate::load::HOST;

/// How a proxy is set up.
pub(crate) enum Proxy {
    /// The gateway, with the `servicePolicy` of its own service and that of the one it calls.
    Liveway { own: Value, callee: Value },
    /// Envoy, with filters before its router, and more fields for its virtual host and its cluster.
    Envoy { filters: Vec<Value>, virtual_host: Value, cluster: Value },
}

impl Proxy {
    /// The gateway with no policy.
    pub(crate) fn plain() -> Self {
        Self::Liveway { own: json!({}), callee: json!({}) }
    }

    pub(crate) fn start(&self, instances: &[Running]) -> Result<Running, BoxError> {
        match self {
            Self::Liveway { own, callee } => {
                let mut documents = vec![
                    json!({"name": "gateway", "servicePolicy": own}),
                    json!({"name": HOST, "servicePolicy": callee}),
                ];
                documents.extend(
                    instances.iter().map(|instance| json!({"service": HOST, "address": instance.address()})),
                );
                let text = Vec::from_iter(documents.iter().map(Value::to_string)).join("\n---\n");

                // The file outlasts this function, since the gateway goes on reading it.
                let policy = std::env::current_exe()?.with_file_name("protection.yaml");
                std::fs::write(&policy, text)?;
                Ok(liveway(&policy.to_string_lossy(), &[], &[]))
            }
            Self::Envoy { filters, virtual_host, cluster } => {
                let program = std::env::var("ENVOY").map_err(|_| "ENVOY must be the path of Envoy")?;
                Ok(start("0", |address| {
                    let resources = json!({"static_resources": {
                        "listeners": [envoy_listener(address, filters, virtual_host)],
                        "clusters": [envoy_cluster(instances, cluster)],
                    }});
                    let flags = ["--concurrency", "1", "--disable-hot-restart", "--config-yaml"];
                    [&[program.as_str()], &flags[..], &[&resources.to_string()]]
                        .concat()
                        .into_iter()
                        .map(String::from)
                        .collect()
                }))
            }
        }
    }
}

/// An extension of Envoy's. `kind` is the name of its configuration below `envoy.extensions`.
pub(crate) fn envoy_extension(name: &str, kind: &str, mut fields: Value) -> Value {
    fields["@type"] = format!("type.googleapis.com/envoy.extensions.{kind}").into();
    json!({"name": name, "typed_config": fields})
}

/// Envoy's policy for so many retries, each at once and to another instance, as the gateway's are.
pub(crate) fn envoy_retries(retries: u32, attempt_timeout: &str) -> Value {
    let other_host = envoy_extension(
        "envoy.retry_host_predicates.previous_hosts",
        "retry.host.previous_hosts.v3.PreviousHostsPredicate",
        json!({}),
    );
    json!({
        "retry_on": "5xx",
        "num_retries": retries,
        "per_try_timeout": attempt_timeout,
        "retry_back_off": {"base_interval": "0.001s"},
        "retry_host_predicate": [other_host],
        "host_selection_retry_max_attempts": 5,
    })
}

fn envoy_listener(address: SocketAddr, filters: &[Value], virtual_host: &Value) -> Value {
    let mut virtual_host = virtual_host.clone();
    virtual_host["name"] = HOST.into();
    virtual_host["domains"] = json!([HOST]);
    virtual_host["routes"] = json!([{"match": {"prefix": "/"}, "route": {"cluster": HOST}}]);

    let router = envoy_extension("envoy.filters.http.router", "filters.http.router.v3.Router", json!({}));
    let filters = [filters, &[router]].concat();
    let manager = envoy_extension(
        "envoy.filters.network.http_connection_manager",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        json!({"stat_prefix": "bench", "route_config": {"virtual_hosts": [virtual_host]}, "http_filters": filters}),
    );
    json!({"address": envoy_address(address), "filter_chains": [{"filters": [manager]}]})
}

fn envoy_cluster(instances: &[Running], fields: &Value) -> Value {
    let endpoint = |instance: &Running| json!({"endpoint": {"address": envoy_address(instance.address())}});
    let endpoints = Vec::from_iter(instances.iter().map(endpoint));

    let mut cluster = fields.clone();
    cluster["name"] = HOST.into();
    cluster["load_assignment"] = json!({"cluster_name": HOST, "endpoints": [{"lb_endpoints": endpoints}]});
    // Envoy's default of three retries at a time would fail calls that the gateway's budget lets through.
    cluster["circuit_breakers"] = json!({"thresholds": [{"max_retries": 1_000}]});
    cluster
}

fn envoy_address(address: SocketAddr) -> Value {
    json!({"socket_address": {"address": address.ip(), "port_value": address.port()}})
}
