//! The arguments of the commands that use etcd.

use std::path::PathBuf;

#[cfg(not(feature = "etcd"))]
pub(crate) const NOT_BUILT: &str =
    "this liveway was built without etcd: install it with `--features etcd`, which needs protoc";

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "etcd")]
pub(crate) struct Arguments {
    /// The URLs of etcd's members, with commas between
    #[arg(long = "etcd", env = "LIVEWAY_ETCD", value_delimiter = ',', value_name = "URLS")]
    pub(crate) endpoints: Vec<String>,
    /// What all keys start with
    #[arg(long, env = "LIVEWAY_ETCD_PREFIX", default_value = "/liveway", value_name = "PREFIX")]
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

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Check a policy and publish it in etcd
    Push {
        /// The policy file or folder
        #[arg(required_unless_present = "policy")]
        path: Option<PathBuf>,
        /// The same as PATH
        #[arg(long, value_name = "PATH", conflicts_with = "path")]
        policy: Option<PathBuf>,
        /// Refuse unless this is the version in etcd: the one that the edit began from
        #[arg(long, value_name = "VERSION")]
        expect: Option<u64>,
        #[command(flatten)]
        etcd: Arguments,
    },
    /// Write the policy that is in etcd to a new folder
    Pull {
        /// The folder
        folder: PathBuf,
        #[command(flatten)]
        etcd: Arguments,
    },
    /// Publish the policy before the current one again, or give up a shift that has not ended
    Rollback {
        /// Refuse unless this is the version in etcd
        #[arg(long, value_name = "VERSION")]
        expect: Option<u64>,
        #[command(flatten)]
        etcd: Arguments,
    },
    /// List the processes and the version that each applies
    Fleet {
        /// First remove the record of this process, which is known to be dead; may be repeated
        #[arg(long, value_name = "ID")]
        forget: Vec<String>,
        /// First remove the records of all silent processes, which are known to be dead
        #[arg(long)]
        forget_silent: bool,
        #[command(flatten)]
        etcd: Arguments,
    },
}

#[cfg(feature = "etcd")]
impl Arguments {
    pub(crate) fn source(&self) -> crate::Result<liveway::source::Etcd> {
        use crate::gateway::read_file;
        if self.endpoints.is_empty() {
            return Err("give --etcd, or set LIVEWAY_ETCD".into());
        }
        let mut etcd = liveway::source::Etcd::new(&self.endpoints).prefix(&self.etcd_prefix);
        if let Some(user) = &self.etcd_user {
            etcd = etcd.user(
                user,
                std::env::var("LIVEWAY_ETCD_PASSWORD")
                    .map_err(|_| "--etcd-user needs LIVEWAY_ETCD_PASSWORD")?,
            );
        }
        if let Some(authority) = &self.etcd_ca {
            etcd = etcd.trust_certificates(read_file(authority)?);
        }
        if let Some((certificate, key)) = self.etcd_cert.as_ref().zip(self.etcd_key.as_ref()) {
            etcd = etcd.client_certificate(read_file(certificate)?, read_file(key)?);
        }
        Ok(etcd)
    }

    /// A connection, and the policy that is published.
    pub(crate) async fn open(
        &self,
    ) -> crate::Result<(liveway::operate::Registry, liveway::operate::Published)> {
        let mut registry = self.source()?.registry().await?;
        let published = registry.read().await?;
        Ok((registry, published))
    }
}
