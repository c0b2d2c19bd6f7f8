//! Where the shop's processes read their policy.

use std::fmt;

use liveway::Builder;
use liveway_cli::evacuation::PolicyStore;
use tempfile::TempDir;

use crate::error::Result;
#[cfg(feature = "etcd")]
use crate::etcd::EtcdServer;

pub(crate) enum PolicyHome {
    Folder(TempDir),
    #[cfg(feature = "etcd")]
    Etcd(Box<EtcdServer>),
}

impl PolicyHome {
    /// The policy in `folder`, or `in_etcd` with the same content.
    pub(crate) async fn new(folder: TempDir, in_etcd: bool) -> Result<Self> {
        match in_etcd {
            false => Ok(Self::Folder(folder)),
            #[cfg(feature = "etcd")]
            true => Ok(Self::Etcd(Box::new(EtcdServer::start_with(folder.path()).await?))),
            #[cfg(not(feature = "etcd"))]
            true => Err("--etcd needs `--features etcd`, as scripts/demo gives it".into()),
        }
    }

    /// Makes a process follow this policy.
    pub(crate) fn add_to(&self, builder: Builder) -> Builder {
        match self {
            Self::Folder(folder) => builder.policy_dir(folder.path()),
            #[cfg(feature = "etcd")]
            Self::Etcd(etcd) => builder.source(etcd.source()),
        }
    }

    /// What a shift edits.
    pub(crate) async fn store(&self) -> Result<PolicyStore> {
        match self {
            Self::Folder(folder) => Ok(PolicyStore::Folder(folder.path().into())),
            #[cfg(feature = "etcd")]
            Self::Etcd(etcd) => Ok(PolicyStore::etcd(etcd.source().registry().await?)),
        }
    }
}

impl fmt::Display for PolicyHome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.path().display().fmt(f),
            #[cfg(feature = "etcd")]
            Self::Etcd(etcd) => write!(f, "liveway pull FOLDER --etcd {}, and then push it", etcd.url),
        }
    }
}
