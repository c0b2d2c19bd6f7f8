//! Moving users out of a unit so that no two units write for one user at a time.
//!
//! [`Evacuation::run`] takes four steps:
//!
//! 1. **Plan.** Work out the edits, or resume them from the journal, and show what they change.
//! 2. **Stop writes.** Store a policy in which the old unit only reads, together with the journal.
//! 3. **Wait** until no write runs in the old unit, and the caller confirms that its data has arrived.
//! 4. **Move.** Store a policy that moves the users and reopens the old unit, and remove the journal.
//!
//! The move and the reopening are one change. So a process with either policy takes no write in the old
//! unit for a user who moves.

#[cfg(feature = "etcd")]
mod fleet_wait;
mod folder;
mod plan;
mod store;
mod stored;

use std::time::Duration;

use liveway::Error;
use liveway_policy::shift::Shift;

#[cfg(feature = "etcd")]
use self::fleet_wait::FleetWait;
use self::plan::Plan;
pub use self::plan::give_up;
pub use self::store::PolicyStore;
use self::stored::StoredPolicy;

/// How long processes are given to load the files of a policy folder. They poll every second.
const FOLDER_RELOAD_TIME: Duration = Duration::from_secs(2);

/// The function that is told of each step, a line at a time.
type Progress<'a> = dyn FnMut(&str) + Send + 'a;

/// One run of `liveway shift`.
pub struct Evacuation {
    /// Who moves.
    pub shift: Shift,
    /// Whether only to say what would change.
    pub dry_run: bool,
    /// Whether to go on, after `wait`, without the processes that have not answered.
    pub force: bool,
    /// How long to wait for the old unit's processes to answer.
    pub wait: Duration,
    /// How long a write may run in a process that cannot be asked.
    pub longest_write: Duration,
}

impl Evacuation {
    /// Starts the shift, or resumes it if it was interrupted.
    ///
    /// `confirm` is awaited between the last write in the old unit and the move. If it or the wait fails,
    /// writes stay stopped and the shift can be run again.
    pub async fn run(
        &self,
        mut store: PolicyStore,
        say: &mut Progress<'_>,
        confirm: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let stored = store.read().await?;
        let plan = self.plan(&stored, say)?;
        if self.dry_run {
            say("dry run: nothing is changed");
            return Ok(());
        }

        self.stop_writes(&plan, &stored, &mut store, say).await?;

        self.wait_for_running_writes(&mut store, say).await?;
        confirm.await?;

        self.move_users(&plan, &mut store, say).await?;
        say("done");
        Ok(())
    }

    /// Step 1. Every edit is tried here, so a shift that cannot be made fails before it changes anything.
    fn plan(&self, stored: &StoredPolicy, say: &mut Progress<'_>) -> Result<Plan, Error> {
        let plan = Plan::new(&self.shift, stored)?;
        if stored.journal.is_some() {
            say("resuming a shift that was interrupted");
        }

        for line in plan.preview(&stored.documents)?.to_string().lines() {
            say(line);
        }
        Ok(plan)
    }

    /// Step 2. It ends with a read, which gives the store the version that the processes must apply.
    async fn stop_writes(
        &self,
        plan: &Plan,
        stored: &StoredPolicy,
        store: &mut PolicyStore,
        say: &mut Progress<'_>,
    ) -> Result<(), Error> {
        say(&format!("stopping writes in `{}`", self.shift.from));
        let stopped = plan.with_writes_stopped(&stored.documents)?;
        if stopped != *stored {
            store.replace(stored, &stopped).await?;
        }

        plan.check_writes_are_stopped(&store.read().await?)
    }

    /// Step 3. With etcd each process says when its writes have ended. With a folder, time must tell.
    async fn wait_for_running_writes(
        &self,
        store: &mut PolicyStore,
        say: &mut Progress<'_>,
    ) -> Result<(), Error> {
        match store {
            PolicyStore::Folder(_) => {
                let pause = FOLDER_RELOAD_TIME + self.longest_write;
                say(&format!(
                    "cannot wait for acknowledgements with a policy folder: pausing for {pause:?} instead"
                ));
                tokio::time::sleep(pause).await;
                Ok(())
            }
            #[cfg(feature = "etcd")]
            PolicyStore::Etcd { registry, last_read } => {
                let wait = FleetWait {
                    unit: &self.shift.from,
                    version: last_read.head.version,
                    limit: self.wait,
                    force: self.force,
                    longest_write: self.longest_write,
                };
                wait.run(registry, say).await
            }
        }
    }

    /// Step 4. The policy is read again, because others may have changed it during the wait.
    async fn move_users(
        &self,
        plan: &Plan,
        store: &mut PolicyStore,
        say: &mut Progress<'_>,
    ) -> Result<(), Error> {
        let Shift { from, to, .. } = &self.shift;
        say(&format!("moving users to `{to}` and restoring the access of `{from}`"));

        let stored = store.read().await?;
        plan.check_writes_are_stopped(&stored)?;
        for rule in plan.skipped_rules(&stored.documents)? {
            say(&format!(
                "warning: the rule `{rule}` has changed since the shift began, so no share is taken from it"
            ));
        }

        let moved = plan.with_users_moved(&stored.documents)?;
        match store.replace(&stored, &moved).await {
            Err(Error::Source(cause)) if store.is_remote() => {
                let advice = "The move may have been stored all the same. \
                              Go on only if the shift has not ended: see `liveway fleet`";
                Err(Error::Source(format!("{cause}. {advice}").into()))
            }
            outcome => outcome,
        }
    }
}
