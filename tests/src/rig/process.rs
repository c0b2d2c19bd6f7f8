//! Real processes. Each is killed when its handle is dropped.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::LazyLock;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStdout, Command};

use super::{eventually, project};

/// Where the workspace's programs are. Cargo builds them for no other package's tests, so it is asked to.
static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned();
    if std::env::var_os("LIVEWAY_PROGRAMS_BUILT").is_none() {
        let mut cargo = std::process::Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--workspace", "--all-features", "--bins", "--examples"])
            .args(folder.ends_with("release").then_some("--release"));
        assert!(cargo.current_dir(project("")).status().unwrap().success());
    }
    folder
});

/// One of the workspace's programs, or else one of the system's.
pub(crate) fn program(name: &str) -> Command {
    let is_ours = ["liveway", "member", "multi-unit"].contains(&name) || name.starts_with("examples/");
    let mut command = Command::new(if is_ours { PROGRAMS.join(name) } else { name.into() });
    let inherited = std::env::vars().map(|(name, _)| name);
    inherited
        .filter(|name| {
            name.starts_with("LIVEWAY_")
                || name.starts_with("OTEL_")
                || name.to_lowercase().ends_with("_proxy")
        })
        .for_each(|name| _ = command.env_remove(name));
    command.kill_on_drop(true).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// One of the scripts in `tests`, with the packages of `tests/requirements.txt`.
pub(crate) fn python(script: &str) -> Command {
    let interpreter = project("target/python/bin/python");
    assert!(interpreter.exists(), "{interpreter:?} is missing, and scripts/test installs it");
    let mut command = program(interpreter.to_str().unwrap());
    command.arg(project("tests").join(script));
    command
}

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    /// Asserts the exit code, and that the output has each of the parts.
    #[track_caller]
    pub(crate) fn says(&self, code: i32, parts: &[&str]) -> &Self {
        assert!(
            self.code == Some(code)
                && parts.iter().all(|part| self.out.contains(part) || self.err.contains(part)),
            "not {code} with {parts:?}: {self:#?}"
        );
        self
    }
}

pub(crate) async fn finish(command: &mut Command, input: &str) -> Ran {
    let mut child = command
        .spawn()
        .unwrap_or_else(|error| panic!("{command:?} does not start, and scripts/test installs it: {error}"));
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_owned());
    tokio::spawn(async move { stdin.write_all(input.as_bytes()).await });
    let output = tokio::time::timeout(Duration::from_secs(120), child.wait_with_output())
        .await
        .expect("it never ends")
        .unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ran { code: output.status.code(), out, err }
}

/// Runs `liveway` with arguments that are split at spaces.
pub(crate) async fn liveway(arguments: &str) -> Ran {
    finish(program("liveway").args(arguments.split_whitespace()), "").await
}

pub(crate) struct Server {
    pub(crate) child: Child,
    pub(crate) address: SocketAddr,
    lines: Lines<BufReader<ChildStdout>>,
    log: tempfile::NamedTempFile,
}

impl Server {
    /// Starts a program that prints `… on ADDRESS` when it is ready.
    pub(crate) async fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut child = command.stderr(log.reopen().unwrap()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut server = Self { child, address: ([0; 4], 0).into(), lines, log };
        server.address = server.next_address().await;
        server
    }

    /// `liveway gateway` with the admin token `secret`, and its admin address.
    pub(crate) async fn gateway(arguments: &str) -> (Self, SocketAddr) {
        Self::gateway_with(arguments, &[]).await
    }

    /// The same with more environment `variables`.
    pub(crate) async fn gateway_with(arguments: &str, variables: &[(&str, &str)]) -> (Self, SocketAddr) {
        let arguments = format!("gateway --listen 127.0.0.1:0 --admin 127.0.0.1:0 {arguments}");
        let mut server = Self::start(
            program("liveway")
                .args(arguments.split_whitespace())
                .env("LIVEWAY_ADMIN_TOKEN", "secret")
                .envs(variables.iter().copied()),
        )
        .await;
        let admin = server.next_address().await;
        (server, admin)
    }

    async fn next_address(&mut self) -> SocketAddr {
        self.next_line().await.rsplit(' ').next().unwrap().parse().unwrap()
    }

    /// The next line of its standard output.
    pub(crate) async fn next_line(&mut self) -> String {
        self.lines.next_line().await.unwrap().expect("it has exited")
    }

    /// Kills it, and returns the lines of its standard output that have not been read.
    pub(crate) async fn last_lines(mut self) -> Vec<String> {
        self.kill().await;
        let mut lines = Vec::new();
        while let Some(line) = self.lines.next_line().await.unwrap() {
            lines.push(line);
        }
        lines
    }

    /// What it has written to standard error.
    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub(crate) async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }
}

pub(crate) async fn signal(child: &Child, name: &str) {
    finish(program("sh").arg("-c").arg(format!("kill -{name} {}", child.id().unwrap())), "")
        .await
        .says(0, &[]);
}

/// A port for a server that cannot choose its own. It is below those that the kernel hands out, so
/// nothing takes it while its server is down.
pub(crate) fn spare_port() -> SocketAddr {
    let mut random =
        fastrand::Rng::with_seed(std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0));
    let mut ports = std::iter::repeat_with(|| SocketAddr::from(([127, 0, 0, 1], random.u16(10_000..30_000))));
    ports.find(|address| std::net::TcpListener::bind(address).is_ok()).unwrap()
}

/// Starts one of the system's servers, and waits until it listens.
pub(crate) async fn daemon(name: &str, arguments: &str, address: SocketAddr) -> Child {
    let started =
        program(name).args(arguments.split_whitespace()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let child = started
        .unwrap_or_else(|error| panic!("{name} does not start, and scripts/test installs it: {error}"));
    eventually(name, async || TcpStream::connect(address).await.is_ok()).await;
    child
}
