//! The gateway against nginx and a bare hyper-util proxy. The proxy has core 0; wrk and an nginx that
//! answers share core 1.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::measure::{median, megabytes};
use crate::policy::{LANES, SPACE, UNIT, service};

const ROUNDS: usize = 7;

/// A server's process, which is killed when this is dropped.
pub struct Running(Child, pub(crate) SocketAddr);

impl Running {
    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.1
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Starts a server on one core. `arguments` is given the address that it must listen on.
pub fn start(core: &str, arguments: impl FnOnce(SocketAddr) -> Vec<String>) -> Running {
    let address = TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr()).unwrap();
    let running = Running(
        Command::new("taskset")
            .args(["-c", core])
            .args(arguments(address))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
        address,
    );
    let listens =
        |_| TcpStream::connect(address).map_err(|_| std::thread::sleep(Duration::from_millis(20))).is_ok();
    assert!((0..250).any(listens), "a server did not start: scripts/bench builds and installs them");
    running
}

pub(crate) fn nginx(core: &str, folder: &Path, http: &str, location: &str) -> Running {
    start(core, |address| {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let server = format!("server {{ listen {address}; location / {{ {location} }} }}");
        let port = address.port();
        let file = folder.join(format!("{port}.conf"));
        let main = format!(
            "daemon off; master_process off; pid {port}.pid; error_log stderr; events {{ worker_connections 4096; }}"
        );
        std::fs::write(
            &file,
            format!(
                "{main} http {{ access_log off; keepalive_requests 1000000000; {temporary} {http} {server} }}"
            ),
        )
        .unwrap();
        ["/usr/sbin/nginx", "-e", "stderr", "-p", &folder.to_string_lossy(), "-c", &file.to_string_lossy()]
            .map(String::from)
            .into()
    })
}

/// The peer: hyper's server before hyper-util's client, and nothing else.
pub fn bare_proxy(listen: &str, upstream: &str) {
    let (runtime, upstream) = (
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(),
        upstream.parse::<http::uri::Authority>().unwrap(),
    );
    runtime.block_on(async {
        let (socket, mut connector) =
            (tokio::net::TcpListener::bind(listen).await.unwrap(), HttpConnector::new());
        connector.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new()).build(connector);
        let service = hyper::service::service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            let mut parts = std::mem::take(request.uri_mut()).into_parts();
            (parts.scheme, parts.authority) = (Some(http::uri::Scheme::HTTP), Some(upstream.clone()));
            *request.uri_mut() = parts.try_into().unwrap();
            client.request(request)
        });
        while let Ok((stream, _)) = socket.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service.clone()),
            );
        }
    });
}

/// Requests a second, the 99th percentile in milliseconds, and the proxy's own microseconds for each.
fn load(proxy: &Running) -> [f64; 3] {
    let busy = || -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", proxy.0.id())).unwrap();
        let statistics =
            threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
        statistics.map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    };
    let (before, mut wrk) = (busy(), Command::new("taskset"));
    wrk.args("-c 1 wrk -t1 -c64 -d3s --latency".split(' ')).args([
        "-H",
        "Host: shop.test",
        "-H",
        "x-beta: 1",
    ]);
    let report =
        String::from_utf8(wrk.arg(format!("http://{}/cart?user=alice", proxy.1)).output().unwrap().stdout)
            .unwrap();
    assert!(
        report.contains("Requests/sec") && !report.contains("Non-2xx") && !report.contains("errors"),
        "{report}"
    );
    let word = |marker: &str, position: usize| {
        report
            .lines()
            .find(|line| line.contains(marker))
            .and_then(|line| line.split_whitespace().nth(position))
            .unwrap()
    };
    let (p99, unit) = word(" 99%", 1).split_at(word(" 99%", 1).find(char::is_alphabetic).unwrap());
    let scale = [("us", 1e-3), ("ms", 1.0), ("s", 1e3)].into_iter().find(|(own, _)| *own == unit).unwrap().1;
    let [rate, p99, requests] =
        [word("Requests/sec", 1), p99, word("requests in", 0)].map(|figure| figure.parse::<f64>().unwrap());
    [rate, p99 * scale, (busy() - before) / 1e3 / requests]
}

/// Writes the policy of a gateway before `origin` into `folder`, and returns its path.
pub(crate) fn write_policy(folder: &Path, origin: &Running) -> String {
    let instance =
        format!("{{service: shop.test, address: '{}', unit: east, cell: east-a, lane: beta}}", origin.1);
    let policy = folder.join("policy.yaml");
    std::fs::write(&policy, [SPACE, LANES, &service("shop.test", &[UNIT]), &instance].join("\n---\n"))
        .unwrap();
    policy.to_string_lossy().into_owned()
}

/// Starts `liveway gateway` with more environment `variables`, each as `NAME=VALUE`, and more `flags`.
pub fn liveway(policy: &str, variables: &[&str], flags: &[&str]) -> Running {
    let command = std::env::current_exe().unwrap().with_file_name("liveway").to_string_lossy().into_owned();
    start("0", |address| {
        let gateway =
            [&command, "gateway", "--threads", "1", "--policy", policy, "--listen", &address.to_string()];
        [&["env"], variables, &gateway, flags].concat().into_iter().map(String::from).collect()
    })
}

/// Loads the proxies in turns, and prints a row for each. Its share is of the first one's rate in the same round.
pub(crate) fn compare(proxies: &[(&str, Running)]) {
    let rounds =
        Vec::from_iter((0..ROUNDS).map(|_| Vec::from_iter(proxies.iter().map(|(_, proxy)| load(proxy)))));
    println!(
        "| Proxy | Requests/s | Share | p99 ms | CPU µs a request | Peak resident MB |\n|---|---|---|---|---|---|"
    );
    for (index, (name, proxy)) in proxies.iter().enumerate() {
        let [rate, p99, busy] =
            std::array::from_fn(|figure| median(rounds.iter().map(|round| round[index][figure]).collect()));
        let share = median(rounds.iter().map(|round| round[index][0] / round[0][0]).collect());
        let peak = megabytes(&proxy.0.id().to_string(), "VmHWM");
        println!("| {name} | {rate:.0} | {share:.2} | {p99:.2} | {busy:.1} | {peak:.1} |");
    }
}

/// Prints the table.
pub fn run() {
    let folder = tempfile::tempdir().unwrap();
    let origin = nginx("1", folder.path(), "", "return 200 'twelve results';");
    let upstream = origin.1.to_string();

    let own = std::env::current_exe().unwrap().to_string_lossy().into_owned();
    let pool =
        format!("upstream origin {{ server {upstream}; keepalive 128; keepalive_requests 1000000000; }}");
    let forwarding = "proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';";
    compare(&[
        ("Liveway", liveway(&write_policy(folder.path(), &origin), &[], &[])),
        (
            "Bare hyper-util",
            start("0", |address| vec![own, "bare-proxy".into(), address.to_string(), upstream]),
        ),
        ("nginx", nginx("0", folder.path(), &pool, forwarding)),
    ]);
}
