//! The subcommands that work only with etcd: `push`, `pull`, `rollback`, `recover` and `fleet`.

#[cfg(feature = "etcd")]
mod fleet;
#[cfg(feature = "etcd")]
mod recover;
#[cfg(feature = "etcd")]
mod versions;

use std::path::PathBuf;

use crate::arguments::etcd::EtcdArguments;
use crate::error::Result;

/// These are listed among the other subcommands, with or without the `etcd` feature.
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
        etcd: EtcdArguments,
    },
    /// Write the policy that is in etcd to a new folder
    Pull {
        /// The folder
        folder: PathBuf,
        #[command(flatten)]
        etcd: EtcdArguments,
    },
    /// Publish the policy before the current one again, or give up a shift that has not ended
    Rollback {
        /// Refuse unless this is the version in etcd
        #[arg(long, value_name = "VERSION")]
        expect: Option<u64>,
        #[command(flatten)]
        etcd: EtcdArguments,
    },
    /// After etcd was restored or rebuilt, publish the newer policy that the processes have kept
    Recover {
        /// Take the policy from this copy on disk of a process
        #[arg(long, value_name = "FILE")]
        copy: Option<PathBuf>,
        /// Have the processes drop their newer policy for the one in etcd
        #[arg(long, conflicts_with = "copy")]
        keep_etcd: bool,
        /// Go on although that moves users with no stop of writes
        #[arg(long, requires = "keep_etcd")]
        force: bool,
        #[command(flatten)]
        etcd: EtcdArguments,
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
        etcd: EtcdArguments,
    },
}

impl Command {
    #[cfg(feature = "etcd")]
    pub(super) async fn run(self) -> Result {
        match self {
            Self::Push { path, policy, expect, etcd } => {
                // clap has made sure that exactly one of the two is given.
                let path = path.or(policy).unwrap_or_default();
                versions::push(etcd.connect().await?, &path, expect).await
            }
            Self::Pull { folder, etcd } => versions::pull(etcd.connect().await?, &folder).await,
            Self::Rollback { expect, etcd } => versions::roll_back(etcd.connect().await?, expect).await,
            Self::Recover { keep_etcd: true, force, etcd, .. } => {
                recover::keep_etcd(etcd.connect().await?, force).await
            }
            Self::Recover { copy, etcd, .. } => {
                recover::newer_policy(etcd.connect().await?, copy.as_deref()).await
            }
            Self::Fleet { forget, forget_silent, etcd } => {
                fleet::run(etcd.connect().await?, forget, forget_silent).await
            }
        }
    }

    #[cfg(not(feature = "etcd"))]
    pub(super) async fn run(self) -> Result {
        Err(crate::arguments::etcd::NOT_BUILT.into())
    }
}
