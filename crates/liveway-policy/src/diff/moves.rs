//! Which users change their unit.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;

use crate::Text;
use crate::space::{Rule, Spaces};

#[derive(Debug, PartialEq, Eq)]
pub struct Move {
    pub space: Text,
    pub rule: Text,
    pub who: Who,
    /// `None` where no unit owns them.
    pub from: Option<Text>,
    pub to: Option<Text>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Who {
    /// So many out of so many slots.
    Share(u64, u64),
    User(Text),
    Prefix(Text),
    /// A prefix whose users are spread by slot on the side that has no unit.
    Unpinned(Text),
    Anonymous,
}

impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "space `{}` rule `{}`: ", self.space, self.rule)?;
        match &self.who {
            Who::Share(part, whole) => {
                let percent = format!("{:.4}", *part as f64 * 100.0 / *whole as f64);
                write!(
                    f,
                    "{}% of users ({part} of {whole} slots) move",
                    percent.trim_end_matches('0').trim_end_matches('.')
                )
            }
            Who::User(user) => write!(f, "the pinned user {user:?} moves"),
            Who::Prefix(prefix) | Who::Unpinned(prefix) => write!(f, "users with the prefix {prefix:?} move"),
            Who::Anonymous => write!(f, "requests with no user move"),
        }?;
        let nowhere =
            if matches!(self.who, Who::Unpinned(_)) { "the units of their slots" } else { "no unit" };
        let name = |unit: &Option<Text>| unit.as_ref().map_or(nowhere.to_owned(), |unit| format!("`{unit}`"));
        write!(f, " from {} to {}", name(&self.from), name(&self.to))
    }
}

/// Some slots, and the unit that owns them.
type Stretch<'a> = (Range<u64>, Option<&'a Text>);

/// One side's rule, with units by their codes.
struct Side<'a> {
    spaces: &'a Spaces,
    rule: &'a Rule,
}

impl<'a> Side<'a> {
    fn code(&self, route: usize) -> &'a Text {
        &self.spaces.units[self.rule.routes[route].unit].code
    }

    fn owner(&self, user: &str) -> Option<&'a Text> {
        self.rule.owner(user).map(|(route, _)| &self.spaces.units[route.unit].code)
    }

    /// The number of slots, and the owner of each stretch of them, gaps included.
    fn layout(&self) -> (u64, Vec<Stretch<'a>>) {
        if self.rule.routes.len() == 1 {
            return (1, vec![(0..1, Some(self.code(0)))]);
        }
        let (total, mut done, mut stretches) = (u64::from(self.rule.modulo.max(1)), 0, Vec::new());
        for (slots, route) in &self.rule.slots {
            stretches.extend([
                (done..slots.start.into(), None),
                (slots.start.into()..slots.end.into(), Some(self.code(*route))),
            ]);
            done = slots.end.into();
        }
        stretches.push((done..total, None));
        stretches.retain(|(slots, _)| !slots.is_empty());
        (total, stretches)
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// How many pairs of a slot from each range leave one remainder by `common`. With two modulos, each
/// such pair is one remainder by their least common multiple.
fn pairs(a: &Range<u64>, b: &Range<u64>, common: u64) -> u64 {
    let with_remainder = |range: &Range<u64>, remainder| {
        (range.end + common - 1 - remainder) / common - (range.start + common - 1 - remainder) / common
    };
    let mut cuts = [0, a.start % common, a.end % common, b.start % common, b.end % common, common];
    cuts.sort_unstable();
    cuts.windows(2)
        .filter(|cut| cut[0] < cut[1])
        .map(|cut| (cut[1] - cut[0]) * with_remainder(a, cut[0]) * with_remainder(b, cut[0]))
        .sum()
}

fn compare<'a>(old: &Side<'a>, new: &Side<'a>) -> Vec<(Who, Option<&'a Text>, Option<&'a Text>)> {
    let ((old_total, old_slots), (new_total, new_slots)) = (old.layout(), new.layout());
    // Two different functions are taken to be independent.
    let common = if old.rule.function_name.eq_ignore_ascii_case(&new.rule.function_name) {
        gcd(old_total, new_total)
    } else {
        1
    };
    let mut shares = BTreeMap::<_, u64>::new();
    for (before, from) in &old_slots {
        let aligned = common == old_total && common == new_total;
        let first =
            if aligned { new_slots.partition_point(|(after, _)| after.end <= before.start) } else { 0 };
        for (after, to) in
            new_slots[first..].iter().take_while(|(after, _)| !aligned || after.start < before.end)
        {
            *shares.entry((*from, *to)).or_default() += pairs(before, after, common);
        }
    }
    let whole = old_total / common * new_total;
    let mut moves: Vec<_> = shares
        .into_iter()
        .filter(|(_, part)| *part > 0)
        .map(|((from, to), part)| (Who::Share(part, whole), from, to))
        .collect();
    let users: BTreeSet<_> = old.rule.pins.users.keys().chain(new.rule.pins.users.keys()).collect();
    moves.extend(users.into_iter().map(|user| (Who::User(user.clone()), old.owner(user), new.owner(user))));
    for prefix in old.rule.pins.prefixes.keys().chain(new.rule.pins.prefixes.keys()).collect::<BTreeSet<_>>()
    {
        let [from, to] = [old, new].map(|side| side.rule.pins.prefixed(prefix).map(|route| side.code(route)));
        moves.push((
            if from.and(to).is_some() { Who::Prefix } else { Who::Unpinned }(prefix.clone()),
            from,
            to,
        ));
    }
    moves.push((Who::Anonymous, old.owner(""), new.owner("")));
    moves
}

/// The moves under each rule that both sides have, and between the two rules of a path that changes its
/// rule. `warnings` is told of what may move users and cannot be counted.
pub(super) fn between(old: &Spaces, new: &Spaces, warnings: &mut Vec<String>) -> Vec<Move> {
    let rules = old.list.iter().flat_map(|space| space.rules.iter().map(move |rule| (&space.id, rule)));
    let mut pairs: Vec<_> =
        rules.filter_map(|(space, rule)| Some((space, rule, new.get(space)?.rule(&rule.id)?))).collect();
    for (before, after) in old.domains.iter().filter_map(|domain| Some((domain, new.domain(&domain.host)?))) {
        for (path, value) in before.declared.iter().chain(&after.declared) {
            let [from, to] = [(old, before), (new, after)]
                .map(|(spaces, domain)| domain.entry_at(&spaces.list[domain.space], path, value.as_deref()));
            if let Some((rule, next)) = from.rule.zip(to.rule)
                && !pairs
                    .iter()
                    .any(|pair| (pair.0, &pair.1.id, &pair.2.id) == (&from.space.id, &rule.id, &next.id))
            {
                pairs.push((&from.space.id, rule, next));
            }
            if from
                .source
                .zip(to.source)
                .map_or(from.source.or(to.source).is_some(), |(a, b)| !a.agrees_with(b))
            {
                warnings.push(format!(
                    "on `{}{path}` the user is found in another way, so any user may change unit.",
                    before.host
                ));
            }
        }
    }
    let mut moves = Vec::new();
    for (space, before, after) in pairs {
        if after.has_unknown_function()
            && after.routes.len() > 1
            && after.function_name != before.function_name
        {
            warnings.push(format!(
                "the unit function `{}` is unknown. Where it is not registered, users are refused; the shares take it to be unrelated to the old one.",
                after.function_name
            ));
        }
        let rule = if before.id == after.id {
            before.id.clone()
        } else {
            format!("{}` -> `{}", before.id, after.id).into()
        };
        let found = compare(&Side { spaces: old, rule: before }, &Side { spaces: new, rule: after });
        let moved = found.into_iter().filter(|(_, from, to)| from != to);
        moves.extend(moved.map(|(who, from, to)| Move {
            space: space.clone(),
            rule: rule.clone(),
            who,
            from: from.cloned(),
            to: to.cloned(),
        }));
    }
    moves
}

#[cfg(test)]
mod tests {
    use super::{gcd, pairs};

    #[test]
    fn shares_under_two_modulos_equal_a_count_of_all_hashes() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..500 {
            let (m, n) = (random.u64(1..40), random.u64(1..40));
            let [a, b] = [m, n].map(|modulo| {
                let start = random.u64(..modulo);
                start..random.u64(start..=modulo)
            });
            let counted = (0..m * n / gcd(m, n))
                .filter(|hash| a.contains(&(hash % m)) && b.contains(&(hash % n)))
                .count();
            assert_eq!(pairs(&a, &b, gcd(m, n)), counted as u64, "{a:?} of {m}, {b:?} of {n}");
        }
    }
}
