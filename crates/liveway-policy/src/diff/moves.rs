//! Which users change their unit between two rules.

use std::collections::BTreeSet;
use std::fmt;

use super::shares::{Layout, Shares};
use crate::Text;
use crate::space::{Rule, Spaces};

/// Some users who change their unit.
#[derive(Debug, PartialEq, Eq)]
pub struct Move {
    /// The id of the live space.
    pub space: Text,
    /// The id of the rule. Where a path changes its rule, this names both, for display.
    pub rule: Text,
    pub who: Who,
    /// The code of the old unit, or `None` if no single unit owned these users.
    pub from: Option<Text>,
    /// The code of the new unit, or `None` if no single unit will own these users.
    pub to: Option<Text>,
}

/// The users of a [`Move`].
#[derive(Debug, PartialEq, Eq)]
pub enum Who {
    /// The users of some slots: how many slots move, and how many there are.
    Share(u64, u64),
    /// One user, who is pinned on at least one side.
    User(Text),
    /// The users with a prefix that is pinned on both sides.
    Prefix(Text),
    /// The users with a prefix that is pinned on one side only. On the other they are spread by slot.
    Unpinned(Text),
    /// The requests that name no user.
    Anonymous,
}

impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "space `{}` rule `{}`: ", self.space, self.rule)?;
        match &self.who {
            Who::Share(part, whole) => {
                write!(f, "{}% of users ({part} of {whole} slots) move", percent(*part, *whole))?;
            }
            Who::User(user) => write!(f, "the pinned user {user:?} moves")?,
            Who::Prefix(prefix) | Who::Unpinned(prefix) => {
                write!(f, "users with the prefix {prefix:?} move")?
            }
            Who::Anonymous => write!(f, "requests with no user move")?,
        }

        let describe = |unit: &Option<Text>| match (unit, &self.who) {
            (Some(code), _) => format!("`{code}`"),
            (None, Who::Unpinned(_)) => "the units of their slots".to_owned(),
            (None, _) => "no unit".to_owned(),
        };
        write!(f, " from {} to {}", describe(&self.from), describe(&self.to))
    }
}

/// A percentage with up to four decimals, and no trailing zeros.
fn percent(part: u64, whole: u64) -> String {
    let padded = format!("{:.4}", part as f64 * 100.0 / whole as f64);
    padded.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// An old rule, and the new rule that takes over its users.
pub(super) struct RulePair<'a> {
    pub(super) space_id: &'a Text,
    pub(super) old: Side<'a>,
    pub(super) new: Side<'a>,
}

impl RulePair<'_> {
    /// The moves of slots, then of pinned users, of pinned prefixes and of requests with no user.
    pub(super) fn moves(&self) -> Vec<Move> {
        let Self { old, new, .. } = self;
        let mut moves = Vec::new();
        let mut add_if_moved = |who, from: Option<&Text>, to: Option<&Text>| {
            if from != to {
                let space = self.space_id.clone();
                moves.push(Move { space, rule: self.name(), who, from: from.cloned(), to: to.cloned() });
            }
        };

        let same_function = old.rule.function_name.eq_ignore_ascii_case(&new.rule.function_name);
        let shares = Shares::between(&old.layout(), &new.layout(), same_function);
        for ((from, to), part) in shares.parts {
            add_if_moved(Who::Share(part, shares.whole), from, to);
        }

        let users: BTreeSet<_> = old.rule.pins.users.keys().chain(new.rule.pins.users.keys()).collect();
        for user in users {
            add_if_moved(Who::User(user.clone()), old.owner(user), new.owner(user));
        }

        let prefixes: BTreeSet<_> =
            old.rule.pins.prefixes.keys().chain(new.rule.pins.prefixes.keys()).collect();
        for prefix in prefixes {
            let from = old.prefix_owner(prefix);
            let to = new.prefix_owner(prefix);
            let stays_pinned = from.is_some() && to.is_some();
            let who = if stays_pinned { Who::Prefix(prefix.clone()) } else { Who::Unpinned(prefix.clone()) };
            add_if_moved(who, from, to);
        }

        add_if_moved(Who::Anonymous, old.owner(""), new.owner(""));
        moves
    }

    /// The text of `Move::rule`, which is shown between backticks.
    fn name(&self) -> Text {
        let old_id = &self.old.rule.id;
        let new_id = &self.new.rule.id;
        if old_id == new_id { old_id.clone() } else { format!("{old_id}` -> `{new_id}").into() }
    }
}

/// One side's rule. It names units by their codes, as the two sides number them differently.
pub(super) struct Side<'a> {
    pub(super) spaces: &'a Spaces,
    pub(super) rule: &'a Rule,
}

impl<'a> Side<'a> {
    /// The unit of the route at this position.
    fn unit_of(&self, route: usize) -> &'a Text {
        &self.spaces.units[self.rule.routes[route].unit].code
    }

    /// The unit that owns a user.
    fn owner(&self, user: &str) -> Option<&'a Text> {
        self.rule.owner(user).map(|(route, _)| &self.spaces.units[route.unit].code)
    }

    /// The unit to which the users with this prefix are pinned.
    fn prefix_owner(&self, prefix: &str) -> Option<&'a Text> {
        self.rule.pins.prefixed(prefix).map(|route| self.unit_of(route))
    }

    fn layout(&self) -> Layout<'a> {
        // A rule's only route owns every user, whatever its ranges say.
        if self.rule.routes.len() == 1 {
            return Layout::new(1, [(0..1, self.unit_of(0))]);
        }
        let owned = self.rule.slots.iter().map(|(slots, route)| (slots.clone(), self.unit_of(*route)));
        Layout::new(self.rule.modulo.max(1), owned)
    }
}
