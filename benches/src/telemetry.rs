//! What the access log and the export of traces cost the gateway, under the load of its own benchmark.

use std::net::{SocketAddr, TcpListener};

use crate::gateway::{compare, liveway, nginx, write_policy};

/// Prints the table.
pub fn run() {
    let folder = tempfile::tempdir().unwrap();
    let origin = nginx("1", folder.path(), "", "return 200 'twelve results';");
    let policy = write_policy(folder.path(), &origin);
    let log = folder.path().join("access.log");

    let collector = nginx("1", folder.path(), "", "return 200;");
    let never_accepting = TcpListener::bind("127.0.0.1:0").unwrap();
    let never_listening = tokio::net::TcpSocket::new_v4().unwrap();
    never_listening.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let exporting = |collector: SocketAddr, more: &[&str]| {
        liveway(
            &policy,
            &[&[&*format!("OTEL_EXPORTER_OTLP_ENDPOINT=http://{collector}")], more].concat(),
            &[],
        )
    };
    let one_in_a_hundred = ["OTEL_TRACES_SAMPLER=traceidratio", "OTEL_TRACES_SAMPLER_ARG=0.01"];

    compare(&[
        ("Neither", liveway(&policy, &[], &[])),
        ("Access log", liveway(&policy, &[], &["--access-log", &log.to_string_lossy()])),
        ("Export, 1% sampled", exporting(collector.1, &one_in_a_hundred)),
        ("Export, all sampled", exporting(collector.1, &[])),
        ("… collector down", exporting(never_listening.local_addr().unwrap(), &[])),
        ("… collector silent", exporting(never_accepting.local_addr().unwrap(), &[])),
    ]);
}
