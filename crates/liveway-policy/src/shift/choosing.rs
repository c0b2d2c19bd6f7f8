//! Choosing the slots that move.

use super::ranges::{Ranges, count, difference, highest, intersection, share, union};
use super::{Holding, OldRoute, Shift};
use crate::policy::Policy;
use crate::space::Slots;

impl Shift {
    /// The highest `percent` of the old unit's slots under each rule.
    ///
    /// `begun` is what the old unit held when the shift began. A rule in which that has changed has given
    /// its share already, and a second share is not taken from it.
    pub fn share(&self, policy: &Policy, begun: &Holding) -> Slots {
        self.choose(policy, |route, owned| {
            let has_changed = begun.get(&route.key()).is_some_and(|held| *held != route.fingerprint());
            if has_changed { Ranges::new() } else { highest(&owned, share(&owned, self.percent)) }
        })
    }

    /// The slots of which the steps of a shift are percentages: those that the old unit had before the first.
    ///
    /// `earlier` is the baseline of earlier steps between these units. It holds until the old unit has other slots
    /// and none of those: it has then been emptied, and been given users again.
    pub fn baseline(&self, policy: &Policy, earlier: &Slots) -> Slots {
        self.choose(policy, |route, owned| {
            let earlier = earlier.get(&route.key()).map_or(&[][..], Vec::as_slice);
            let was_refilled = !owned.is_empty() && intersection(&owned, earlier).is_empty();
            if was_refilled { owned } else { union(&owned, earlier) }
        })
    }

    /// The slots that must still move so that `percent` of `baseline` has left the old unit.
    pub fn step(&self, policy: &Policy, baseline: &Slots) -> Slots {
        self.choose(policy, |route, owned| {
            let baseline = baseline.get(&route.key()).map_or(&[][..], Vec::as_slice);
            let have_left = count(&difference(baseline, &owned));
            highest(&owned, share(baseline, self.percent).saturating_sub(have_left))
        })
    }

    /// Those of `slots` that the old unit owns.
    pub fn owned_among(&self, policy: &Policy, slots: &Slots) -> Slots {
        self.choose(policy, |route, owned| {
            slots.get(&route.key()).map_or_else(Ranges::new, |slots| intersection(&owned, slots))
        })
    }

    /// Whether the old unit has users, by slot or by pin, under a rule that has another unit.
    pub fn has_users_that_can_move(&self, policy: &Policy) -> bool {
        self.movable_routes(policy).any(OldRoute::has_users)
    }

    /// What `choice` makes of the old unit's slots under each rule. A rule with an empty choice is left out.
    fn choose(&self, policy: &Policy, choice: impl Fn(OldRoute<'_>, Ranges) -> Ranges) -> Slots {
        let chosen = self.movable_routes(policy).map(|route| (route.key(), choice(route, route.slots())));
        chosen.filter(|(_, slots)| !slots.is_empty()).collect()
    }
}
