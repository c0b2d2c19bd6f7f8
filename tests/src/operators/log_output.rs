//! The access log on a bad day: a full disk, a stalled reader and a rotated file.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};

use http_body_util::BodyExt;
use liveway::Governance;
use liveway::access_log::AccessLogLayer;
use serde_json::Value as Json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::rig::*;

fn logged(log: &AccessLogLayer) -> axum::Router {
    axum::Router::new().fallback(async || "ok").layer(log.clone())
}

/// Serves a request, and waits until its line has been written or dropped.
async fn log_request(log: &AccessLogLayer, path: &str) {
    assert_eq!(ask(&logged(log), path, &[]).await, "ok");
    assert!(log.flush(ms(30_000)));
}

/// The `path` of each line, with spaces between. Every line must be whole.
fn paths(text: &str) -> String {
    let path = |line| serde_json::from_str::<Json>(line).unwrap()["path"].as_str().unwrap().to_owned();
    Vec::from_iter(text.lines().map(path)).join(" ")
}

fn paths_in(file: &Path) -> String {
    paths(&std::fs::read_to_string(file).unwrap())
}

fn dropped_lines(governance: &Governance) -> f64 {
    metric(&governance.metrics(), &["liveway_access_log_dropped_lines_total"])
}

/// A disk with room for so many more bytes.
#[derive(Clone, Default)]
struct Disk(Arc<Mutex<(usize, Vec<u8>)>>);

impl Write for Disk {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (room, written) = &mut *self.0.lock().unwrap();
        let fitting = bytes.len().min(*room);
        *room -= fitting;
        written.extend_from_slice(&bytes[..fitting]);
        if fitting == 0 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(fitting) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_full_disk_drops_and_counts_lines_and_leaves_none_broken() {
    let governance = govern("svc", &[], "").await;
    let disk = Disk::default();
    let log = AccessLogLayer::to_writer(&governance, disk.clone()).unwrap();

    for (room, path) in [(0, "/lost"), (20, "/cut"), (20, "/lost"), (10_000, "/later")] {
        disk.0.lock().unwrap().0 = room;
        log_request(&log, path).await;
    }
    assert_eq!(paths(str::from_utf8(&disk.0.lock().unwrap().1).unwrap()), "/cut /later");
    assert_eq!(dropped_lines(&governance), 2.0);

    log_request(&AccessLogLayer::to_file(&governance, "/dev/full").unwrap(), "/lost").await;
    assert_eq!(dropped_lines(&governance), 3.0);
}

#[tokio::test]
async fn a_stalled_reader_holds_up_no_request() {
    const REQUESTS: usize = 5_000;

    let folder = folder(&[]);
    let pipe = folder.path().join("pipe");
    finish(program("mkfifo").arg(&pipe), "").await.says(0, &[]);
    let governance = govern("svc", &[], "").await;
    let log = AccessLogLayer::to_file(&governance, &pipe).unwrap();

    let app = logged(&log);
    let long_path = format!("/{}", "a".repeat(2_000));
    for _ in 0..REQUESTS {
        assert_eq!(ask(&app, &long_path, &[]).await, "ok");
    }
    assert!(!log.flush(ms(10)));
    assert!(dropped_lines(&governance) > 0.0);

    // The log's thread writes what it has kept, and closes the pipe once the last layer is gone.
    drop((app, log));
    let (sender, read) = mpsc::channel();
    std::thread::spawn(move || sender.send(paths_in(&pipe).split(' ').count()));
    let kept = read.recv_timeout(ms(30_000)).unwrap();
    assert_eq!(kept + dropped_lines(&governance) as usize, REQUESTS);
}

#[tokio::test]
async fn the_file_may_be_renamed_deleted_or_truncated() {
    let folder = folder(&[("access.log", "{\"path\": \"/earlier\"}\n")]);
    let file = folder.path().join("access.log");
    let old = folder.path().join("access.log.1");
    let log = AccessLogLayer::to_file(&govern("svc", &[], "").await, &file).unwrap();
    log_request(&log, "/first").await;

    // As with logrotate's `create`, a new file is there before the log hears of it.
    std::fs::rename(&file, &old).unwrap();
    std::fs::write(&file, "").unwrap();
    log_request(&log, "/renamed").await;
    assert_eq!([paths_in(&old), paths_in(&file)], ["/earlier /first", "/renamed"]);

    std::fs::remove_file(&file).unwrap();
    eventually("a new file is made, even with no line to write", async || file.exists()).await;
    log_request(&log, "/deleted").await;
    assert_eq!(paths_in(&file), "/deleted");

    std::fs::write(&file, "").unwrap();
    log_request(&log, "/truncated").await;
    assert_eq!(paths_in(&file), "/truncated");

    // If no new file can be made, the old one stays in use.
    std::fs::rename(&file, &old).unwrap();
    std::fs::create_dir(&file).unwrap();
    log_request(&log, "/blocked").await;
    assert_eq!(paths_in(&old), "/truncated /blocked");
}

/// The command with `--access-log`, in front of an instance that answers, or at `/slow` never does.
async fn gateway_logging_to(destination: &Path) -> (Server, tempfile::TempDir) {
    let instance = serve(echo().route("/slow", axum::routing::get(std::future::pending::<()>))).await;
    let policy = folder(&[("a.yaml", &format!("instances: [{{service: svc, address: '{instance}'}}]"))]);
    let flags = format!(
        "--policy {} --drain-timeout 0.1 --access-log {}",
        policy.path().display(),
        destination.display()
    );
    (Server::gateway(&flags).await.0, policy)
}

async fn get(gateway: SocketAddr, path: &str) {
    let _ = plain()
        .request(request(&format!("http://{gateway}{path}"), &[("host", "svc")]))
        .await
        .unwrap()
        .collect()
        .await;
}

#[tokio::test]
async fn the_command_follows_a_rotation_and_flushes_its_log_at_its_exit() {
    let folder = folder(&[]);
    let file = folder.path().join("access.log");
    let old = folder.path().join("access.log.1");
    let (mut gateway, _policy) = gateway_logging_to(&file).await;
    get(gateway.address, "/first").await;
    eventually("the line is written", async || paths_in(&file) == "/first").await;

    std::fs::rename(&file, &old).unwrap();
    signal(&gateway.child, "USR1").await;
    eventually("a new file is made", async || file.exists()).await;
    let mut unanswered = TcpStream::connect(gateway.address).await.unwrap();
    unanswered.write_all(b"GET /slow HTTP/1.1\r\nhost: svc\r\n\r\n").await.unwrap();
    get(gateway.address, "/last").await;

    signal(&gateway.child, "TERM").await;
    assert!(gateway.child.wait().await.unwrap().success());
    assert_eq!([paths_in(&old), paths_in(&file)], ["/first", "/last /slow"]);
}

#[tokio::test]
async fn the_command_logs_to_standard_output_and_exits_although_nobody_reads_that() {
    let (mut gateway, _policy) = gateway_logging_to(Path::new("-")).await;
    get(gateway.address, "/first?user=alice").await;
    assert_eq!(paths(&gateway.next_line().await), "/first");

    // These lines are more than a pipe holds.
    for _ in 0..100 {
        get(gateway.address, &format!("/{}", "a".repeat(2_000))).await;
    }
    signal(&gateway.child, "TERM").await;
    assert!(tokio::time::timeout(ms(30_000), gateway.child.wait()).await.unwrap().unwrap().success());
    assert!(gateway.log().contains("the last lines of the access log could not be written"));
}

#[tokio::test]
async fn the_command_says_what_is_wrong_with_its_log() {
    let (gateway, policy) = gateway_logging_to(Path::new("/dev/full")).await;
    get(gateway.address, "/").await;
    let warning = "the access log has dropped lines lines=1 cause=\"No space left on device";
    eventually("the drop is logged", async || gateway.log().contains(warning)).await;

    let policy = policy.path().display();
    liveway(&format!(
        "gateway --listen 127.0.0.1:0 --policy {policy} --access-log {policy}/missing/access.log"
    ))
    .await
    .says(1, &["cannot open the access log", "missing/access.log", "No such file"]);
}

#[tokio::test]
async fn a_stalled_pipe_that_also_takes_standard_error_holds_up_nothing() {
    let (dead, _kept) = closed_port();
    let policy = folder(&[("a.yaml", &format!("instances: [{{service: svc, address: '{dead}'}}]"))]);
    let (reader, writer) = io::pipe().unwrap();
    let address = spare_port();
    let flags =
        format!("gateway --threads 1 --access-log - --listen {address} --policy {}", policy.path().display());
    let mut command = program("liveway");
    command.args(flags.split(' ')).stdout(writer.try_clone().unwrap()).stderr(writer);
    let mut gateway = command.spawn().unwrap();
    eventually("it listens", async || TcpStream::connect(address).await.is_ok()).await;

    // These fill the pipe, and each signal and failed attempt then logs a line.
    let requests = async {
        for _ in 0..100 {
            get(address, &format!("/{}", "a".repeat(2_000))).await;
        }
        for _ in 0..50 {
            signal(&gateway, "HUP").await;
            get(address, "/").await;
        }
    };
    tokio::time::timeout(ms(60_000), requests).await.unwrap();

    signal(&gateway, "TERM").await;
    assert!(tokio::time::timeout(ms(30_000), gateway.wait()).await.unwrap().unwrap().success());
    drop(reader);
}
