//! The arguments that say how to reach etcd.
//!
//! A build without the `etcd` feature takes them too, so that it can say what it lacks.

use std::path::PathBuf;

#[cfg(feature = "etcd")]
use liveway::{internal::Registry, source::Etcd};

#[cfg(feature = "etcd")]
use crate::{error::Result, files::read_file};

const DEFAULT_PREFIX: &str = "/liveway";

/// The error of whatever needs etcd.
#[cfg(not(feature = "etcd"))]
pub(crate) const NOT_BUILT: &str = "this liveway was built without etcd: install it with `--features etcd`, which needs protoc and its standard \
     .proto files (on Debian, protobuf-compiler and libprotobuf-dev)";

/// Where etcd is, and how to log in.
#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "etcd")]
pub(crate) struct EtcdArguments {
    /// The URLs of etcd's members, with commas between
    #[arg(long = "etcd", env = "LIVEWAY_ETCD", value_delimiter = ',', value_name = "URLS")]
    pub(crate) endpoints: Vec<String>,
    /// What all keys start with
    #[arg(long, env = "LIVEWAY_ETCD_PREFIX", default_value = DEFAULT_PREFIX, value_name = "PREFIX")]
    etcd_prefix: String,
    /// The user to log in as; the password is read from LIVEWAY_ETCD_PASSWORD
    #[arg(long, env = "LIVEWAY_ETCD_USER", value_name = "NAME")]
    etcd_user: Option<String>,
    /// The PEM certificate of the authority that signed etcd's
    #[arg(long, env = "LIVEWAY_ETCD_CA", value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// A PEM certificate to show to etcd
    #[arg(long, env = "LIVEWAY_ETCD_CERT", requires = "etcd_key", value_name = "FILE")]
    etcd_cert: Option<PathBuf>,
    /// That certificate's PEM key
    #[arg(long, env = "LIVEWAY_ETCD_KEY", requires = "etcd_cert", value_name = "FILE")]
    etcd_key: Option<PathBuf>,
}

impl EtcdArguments {
    /// The flags and values by which another command reaches the same fleet.
    pub(crate) fn as_options(&self) -> Vec<(&'static str, String)> {
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| path.display().to_string());
        let options = [
            ("--etcd", Some(self.endpoints.join(","))),
            ("--etcd-prefix", Some(self.etcd_prefix.clone()).filter(|prefix| prefix != DEFAULT_PREFIX)),
            ("--etcd-user", self.etcd_user.clone()),
            ("--etcd-ca", path(&self.etcd_ca)),
            ("--etcd-cert", path(&self.etcd_cert)),
            ("--etcd-key", path(&self.etcd_key)),
        ];
        options.into_iter().filter_map(|(flag, value)| Some((flag, value?))).collect()
    }
}

#[cfg(feature = "etcd")]
impl EtcdArguments {
    /// The source that these arguments describe. It has not connected yet.
    pub(crate) fn source(&self) -> Result<Etcd> {
        if self.endpoints.is_empty() {
            return Err("give --etcd, or set LIVEWAY_ETCD".into());
        }

        let mut etcd = Etcd::new(&self.endpoints).prefix(&self.etcd_prefix);
        if let Some(user) = &self.etcd_user {
            let password = std::env::var("LIVEWAY_ETCD_PASSWORD")
                .map_err(|_| "--etcd-user needs LIVEWAY_ETCD_PASSWORD")?;
            etcd = etcd.user(user, password);
        }
        if let Some(authority) = &self.etcd_ca {
            etcd = etcd.trust_certificates(read_file(authority)?);
        }
        if let (Some(certificate), Some(key)) = (&self.etcd_cert, &self.etcd_key) {
            etcd = etcd.client_certificate(read_file(certificate)?, read_file(key)?);
        }
        Ok(etcd)
    }

    pub(crate) async fn connect(&self) -> Result<Registry> {
        Ok(self.source()?.registry().await?)
    }
}
