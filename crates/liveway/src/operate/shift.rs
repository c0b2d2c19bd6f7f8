//! Moving users out of a unit so that no two units write for one user at a time.
//!
//! Two policies are published. The first stops the old unit's writes. The second moves the users and
//! reopens the unit in one step, so a process with either policy takes no write for a user who moves.

use std::path::PathBuf;
use std::time::Duration;

use liveway_policy::Document;
use liveway_policy::diff::Diff;
use liveway_policy::load::load;
use liveway_policy::shift::Shift;
use liveway_policy::space::Access;

use super::{Journal, folder};
use crate::error::Error;

/// Where the policy is stored.
pub enum PolicyStore {
    /// A policy folder or file.
    Folder(PathBuf),
    /// etcd, and the policy as it was last read there.
    #[cfg(feature = "etcd")]
    Etcd(Box<(super::Registry, super::Published)>),
}

/// One run of `liveway shift`.
pub struct Evacuation {
    /// Who moves.
    pub shift: Shift,
    /// Whether only to say what would change.
    pub dry_run: bool,
    /// Whether to go on, after `patience`, without the processes that have not answered.
    pub force: bool,
    /// How long to wait for them.
    pub patience: Duration,
    /// How long a write may run in a process that cannot be asked.
    pub longest_write: Duration,
}

impl PolicyStore {
    async fn read(&mut self) -> Result<(Vec<Document>, Option<Journal>), Error> {
        match self {
            Self::Folder(path) => folder::read(path),
            #[cfg(feature = "etcd")]
            Self::Etcd(etcd) => {
                etcd.1 = etcd.0.read().await?;
                Ok((etcd.1.documents.clone(), etcd.1.head.shift.clone()))
            }
        }
    }

    async fn write(
        &mut self,
        stored: &[Document],
        edited: &[Document],
        journal: Option<&Journal>,
    ) -> Result<(), Error> {
        let written = match self {
            Self::Folder(path) => folder::write(path, stored, edited, journal)?,
            #[cfg(feature = "etcd")]
            Self::Etcd(etcd) => etcd.0.publish(&etcd.1, edited, journal.cloned()).await?.is_some(),
        };
        if written {
            Ok(())
        } else {
            Err(Error::Setting("someone else changed the policy meanwhile: run this again".to_owned()))
        }
    }
}

impl Evacuation {
    /// Starts or resumes the shift, telling `say` of each step. `confirm` is awaited between the last
    /// write in the old unit and the move.
    pub async fn run(
        &self,
        mut shelf: PolicyStore,
        say: &mut (dyn FnMut(&str) + Send),
        confirm: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let (shift, (mut stored, found)) = (&self.shift, shelf.read().await?);
        let (from, before) = (&shift.from, load(&stored)?);
        let fresh = Journal {
            from: from.clone(),
            to: shift.to.clone(),
            percent: shift.percent,
            reopen: shift.writable_in(&before.policy),
            holding: shift.holding(&before.policy),
        };
        let journal = match &found {
            None => fresh.clone(),
            Some(begun) if (&begun.from, &begun.to, begun.percent) == (from, &shift.to, shift.percent) => {
                say("resuming a shift that was interrupted");
                begun.clone()
            }
            Some(Journal { from, to, percent, .. }) => {
                return Err(Error::Setting(format!(
                    "another shift has not ended: finish it with --from {from} --to {to} --percent {percent}"
                )));
            }
        };
        let with_access = |documents: &[Document], access| {
            shift.with_access(documents, &journal.reopen, access).map_err(Error::Setting)
        };
        let finish = |documents: &[Document]| {
            with_access(&shift.moved(documents, &journal.holding).map_err(Error::Setting)?, Access::ReadWrite)
        };
        let diff = Diff::new(&load(&with_access(&stored, Access::ReadWrite)?)?, &load(&finish(&stored)?)?);
        Diff { warnings: shift.warnings(&before.policy), ..diff }.to_string().lines().for_each(&mut *say);
        if self.dry_run {
            say("dry run: nothing is changed");
            return Ok(());
        }

        say(&format!("stopping writes in `{from}`"));
        let frozen = with_access(&stored, Access::Read)?;
        if found.is_none() || frozen != stored {
            shelf.write(&stored, &frozen, Some(&journal)).await?;
        }
        let has_stopped = |documents: &[Document], begun: Option<Journal>| {
            let stopped =
                begun.as_ref() == Some(&journal) && shift.writable_in(&load(documents)?.policy).is_empty();
            if stopped {
                Ok(())
            } else {
                Err(Error::Setting(format!(
                    "someone else ended this shift or reopened `{from}`: nothing was moved"
                )))
            }
        };
        shelf.read().await.and_then(|(documents, begun)| has_stopped(&documents, begun))?;
        self.wait(&mut shelf, say).await?;
        confirm.await?;

        say(&format!("moving users to `{}` and restoring the access of `{from}`", shift.to));
        let begun;
        (stored, begun) = shelf.read().await?;
        has_stopped(&stored, begun)?;
        for (rule, held) in shift.holding(&load(&stored)?.policy) {
            if shift.percent < 100.0 && journal.holding.get(&rule).is_some_and(|then| *then != held) {
                say(&format!(
                    "warning: the rule `{rule}` has changed since the shift began, so no share is taken from it"
                ));
            }
        }
        let advice = "The move may have been stored all the same. Go on only if the shift has not ended: see `liveway fleet`";
        shelf.write(&stored, &finish(&stored)?, None).await.map_err(|error| match error {
            Error::Source(cause) if !matches!(shelf, PolicyStore::Folder(_)) => {
                Error::of_source(format!("{cause}. {advice}"))
            }
            other => other,
        })?;
        say("done");
        Ok(())
    }

    async fn wait(&self, shelf: &mut PolicyStore, say: &mut (dyn FnMut(&str) + Send)) -> Result<(), Error> {
        match shelf {
            PolicyStore::Folder(_) => {
                let pause = Duration::from_secs(2) + self.longest_write;
                say(&format!(
                    "cannot wait for acknowledgements with a policy folder: pausing for {pause:?} instead"
                ));
                tokio::time::sleep(pause).await;
                Ok(())
            }
            #[cfg(feature = "etcd")]
            PolicyStore::Etcd(etcd) => self.wait_for_fleet(&mut etcd.0, etcd.1.head.version, say).await,
        }
    }
}
