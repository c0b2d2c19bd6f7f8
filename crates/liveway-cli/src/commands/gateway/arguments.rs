//! The arguments of `liveway gateway`.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use crate::arguments::etcd::EtcdArguments;
use crate::arguments::parse_seconds;
use crate::arguments::standpoint::Standpoint;

/// What the gateway listens on, and where its policy and instances come from.
#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// A policy file or folder, which is watched; may be repeated
    #[arg(long, value_name = "PATH", required_unless_present = "endpoints")]
    pub(super) policy: Vec<PathBuf>,
    /// The address for clients, such as 0.0.0.0:8080
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub(super) listen: SocketAddr,
    /// The address for the status page, metrics and routes API. Writes, and everything off loopback,
    /// need the token in LIVEWAY_ADMIN_TOKEN
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub(super) admin: Option<SocketAddr>,
    /// Write a line of JSON for each request to this file, or to standard output for `-`
    #[arg(long, value_name = "FILE")]
    pub(super) access_log: Option<PathBuf>,
    /// Worker threads [default: one for each core]
    #[arg(long, value_name = "N")]
    pub(super) threads: Option<NonZeroU16>,
    #[command(flatten)]
    pub(super) standpoint: Standpoint,
    /// Believe the X-Forwarded headers from this address or range; may be repeated
    #[arg(long, value_name = "RANGE")]
    pub(super) trusted_proxy: Vec<String>,
    /// Speak TLS to clients, with this PEM certificate chain
    #[arg(long, requires = "tls_key", value_name = "FILE")]
    pub(super) tls_cert: Option<PathBuf>,
    /// That certificate's PEM key
    #[arg(long, requires = "tls_cert", value_name = "FILE")]
    pub(super) tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from this PEM authority
    #[arg(long, requires = "tls_cert", value_name = "FILE")]
    pub(super) tls_client_ca: Option<PathBuf>,
    /// Trust this PEM authority for https instances, besides the system's; may be repeated
    #[arg(long, value_name = "FILE")]
    pub(super) instance_ca: Vec<PathBuf>,
    /// Show this PEM certificate chain to https instances that ask for one
    #[arg(long, requires = "instance_key", value_name = "FILE")]
    pub(super) instance_cert: Option<PathBuf>,
    /// The key of --instance-cert
    #[arg(long, requires = "instance_cert", value_name = "FILE")]
    pub(super) instance_key: Option<PathBuf>,
    /// How long a request's head may take
    #[arg(long, default_value = "30", value_parser = parse_seconds, value_name = "SECONDS")]
    pub(super) header_timeout: Duration,
    /// How long a connection may move no byte
    #[arg(long, default_value = "120", value_parser = parse_seconds, value_name = "SECONDS")]
    pub(super) idle_timeout: Duration,
    /// How long an HTTP/2 instance may be silent before it is pinged; gRPC servers refuse less than 300
    #[arg(long, default_value = "330", value_parser = parse_seconds, value_name = "SECONDS")]
    pub(super) ping_interval: Duration,
    /// How long new connections are still served after SIGTERM, while /readyz fails
    #[arg(long, default_value = "0", value_parser = parse_seconds, value_name = "SECONDS")]
    pub(super) shutdown_delay: Duration,
    /// How long running requests and WebSockets then get to finish
    #[arg(long, default_value = "30", value_parser = parse_seconds, value_name = "SECONDS")]
    pub(super) drain_timeout: Duration,
    /// Find a service's instances in DNS: SERVICE=NAME:PORT by address, SERVICE=NAME by SRV; may be repeated
    #[cfg(feature = "dns")]
    #[arg(long, value_name = "SERVICE=NAME[:PORT]")]
    pub(super) dns: Vec<String>,
    /// Call the instances that --dns finds for a service with TLS, and expect this name in their certificates; may be
    /// repeated
    #[cfg(feature = "dns")]
    #[arg(long, value_name = "SERVICE=NAME", requires = "dns")]
    pub(super) dns_tls: Vec<String>,
    /// The server of the Redis limits that name none
    #[cfg(feature = "redis")]
    #[arg(long, env = "LIVEWAY_REDIS", hide_env_values = true, value_name = "URL")]
    pub(super) redis: Option<String>,
    /// Trust this PEM file's certificates for rediss:// addresses, besides the system's; may be repeated
    #[cfg(feature = "redis")]
    #[arg(long, value_name = "FILE")]
    pub(super) redis_ca: Vec<PathBuf>,
    /// Show this PEM certificate to a Redis that asks for one
    #[cfg(feature = "redis")]
    #[arg(long, value_name = "FILE", requires = "redis_key")]
    pub(super) redis_cert: Option<PathBuf>,
    /// The key of --redis-cert
    #[cfg(feature = "redis")]
    #[arg(long, value_name = "FILE", requires = "redis_cert")]
    pub(super) redis_key: Option<PathBuf>,
    /// Keep a copy of etcd in this file, to start from when etcd is down
    #[arg(long, value_name = "FILE", requires = "endpoints")]
    pub(super) etcd_copy: Option<PathBuf>,
    #[command(flatten)]
    pub(super) etcd: EtcdArguments,
}

/// Reads `host:port`. A host name is resolved, and its first address is taken.
fn parse_address(text: &str) -> io::Result<SocketAddr> {
    text.to_socket_addrs()?.next().ok_or_else(|| io::Error::other("it has no address"))
}
