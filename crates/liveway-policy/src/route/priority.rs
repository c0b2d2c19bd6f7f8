//! The last step of a call, which holds backup instances in reserve.

use crate::draw::{Draw, Step};
use crate::pool::{Pass, Set, Usable};

/// Keeps the instances of the best priority at which `set` has a usable one.
#[cold]
pub(super) fn by_priority(set: Set, usable: &Usable<'_>, draw: &mut impl Draw) -> Set {
    let pool = usable.pool;
    let priority_of = |bucket: usize| pool.buckets[bucket].priority;
    let best_of = |usable: &Usable<'_>| {
        set.iter().filter(|&bucket| usable.count(&set_of([bucket])) > 0).map(priority_of).min()
    };

    // When every instance has been tried, a backup that is up comes before an instance that refuses connections.
    let not_avoided = Usable { tried: &[], pass: Pass::WithDrained, ..*usable };
    let best_again = if usable.pass == Pass::WithTried { best_of(&not_avoided) } else { None };
    let Some(best) = best_again.or_else(|| best_of(usable)) else { return set };

    let in_reserve = pool.size(&set_of(set.iter().filter(|&bucket| priority_of(bucket) > best)));
    draw.note(
        Step::Priority,
        format_args!("{best}, the best that can serve; backups in reserve: {in_reserve}"),
    );
    set_of(set.iter().filter(|&bucket| priority_of(bucket) == best))
}

fn set_of(buckets: impl IntoIterator<Item = usize>) -> Set {
    let mut set = Set::default();
    for bucket in buckets {
        set.insert(bucket);
    }
    set
}
