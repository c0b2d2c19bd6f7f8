//! Reading etcd's own metrics.

use std::time::Instant;

use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::BoxError;

const MEGABYTE: f64 = 1e6;

/// Says what etcd has done since the last phase ended.
pub(crate) struct Meter {
    url: String,
    earlier: String,
    earlier_at: Instant,
}

impl Meter {
    pub(crate) async fn start(url: &str) -> Result<Self, BoxError> {
        println!(
            "| Phase | Seconds | Reads | Renewals | Writes | MB sent | CPU seconds | MB of memory | MB of data |"
        );
        Ok(Self { url: url.to_owned(), earlier: read_metrics(url).await?, earlier_at: Instant::now() })
    }

    pub(crate) async fn print_phase(&mut self, name: &str) -> Result<(), BoxError> {
        let now = read_metrics(&self.url).await?;
        let growth = |series: &str| sum(&now, series) - sum(&self.earlier, series);
        let calls = |method: &str| growth(&format!("grpc_server_started_total{{grpc_method=\"{method}\""));
        println!(
            "| {name} | {:.1} | {} | {} | {} | {:.1} | {:.1} | {:.0} | {:.0} |",
            self.earlier_at.elapsed().as_secs_f64(),
            calls("Range"),
            calls("LeaseKeepAlive"),
            calls("Txn") + calls("LeaseGrant"),
            growth("etcd_network_client_grpc_sent_bytes_total") / MEGABYTE,
            growth("process_cpu_seconds_total"),
            sum(&now, "process_resident_memory_bytes") / MEGABYTE,
            sum(&now, "etcd_mvcc_db_total_size_in_bytes") / MEGABYTE,
        );

        self.earlier = now;
        self.earlier_at = Instant::now();
        Ok(())
    }
}

async fn read_metrics(url: &str) -> Result<String, BoxError> {
    let client = Client::builder(TokioExecutor::new()).build_http::<String>();
    let body = client.get(format!("{url}/metrics").parse()?).await?.into_body().collect().await?;
    Ok(String::from_utf8(body.to_bytes().into())?)
}

/// The sum of the series that start with this text.
fn sum(metrics: &str, series: &str) -> f64 {
    let lines = metrics.lines().filter(|line| line.starts_with(series));
    lines.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum()
}
