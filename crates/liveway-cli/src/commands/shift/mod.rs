//! `liveway shift`. The steps themselves are in [`liveway_cli::evacuation`], which the demo runs too.

mod arguments;
mod terminal;

use std::time::Duration;

use liveway_cli::evacuation::{Evacuation, PolicyStore, Steps};
use liveway_policy::shift::Shift;

pub(crate) use self::arguments::Arguments;
use self::terminal::Terminal;
use crate::error::Result;

const DEFAULT_WAIT: Duration = Duration::from_secs(60);
const DEFAULT_WAIT_WITH_FORCE: Duration = Duration::from_secs(5);

pub(super) async fn run(arguments: Arguments) -> Result {
    let mut store = match &arguments.policy {
        Some(path) => PolicyStore::Folder(path.clone()),
        #[cfg(feature = "etcd")]
        None => PolicyStore::etcd(arguments.etcd.connect().await?),
        #[cfg(not(feature = "etcd"))]
        None => return Err(crate::arguments::etcd::NOT_BUILT.into()),
    };

    let default_wait = if arguments.force { DEFAULT_WAIT_WITH_FORCE } else { DEFAULT_WAIT };
    let evacuation = Evacuation {
        shift: Shift { from: arguments.from.clone(), to: arguments.to.clone(), percent: arguments.percent },
        dry_run: arguments.dry_run,
        whole_unit: arguments.whole_unit,
        force: arguments.force,
        wait: arguments.wait.unwrap_or(default_wait),
        longest_write: arguments.longest_write,
    };

    let mut terminal = Terminal(&arguments);
    if let Some(percents) = &arguments.steps {
        let steps = Steps { percents: percents.0.clone(), pause: arguments.pause };
        evacuation.run_in_steps(&steps, &mut store, &mut terminal).await?;
    } else if arguments.back {
        evacuation.run_back(&mut store, &mut terminal).await?;
    } else {
        evacuation.run(&mut store, &mut terminal).await?;
    }
    Ok(())
}
