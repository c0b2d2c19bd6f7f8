//! The simulated policy: two units and two users. What a process makes of it is decided by the real guard.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use liveway::internal::{Journal, Publication};
use liveway_policy::here::Here;
use liveway_policy::keys::Keys;
use liveway_policy::lane::Tagging;
use liveway_policy::load::Loader;
use liveway_policy::route::{guard, is_write_awaited};
use liveway_policy::space::WriteStop;

use crate::rig::{at, documents, service};

pub(super) const UNITS: [&str; 2] = ["east", "west"];
/// Each has the slot that is its position here.
pub(super) const USERS: [&str; 2] = ["b", "a"];
/// The key of the one rule in a journal.
pub(super) const RULE: &str = "shop/users";

/// What the documents say. Units and users are named by their positions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Rules {
    /// The unit of each user.
    pub(super) owners: [usize; USERS.len()],
    pub(super) read_only_unit: Option<usize>,
}

/// One published policy.
#[derive(Clone, Debug)]
pub(super) struct Version {
    pub(super) rules: Rules,
    pub(super) journal: Option<Journal>,
    pub(super) publication: Publication,
}

/// What a process in one unit does with one user's writes.
#[derive(Clone, Copy)]
pub(super) struct Treatment {
    /// Whether a write is admitted. It claims to be part of a running one, which gives it its best chance.
    pub(super) is_admitted: bool,
    /// Whether a shift is made to wait for a write that is running.
    pub(super) is_awaited: bool,
}

impl Version {
    /// The treatment of each user in this unit. A process of 0.1.0 knows nothing of the journal.
    pub(super) fn treatments(&self, unit: usize, is_released: bool) -> Rc<[Treatment]> {
        thread_local! {
            static COMPILED: RefCell<HashMap<String, Rc<[Treatment]>>> = RefCell::default();
        }
        let stop = self.journal.as_ref().filter(|_| !is_released).map(Journal::write_stop);
        COMPILED.with_borrow_mut(|compiled| {
            let known = compiled.entry(format!("{unit} {:?} {stop:?}", self.rules));
            known.or_insert_with(|| ask_guard(self.rules, stop, unit)).clone()
        })
    }
}

fn ask_guard(rules: Rules, stop: Option<WriteStop>, unit: usize) -> Rc<[Treatment]> {
    let documents =
        documents(&[&space(rules), &service("livePolicy: {unitPolicy: UNIT, writeProtect: true}")]);
    let policy = Loader::default().load_with_stops(&documents, stop.as_slice()).unwrap().policy;
    let here = Here::new(&policy, "svc", &at(UNITS[unit]), Tagging::default());
    let effective = policy.services.get("svc").unwrap().effective_policies.last().unwrap();

    let treatment = |user: &&str| {
        let keys = Keys { user: (*user).into(), enclosing_writes: UNITS[unit].into(), ..Keys::default() };
        Treatment {
            is_admitted: guard(&policy, &here, effective, &keys, true).is_ok(),
            is_awaited: is_write_awaited(&policy, &here, &keys),
        }
    };
    USERS.iter().map(treatment).collect()
}

fn space(rules: Rules) -> String {
    let mut units = String::new();
    let mut routes = String::new();
    for (unit, code) in UNITS.into_iter().enumerate() {
        let access = if rules.read_only_unit == Some(unit) { "READ" } else { "READ_WRITE" };
        units += &format!("{{code: {code}, accessMode: {access}}}, ");

        let slots = (0..USERS.len()).filter(|&slot| rules.owners[slot] == unit);
        let ranges: String = slots.map(|slot| format!("{{from: {slot}, to: {}}}, ", slot + 1)).collect();
        routes += &format!("{{code: {code}, ranges: [{ranges}]}}, ");
    }
    let rule = format!("{{id: users, variableFunction: BKDRHash, modulo: 2, units: [{routes}]}}");
    format!("spec: {{id: shop, units: [{units}], unitRules: [{rule}]}}")
}

#[test]
fn the_guard_admits_each_user_in_its_own_unit_alone() {
    let rules = Rules { owners: [0, 1], read_only_unit: None };
    let admitted = |unit| Vec::from_iter(ask_guard(rules, None, unit).iter().map(|user| user.is_admitted));
    assert_eq!([admitted(0), admitted(1)], [[true, false], [false, true]]);
}
