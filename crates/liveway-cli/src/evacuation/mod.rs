//! Moving users out of a unit so that no two units write for one user at a time.
//!
//! [`Evacuation::run`] does this:
//!
//! 1. **Plan.** Work out the edits, or resume them from the journal, and show what they change.
//! 2. **Inspect** the fleet for what would block the shift, and for whose writes must stop.
//! 3. **Carry out** the actions of the [`protocol`]: stop writes, wait for the running ones, confirm, and move.
//!
//! The move and the reopening are one change. So a process with either policy takes no write in the old
//! unit for a user who moves.

#[cfg(feature = "etcd")]
mod fleet;
#[cfg(feature = "etcd")]
pub mod fleet_wait;
mod folder;
mod plan;
#[cfg(feature = "etcd")]
mod preflight;
pub mod protocol;
mod steps;
mod store;
mod stored;

use std::time::Duration;

use liveway::Error;
use liveway_policy::shift::Shift;

#[cfg(feature = "etcd")]
use self::fleet_wait::FleetWait;
pub use self::plan::give_up;
use self::plan::{Plan, Selection, StopKind};
use self::protocol::{Action, Event, Protocol};
pub use self::steps::Steps;
pub use self::store::PolicyStore;
use self::stored::StoredPolicy;

/// How long processes are given to load the files of a policy folder. They poll every second.
const FOLDER_RELOAD_TIME: Duration = Duration::from_secs(2);

/// The function that is told of each step, a line at a time.
type Say<'a> = dyn FnMut(&str) + Send + 'a;

/// Whoever runs a shift.
pub trait Operator: Send {
    /// Is told of each step, a line at a time.
    fn say(&mut self, line: &str);

    /// Is awaited between the last write in the old unit and the move. If it fails, writes stay stopped.
    fn confirm(&mut self) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// Is awaited between two steps, when `percent` has moved. If it fails, no more users move.
    fn check(&mut self, _percent: f64) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }
}

impl<F: FnMut(&str) + Send> Operator for F {
    fn say(&mut self, line: &str) {
        self(line);
    }
}

/// One run of `liveway shift`.
#[derive(Clone)]
pub struct Evacuation {
    /// Who moves.
    pub shift: Shift,
    /// Whether only to say what would change.
    pub dry_run: bool,
    /// Whether to stop the writes of the users who stay too.
    pub whole_unit: bool,
    /// Whether to go on, after `wait`, without the processes that have not answered.
    pub force: bool,
    /// How long to wait for the old unit's processes to answer.
    pub wait: Duration,
    /// How long a write may run in a process that cannot be asked.
    pub longest_write: Duration,
}

impl Evacuation {
    /// Starts the shift, or resumes it if it was interrupted. If it fails after it has stopped writes, they stay
    /// stopped, and it can be run again.
    pub async fn run(&self, store: &mut PolicyStore, operator: &mut impl Operator) -> Result<(), Error> {
        let stored = store.read().await?;
        let plan = Plan::new(&self.shift, Selection::Share, &stored)?;
        if !plan.has_work() {
            let Shift { from, percent, .. } = &self.shift;
            return Err(Error::Setting(format!(
                "`{from}` has no users that can move with --percent {percent}"
            )));
        }

        self.execute(&plan, stored, store, operator).await?;
        self.say_finished(operator);
        Ok(())
    }

    fn say_finished(&self, operator: &mut impl Operator) {
        operator.say(if self.dry_run { "dry run: nothing is changed" } else { "done" });
    }

    /// Makes the shift of a `plan`. `stored` is what it was made from, and what `store` has last read.
    async fn execute(
        &self,
        plan: &Plan,
        mut stored: StoredPolicy,
        store: &mut PolicyStore,
        operator: &mut impl Operator,
    ) -> Result<(), Error> {
        if stored.journal.is_some() {
            operator.say("resuming a shift that was interrupted");
        }
        // Every edit is tried here, so a shift that cannot be made fails before it changes anything.
        for line in plan.preview(&stored.documents)?.to_string().lines() {
            operator.say(line);
        }

        let stop = self.inspect(store, &mut |line| operator.say(line)).await?;
        operator.say(&stop.to_string());
        if self.dry_run {
            return Ok(());
        }

        operator.say(&format!("stopping writes in `{}`", self.shift.from));
        let (mut protocol, mut action) = Protocol::begin(plan.journal(&stop, fastrand::u64(..)));
        loop {
            let event = match action {
                Action::Stop(journal) => {
                    store.replace(&stored, &plan.with_writes_stopped(&stored.documents, journal)?).await?
                }
                Action::AwaitProcesses { version, is_draining } => {
                    self.await_processes(version, is_draining, store, &mut |line| operator.say(line)).await?;
                    Event::ProcessesStopped
                }
                Action::Confirm => {
                    operator.confirm().await?;
                    Event::Confirmed
                }
                Action::Read => {
                    stored = store.read().await?;
                    Event::Read { version: store.version(), journal: stored.journal.clone() }
                }
                Action::Move => self.move_users(plan, &stored, store, &mut |line| operator.say(line)).await?,
                Action::Done => return Ok(()),
            };
            action = protocol.advance(event)?;
        }
    }

    #[cfg_attr(not(feature = "etcd"), expect(unused_variables))]
    async fn inspect(&self, store: &PolicyStore, say: &mut Say<'_>) -> Result<StopKind, Error> {
        match store {
            PolicyStore::Folder(_) => Ok(StopKind::ForFolder),
            #[cfg(feature = "etcd")]
            PolicyStore::Etcd { registry, last_read } => fleet::inspect(self, registry, last_read, say).await,
        }
    }

    /// With etcd each process says when its writes have ended. With a folder, time must tell.
    #[cfg_attr(not(feature = "etcd"), expect(unused_variables))]
    async fn await_processes(
        &self,
        version: u64,
        is_draining: bool,
        store: &PolicyStore,
        say: &mut Say<'_>,
    ) -> Result<(), Error> {
        match store {
            PolicyStore::Folder(_) if is_draining => {
                let pause = FOLDER_RELOAD_TIME + self.longest_write;
                say(&format!(
                    "cannot wait for acknowledgements with a policy folder: pausing for {pause:?} instead"
                ));
                tokio::time::sleep(pause).await;
                Ok(())
            }
            // The longest write has ended, and with it every call that it has made.
            PolicyStore::Folder(_) => Ok(()),
            #[cfg(feature = "etcd")]
            PolicyStore::Etcd { registry, .. } => {
                let wait = FleetWait {
                    unit: &self.shift.from,
                    version,
                    is_draining,
                    limit: self.wait,
                    force: self.force,
                    longest_write: self.longest_write,
                };
                fleet::wait(&wait, registry, say).await
            }
        }
    }

    async fn move_users(
        &self,
        plan: &Plan,
        stored: &StoredPolicy,
        store: &mut PolicyStore,
        say: &mut Say<'_>,
    ) -> Result<Event, Error> {
        let Shift { from, to, .. } = &self.shift;
        say(&format!("moving users to `{to}` and restoring the access of `{from}`"));
        for rule in plan.changed_rules(&stored.documents)? {
            say(&format!(
                "warning: the rule `{rule}` has changed since the shift began, so no further share is taken from it"
            ));
        }

        match store.replace(stored, &plan.with_users_moved(&stored.documents)?).await {
            Err(Error::Source(cause)) if store.is_remote() => {
                let advice = "The move may have been stored all the same. \
                              Go on only if the shift has not ended: see `liveway fleet`";
                Err(Error::Source(format!("{cause}. {advice}").into()))
            }
            outcome => outcome,
        }
    }
}
