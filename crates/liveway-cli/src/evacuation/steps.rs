//! A shift in steps, and moving its users back.
//!
//! A step's percentage is of the *baseline*: the slots that the old unit had before the first step. Only that is
//! stored. How far the steps have got is read from the policy, so no crash and no second run can make them go further.

use std::time::Duration;

use liveway::Error;
use liveway_policy::load::load;
use liveway_policy::shift::Shift;
use liveway_policy::space::Slots;

use super::plan::{Plan, Selection};
use super::{Evacuation, Operator, PolicyStore};

/// The steps of one run.
pub struct Steps {
    /// How much of the baseline has moved after each step, in ascending order.
    pub percents: Vec<f64>,
    /// The time from a step to its check.
    pub pause: Duration,
}

impl Evacuation {
    /// Takes those of the `steps` that have not been taken. The shift's own percentage is not used.
    pub async fn run_in_steps(
        &self,
        steps: &Steps,
        store: &mut PolicyStore,
        operator: &mut impl Operator,
    ) -> Result<(), Error> {
        let Shift { from, to, .. } = &self.shift;
        let policy = load(&store.read().await?.documents)?.policy;
        self.shift.check_units(&policy).map_err(Error::Setting)?;
        let baseline = self.shift.baseline(&policy, &store.baseline(from, to).await?);
        if !self.dry_run {
            store.set_baseline(from, to, &baseline).await?;
        }

        let count = steps.percents.len();
        let mut has_just_moved = false;
        for (index, &percent) in steps.percents.iter().enumerate() {
            let step = Self { shift: Shift { percent, ..self.shift.clone() }, ..self.clone() };
            let plan_of = |stored: &_| Plan::new(&step.shift, Selection::Step(&baseline), stored);
            let heading = format!("step {} of {count}: {percent}% of the slots of `{from}`", index + 1);

            let mut stored = store.read().await?;
            if !plan_of(&stored)?.has_work() {
                operator.say(&format!("{heading}: nobody is left to move"));
                continue;
            }

            // Writes that an interrupted step has stopped must not wait for a check.
            let follows_a_step = index > 0 && stored.journal.is_none() && !self.dry_run;
            if follows_a_step {
                if has_just_moved && !steps.pause.is_zero() {
                    operator.say(&format!("pausing for {:?}", steps.pause));
                    tokio::time::sleep(steps.pause).await;
                }
                operator.check(steps.percents[index - 1]).await?;
                stored = store.read().await?;
            }

            operator.say(&heading);
            step.execute(&plan_of(&stored)?, stored, store, operator).await?;
            has_just_moved = true;
        }
        self.say_finished(operator);
        Ok(())
    }

    /// Moves back the slots that steps in the other direction have moved. The shift's own percentage is not used.
    pub async fn run_back(&self, store: &mut PolicyStore, operator: &mut impl Operator) -> Result<(), Error> {
        let Shift { from, to, .. } = &self.shift;
        let baseline = store.baseline(to, from).await?;

        let back = Self { shift: Shift { percent: 0.0, ..self.shift.clone() }, ..self.clone() };
        let stored = store.read().await?;
        let plan = Plan::new(&back.shift, Selection::Back(&baseline), &stored)?;
        if plan.has_work() {
            back.execute(&plan, stored, store, operator).await?;
        } else {
            operator.say(&format!(
                "nobody is left to move back: `{from}` has no users from --steps out of `{to}`"
            ));
        }
        // Slots that other shifts move later must not pass for those of steps.
        if !self.dry_run && !baseline.is_empty() {
            store.set_baseline(to, from, &Slots::new()).await?;
        }
        self.say_finished(operator);
        Ok(())
    }
}
