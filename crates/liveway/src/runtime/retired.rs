//! Freeing what a publication has replaced, away from the threads that serve requests.
//!
//! Whoever drops the last reference frees the memory, and that would be the last request that began before the
//! publication. So the store keeps a reference to anything large until the requests have dropped theirs.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::callee::Target;
use super::view::View;

/// The most leftovers that are kept. One more leaves the oldest to the requests that use it.
const MAX_LEFTOVERS: usize = 64;
/// A pool with fewer members is freed so quickly that a request may do it.
const LARGE_POOL: usize = 1_024;
/// How often the leftovers are looked through, while there are any.
const SWEEP_INTERVAL: Duration = Duration::from_millis(20);

/// Something that is no longer published, and that shares little with what is.
pub(super) enum Leftover {
    /// A copy of the last view of a policy.
    Policy(View),
    /// A service whose pool has been built anew.
    Target(Arc<Target>),
}

impl Leftover {
    fn is_worth_keeping(&self) -> bool {
        match self {
            // All the views of one policy share `here`, and nothing else holds it.
            Self::Policy(view) => Arc::strong_count(&view.snapshot.here) > 1,
            Self::Target(target) => target.pool.members.len() >= LARGE_POOL && Arc::strong_count(target) > 1,
        }
    }
}

/// The leftovers that requests still use. A thread sweeps them, and runs only while there are any.
#[derive(Default)]
pub(super) struct Retired(Arc<Mutex<Leftovers>>);

#[derive(Default)]
struct Leftovers {
    /// The oldest first.
    queue: VecDeque<Leftover>,
    has_sweeper: bool,
}

impl Retired {
    /// Drops `leftover` at once if it is small or unused, and otherwise once no request uses it.
    pub(super) fn keep(&self, leftover: Leftover) {
        if !leftover.is_worth_keeping() {
            return;
        }

        let mut leftovers = self.0.lock();
        if leftovers.queue.len() >= MAX_LEFTOVERS {
            leftovers.queue.pop_front();
        }
        leftovers.queue.push_back(leftover);

        if !leftovers.has_sweeper {
            let shared = Arc::downgrade(&self.0);
            let sweeper =
                thread::Builder::new().name("liveway-sweep".to_owned()).spawn(move || sweep(&shared));
            leftovers.has_sweeper = sweeper.is_ok();
            if !leftovers.has_sweeper {
                leftovers.queue.clear();
            }
        }
    }
}

/// Drops each leftover once it is unused. Returns when none is left, or the store is gone.
fn sweep(shared: &Weak<Mutex<Leftovers>>) {
    loop {
        thread::sleep(SWEEP_INTERVAL);
        let Some(shared) = shared.upgrade() else { return };

        let mut leftovers = shared.lock();
        let (used, unused): (VecDeque<_>, _) =
            leftovers.queue.drain(..).partition(Leftover::is_worth_keeping);
        let is_done = used.is_empty();
        *leftovers = Leftovers { queue: used, has_sweeper: !is_done };

        // Freeing takes long, and a publication must not wait for it.
        drop(leftovers);
        drop(unused);
        if is_done {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Weak};
    use std::thread;

    use liveway_policy::load::Loader;
    use liveway_policy::{Document, Instance};

    use super::{LARGE_POOL, SWEEP_INTERVAL};
    use crate::runtime::settings::Settings;
    use crate::runtime::store::Store;

    fn started_store() -> Arc<Store> {
        let store = Store::new(Settings::new("caller"), Loader::default(), 1);
        store.start().unwrap();
        store
    }

    fn wait_until_freed<T>(value: &Weak<T>) {
        for _ in 0..1_000 {
            if value.strong_count() == 0 {
                return;
            }
            thread::sleep(SWEEP_INTERVAL);
        }
        panic!("it is never freed");
    }

    #[test]
    fn a_request_is_not_the_last_to_hold_a_replaced_policy() {
        let store = started_store();
        for name in ["name: first", "name: second"] {
            let held_by_request = store.view.load_full();
            store.set_instances(0, name, Vec::new());
            store.set_documents(0, vec![Document::new("a.yaml", name)], None).unwrap();

            let policy = Arc::downgrade(&held_by_request.snapshot.policy);
            assert_eq!(policy.strong_count(), 2);
            drop(held_by_request);
            wait_until_freed(&policy);
        }
    }

    #[test]
    fn a_request_is_not_the_last_to_hold_a_large_pool() {
        let store = started_store();
        let instance = |number| Arc::new(Instance::new("svc", format!("n{number}:80")).unwrap());
        store.set_instances(0, "svc", (0..LARGE_POOL).map(instance).collect());
        let held_by_request = store.view.load().snapshot.target("svc").unwrap().clone();
        store.set_instances(0, "svc", Vec::new());

        let target = Arc::downgrade(&held_by_request);
        assert_eq!(target.strong_count(), 2);
        drop(held_by_request);
        wait_until_freed(&target);
    }
}
